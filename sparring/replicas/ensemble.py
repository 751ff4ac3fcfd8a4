"""The fitted ensemble: its held-out accuracy, and the family of replicas that it spans."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from sparring.errors import InputError
from sparring.replicas import storage
from sparring.replicas.approximations.members import Member
from sparring.replicas.dynamics import Dynamics
from sparring.replicas.em.network import DenseLayer, MixtureNetwork
from sparring.replicas.em.scales import Scale
from sparring.replicas.noise import Noise
from sparring.replicas.outcomes import OutcomeModel
from sparring.replicas.replica import Model, Readout, Replica
from sparring.replicas.roughness import Roughness
from sparring.replicas.strikes import Strikes
from sparring.seeds import derive
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space


@dataclass(frozen=True)
class Ensemble:
    """The best fits of the skeletons, best first, and then the formulas."""

    space: Space
    model: Model
    skeletons: list[Skeleton]
    weights: Tensor
    errors: Tensor
    """Held-out mean squared errors, as shares of the loss's variance."""
    r2: float
    gp_r2: float
    """That of a plain GP, on the same folds."""
    held_out: tuple[Tensor, Tensor]
    """The predicted and the observed losses of the rows that were used."""
    noise: float
    """The typical standard deviation of one evaluation or round, in the user's scale."""
    formulas: Sequence[Member] = ()

    @property
    def has_state(self) -> bool:
        return self.model.dynamics is not None

    @property
    def drift(self) -> float:
        """How far a chain settles from the states that were seen, in their standard deviations.

        It is the most over the members, the designs in the data and the numbers in the state.
        """
        model, designs = self.model, self.model.roughness.features.unique(dim=0)
        if model.dynamics is None:
            return 0.0
        weights = torch.eye(len(self.weights)).to(designs).repeat_interleave(len(designs), 0)
        features = designs.repeat(len(self.weights), 1)
        states = model.dynamics.steady_state(model.network, weights, features)
        return max(states.abs().flatten().tolist(), default=0.0)

    def mix(self, weights: Tensor, seeds: Sequence[int]) -> Replica:
        """One replica for each row of `weights[runs, K]`, which depends on that and its seed."""
        fields = self.model.roughness.fields(seeds)
        own, shares = weights.to(self.weights).tensor_split([len(self.skeletons)], dim=1)
        if self.formulas:
            own = normalize(own + 1e-9, p=1)
        formulas = [member.drawn(seeds) for member in self.formulas]
        others = [
            each.roughness.fields([derive(seed, "outcome", each.column) for seed in seeds])
            for each in self.model.outcomes
        ]
        return Replica(self.space, self.model, own, fields, formulas, shares, others)

    def save(self, folder: Path) -> None:
        tree = vars(self) | {
            "space": _outline(self.space),
            "model": asdict(self.model),
            "skeletons": [skeleton.to_json() for skeleton in self.skeletons],
            "formulas": [member.to_tree() for member in self.formulas],
        }
        storage.write(folder, tree)

    @classmethod
    def load(cls, folder: Path, space: Space) -> "Ensemble":
        """Raises InputError if the files are damaged, or are for other inputs."""
        tree = storage.read(folder, space.device)
        if tree["space"] != _outline(space):
            raise InputError(f"{folder / storage.INDEX} is for other inputs. {storage.REMEDY}")
        rebuilt: dict[str, Any] = {
            "space": space,
            "model": _model(tree["model"]),
            "skeletons": [Skeleton.from_json(each) for each in tree["skeletons"]],
            "formulas": [Member.from_tree(each, space) for each in tree.get("formulas", ())],
            "held_out": tuple(tree["held_out"]),
        }
        return cls(**tree | rebuilt)


def _outline(space: Space) -> dict[str, Any]:
    return {"names": list(space.names), "choices": list(space.choices)}


def _model(tree: dict[str, Any]) -> Model:
    layers = [DenseLayer(**layer) for layer in tree["network"]["layers"]]
    return Model(
        MixtureNetwork(layers, tree["network"]["outputs"]),
        Scale(**tree["scale"]),
        Noise(**tree["noise"]),
        Roughness(**tree["roughness"]),
        Readout(**tree["internals"]),
        tree["dynamics"] and Dynamics(**tree["dynamics"]),
        [Strikes(**each) for each in tree.get("strikes", ())],
        [OutcomeModel.from_tree(each) for each in tree.get("outcomes", ())],
    )
