"""The fitted ensemble: its held-out accuracy, and the family of replicas that it spans."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from sparring.errors import InputError
from sparring.replicas import storage
from sparring.replicas.approximations.calibration import Calibration, ErrorScale
from sparring.replicas.approximations.formula import Formula
from sparring.replicas.dynamics import Dynamics
from sparring.replicas.em.network import DenseLayer, MixtureNetwork
from sparring.replicas.em.scales import Scale
from sparring.replicas.em.table import centred
from sparring.replicas.replica import Model, Readout, Replica
from sparring.replicas.responses import LOSS, ResponseSurface
from sparring.replicas.strikes import Strikes
from sparring.seeds import derive
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Approximation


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
    formulas: Sequence[Calibration] = ()

    @property
    def has_state(self) -> bool:
        return self.model.dynamics is not None

    @property
    def drift(self) -> float:
        """How far a chain settles from the states that were seen, in their standard deviations.

        It is the most over the members, the designs in the data and the numbers in the state.
        """
        model, designs = self.model, self.model.loss.roughness.features.unique(dim=0)
        if model.dynamics is None:
            return 0.0
        weights = torch.eye(len(self.weights)).to(designs).repeat_interleave(len(designs), 0)
        features = designs.repeat(len(self.weights), 1)
        states = model.dynamics.steady_state(model.network, weights, features)
        return max(states.abs().flatten().tolist(), default=0.0)

    def mix(self, weights: Tensor, seeds: Sequence[int]) -> Replica:
        """One replica for each row of `weights[runs, K]`, which depends on that and its seed."""
        own, shares = weights.to(self.weights).tensor_split([len(self.skeletons)], dim=1)
        if self.formulas:
            own = normalize(own + 1e-9, p=1)
        model = replace(self.model, loss=replace(self.model.loss, shares=shares))
        fields = {model.loss.name: model.loss.roughness.fields(seeds)} | {
            each.name: each.roughness.fields([derive(s, "outcome", each.column) for s in seeds])
            for each in model.outcomes
        }
        return Replica(self.space, model, own, [fit.drawn(seeds) for fit in self.formulas], fields)

    def mean(self, features: Tensor, responses: Sequence[ResponseSurface]) -> list[Tensor]:
        """Each one's values `runs × m` at `runs × m × f`, with no roughness and no state."""
        weights = normalize(self.weights[None, : len(self.skeletons)] + 1e-9, p=1)
        flat = features.flatten(0, 1)
        levels = self.model.network(centred(flat.to(weights)), weights)[None]
        blends = (
            each.blended(levels[..., each.column], flat[None], self.formulas) for each in responses
        )
        return [
            r.scale.values(b).view(features.shape[:2])
            for r, b in zip(responses, blends, strict=True)
        ]

    def save(self, folder: Path) -> None:
        tree = vars(self) | {
            "space": _outline(self.space),
            "model": asdict(self.model),
            "skeletons": [skeleton.to_json() for skeleton in self.skeletons],
            "formulas": [_formula_tree(each) for each in self.formulas],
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
            "model": _model(tree, space),
            "skeletons": [Skeleton.from_json(each) for each in tree["skeletons"]],
            "formulas": [_formula(each["fit"], space) for each in tree.get("formulas", ())],
            "held_out": tuple(tree["held_out"]),
        }
        return cls(**tree | rebuilt)


def _outline(space: Space) -> dict[str, Any]:
    return {"names": list(space.names), "choices": list(space.choices)}


def _formula_tree(fit: Calibration) -> dict[str, Any]:
    plain = {"formula": fit.formula.approximation.model_dump(), "scale": vars(fit.scale)}
    return {"fit": vars(fit) | plain}


def _formula(tree: dict[str, Any], space: Space) -> Calibration:
    formula = Formula(Approximation.model_validate(tree["formula"]), space)
    rebuilt: dict[str, Any] = {"formula": formula, "scale": ErrorScale(**tree["scale"])}
    return Calibration(**tree | rebuilt)


def _model(ensemble: dict[str, Any], space: Space) -> Model:
    tree = ensemble["model"]
    layers = [DenseLayer(**layer) for layer in tree["network"]["layers"]]
    return Model(
        MixtureNetwork(layers, tree["network"]["outputs"]),
        ResponseSurface.from_tree(tree.get("loss") or _gathered_loss(ensemble, space)),
        Readout(**tree["internals"]),
        tree["dynamics"] and Dynamics(**tree["dynamics"]),
        [Strikes(**each) for each in tree.get("strikes", ())],
        [ResponseSurface.from_tree(each) for each in tree.get("outcomes", ())],
    )


def _gathered_loss(ensemble: dict[str, Any], space: Space) -> dict[str, Any]:
    """Early releases kept the parts of the loss's response in several places."""
    scale, [first, *_] = Scale(**ensemble["model"]["scale"]), ensemble.get("formulas") or [{}]
    bounds = scale.levels(torch.tensor(first.get("bounds", ()), dtype=torch.float64))
    return {key: ensemble["model"][key] for key in ("scale", "noise", "roughness")} | {
        "name": space.study.objective.name,
        "column": LOSS,
        "bounds": bounds.tolist(),
        "shares": ensemble["weights"][len(ensemble["skeletons"]) :],
        "r2": ensemble["r2"],
        "held_out": scale.levels(ensemble["held_out"][0]),
    }
