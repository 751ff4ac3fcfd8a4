"""A society of surrogates as a batch of replicas, on which schedules can be raced."""

import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sparring.models.low_fidelity import LowFidelity
from sparring.replicas.agents.features import Floats
from sparring.replicas.agents.regression import MEMBERS
from sparring.replicas.agents.rollouts import Rollout, RolloutResult
from sparring.replicas.ensemble import Ensemble
from sparring.seeds import derive
from sparring.study.space.cube import Space

WAVES = 64
LENGTHSCALE = 0.35
"""Of a replica's discrepancy, for each root of a feature."""


@dataclass(frozen=True)
class SocietyModel:
    play: Callable[[Sequence[Rollout]], list[RolloutResult]]
    rollouts: LowFidelity
    discrepancy: Floats
    """`1 + k`: the standard deviations of the surrogates' lasting errors on held-out rounds."""

    def expected(self, designs: Tensor) -> Tensor:
        """`m × (1 + k)` at `m × d`: outcomes that give each goal its mean with surrogates."""
        model, basis = self.rollouts.model, torch.eye(len(self.discrepancy)).to(designs)
        x, origin = model.space.features(designs)[None], model.goals.values(0 * basis[0])
        means = torch.cat([each.expected(each.mean(x)) for each in model.processes]).T
        return (means - origin) @ (model.goals.values(basis) - origin).pinverse()

    def with_more_data(self, growth: float) -> Self:
        """With the errors that will be left when the data have grown by this factor."""
        return replace(self, discrepancy=self.discrepancy / math.sqrt(growth))


@dataclass(frozen=True)
class SocietyReplica:
    """Each run adds a smooth random field to the surrogates' outcomes: how they may be wrong."""

    space: Space
    model: SocietyModel
    frequencies: Tensor
    """`runs × f × waves`."""
    phases: Tensor

    def advance(
        self, state: Tensor | None, design: Tensor, rounds: int, rng: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `Replica.advance`. A state is the society's own and its age, as a row of bytes."""
        seeds = torch.randint(
            2**31 - rounds, (len(design),), generator=rng, device=design.device
        ).tolist()
        rows = [] if state is None else [*state.cpu().numpy()]
        starts = [pickle.loads(row.tobytes()) for row in rows] or [(None, 0)] * len(design)
        rollouts = [
            Rollout([each] * rounds, range(seed, seed + rounds), seed % MEMBERS, *start)
            for each, seed, start in zip(self.space.designs_at(design), seeds, starts, strict=True)
        ]
        results = self.model.play(rollouts)
        ends = [
            pickle.dumps((c.state, r.age + rounds)) for c, r in zip(results, rollouts, strict=True)
        ]
        packed = [torch.frombuffer(bytearray(end), dtype=torch.uint8) for end in ends]
        errors = self._field(design[:, None])[:, 0]
        losses = errors.new_tensor([result.losses for result in results]) + errors[:, :1]
        means = torch.stack([result.means for result in results]).to(errors) + errors
        return pad_sequence(packed, batch_first=True), losses, means[:, 1:]

    def outcomes(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The expected losses `runs × m` and internals `runs × m × k` at `designs[runs, m, d]`."""
        expected = self.model.expected(designs.flatten(0, 1).double())
        outcomes = expected.unflatten(0, designs.shape[:2]) + self._field(designs)
        return outcomes[..., 0], outcomes[..., 1:]

    def _field(self, designs: Tensor) -> Tensor:
        """`runs × m × (1 + k)`. Each outcome has waves of its own."""
        waves = (self.space.features(designs) @ self.frequencies + self.phases).cos().double()
        sizes = waves.new_tensor(self.model.discrepancy) * math.sqrt(2 / WAVES)
        return sizes * waves.unflatten(2, (-1, WAVES)).sum(dim=-1)


@dataclass(frozen=True, kw_only=True)
class SocietyEnsemble(Ensemble):
    """An ensemble whose society of surrogates has earned all the weight."""

    society: SocietyModel

    @property
    def has_state(self) -> bool:
        return True

    def mix(self, weights: Tensor, seeds: Sequence[int]) -> SocietyReplica:  # type: ignore[override]
        space, features = self.space, sum(map(len, self.space.columns))
        waves = WAVES * len(self.society.discrepancy)
        rngs = [space.generator(derive(seed, "discrepancy")) for seed in seeds]
        frequencies = torch.stack([space.normal((features, waves), rng) for rng in rngs])
        phases = torch.stack([2 * math.pi * space.uniform((1, waves), rng) for rng in rngs])
        return SocietyReplica(
            space, self.society, frequencies / (LENGTHSCALE * features**0.5), phases
        )
