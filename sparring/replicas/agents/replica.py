"""A society of surrogates as a batch of replicas, on which schedules can be raced."""

import math
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sparring.replicas.agents.regression import MEMBERS
from sparring.replicas.agents.rollouts import Course, Rollout
from sparring.replicas.ensemble import Ensemble
from sparring.seeds import derive
from sparring.study.space.cube import Space

WAVES = 64
LENGTHSCALE = 0.35
"""Of a replica's discrepancy, for each root of a feature."""


@dataclass(frozen=True)
class SocietyModel:
    play: Callable[[Sequence[Rollout]], list[Course]]
    expected: Callable[[Tensor], Tensor]
    """From `m × d` designs to the mean losses of their evaluations with surrogates."""
    discrepancy: float
    """The standard deviation of the surrogates' lasting errors on held-out trajectories."""

    def once_taught(self, growth: float) -> Self:
        """With the errors that will be left when the data have grown by this factor."""
        return replace(self, discrepancy=self.discrepancy / math.sqrt(growth))


@dataclass(frozen=True)
class SocietyReplica:
    """Each run adds a smooth random field to the surrogates' losses: how they may be wrong."""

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
        courses = self.model.play(rollouts)
        ends = [
            pickle.dumps((c.state, r.age + rounds)) for c, r in zip(courses, rollouts, strict=True)
        ]
        packed = [torch.frombuffer(bytearray(end), dtype=torch.uint8) for end in ends]
        losses = design.double().new_tensor([course.losses for course in courses])
        unknown = losses.new_full((len(design), len(self.space.study.internals)), math.nan)
        return (
            pad_sequence(packed, batch_first=True),
            losses + self._field(design[:, None]),
            unknown,
        )

    def outcomes(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The expected losses `runs × m` and internals `runs × m × k` at `designs[runs, m, d]`."""
        expected = self.model.expected(designs.flatten(0, 1).double()).view(designs.shape[:2])
        unknown = expected.new_full((*expected.shape, len(self.space.study.internals)), math.nan)
        return expected + self._field(designs), unknown

    def _field(self, designs: Tensor) -> Tensor:
        waves = (self.space.features(designs) @ self.frequencies + self.phases).cos()
        return self.model.discrepancy * math.sqrt(2 / WAVES) * waves.sum(dim=-1).double()


@dataclass(frozen=True, kw_only=True)
class SocietyEnsemble(Ensemble):
    """An ensemble whose society of surrogates has earned all the weight."""

    society: SocietyModel

    @property
    def has_state(self) -> bool:
        return True

    def mix(self, weights: Tensor, seeds: Sequence[int]) -> SocietyReplica:  # type: ignore[override]
        space, features = self.space, sum(map(len, self.space.columns))
        rngs = [space.generator(derive(seed, "discrepancy")) for seed in seeds]
        frequencies = torch.stack([space.normal((features, WAVES), rng) for rng in rngs])
        phases = torch.stack([2 * math.pi * space.uniform((1, WAVES), rng) for rng in rngs])
        return SocietyReplica(
            space, self.society, frequencies / (LENGTHSCALE * features**0.5), phases
        )
