"""Surrogates judged on whole trajectories that they have not seen.

Each segment of real rounds is played again from its first state, at its designs, by surrogates that
were fitted without it. Their errors compound there, as they will in a search. The model to beat
knows nothing of the agents, and predicts a round's loss from the designs that were played.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Self

import numpy as np
import torch

from sparring.models.gp.fit import FitSettings, fit_gp
from sparring.replicas.agents.features import Floats
from sparring.replicas.agents.regression import MEMBERS
from sparring.replicas.agents.rollouts import PlayRollouts, Rollout
from sparring.replicas.agents.society import Segment, SurrogateSociety
from sparring.replicas.agents.surrogate import FOLDS
from sparring.simulators.steady_state import independent_mean
from sparring.study.space.cube import Space
from sparring.study.spec import Design

SEGMENTS = 8
"""So many of the latest are played for each repeat that there is time for."""
LEAST_R2 = 0.1
FITTING = FitSettings(rows=400, tuning_rows=160, steps=20, starts=(0.5,))


def direct_forecasts(space: Space, segments: Sequence[Segment], memory: float) -> list[Floats]:
    """Each segment's losses, by a Gaussian process of the other folds that ignores the agents.

    It is given a round's design, and the mean of the recent ones.
    """
    rounds = [each for segment in segments for each in segment]
    now = space.features(space.encode_all([each.opening.design for each in rounds]))
    recent = now.clone()
    for at, each in enumerate(rounds):
        if at and each.opening.age:
            recent[at] = recent[at - 1].lerp(now[at], 1 / max(memory, 1))
    folds = now.new_tensor([n % FOLDS for n, segment in enumerate(segments) for _ in segment])
    left_out = folds == torch.arange(FOLDS, device=now.device)[:, None]
    y = now.new_tensor([each.outcomes[0] for each in rounds]).masked_fill(left_out, math.nan)
    x = torch.cat([now, recent], dim=1).expand(FOLDS, -1, -1)
    forecasts = (fit_gp(x, y, FITTING).predict(x)[0] * left_out).sum(0).cpu()
    return [each.numpy() for each in forecasts.split([*map(len, segments)])]


@dataclass(frozen=True)
class HeldOut:
    """One segment's rounds, and what was predicted of them without it."""

    segment: Segment
    rollouts: Floats
    """`repeats × rounds × (1 + k)`: the outcomes with surrogates."""
    direct: Floats
    """`rounds`: the losses by the model that ignores the agents."""

    @property
    def real(self) -> Floats:
        """`rounds`: the losses."""
        return np.array([each.outcomes[0] for each in self.segment])

    @property
    def residuals(self) -> Floats:
        """`rounds × (1 + k)`."""
        return np.array([each.outcomes for each in self.segment]) - self.rollouts.mean(axis=0)

    @property
    def squared_error(self) -> float:
        """Summed over the rounds, less what comes of there being so few rollouts."""
        chance = self.rollouts[..., 0].var(axis=0) / max(len(self.rollouts) - 1, 1)
        return float((self.residuals[:, 0] ** 2 - chance).sum())

    @property
    def direct_squared_error(self) -> float:
        return float(((self.direct - self.real) ** 2).sum())


@dataclass(frozen=True)
class Validation:
    segments: list[HeldOut]
    action_r2: float
    """The highest held-out R² of any part of an action."""
    error: str | None
    """Why the surrogates could not play, if they failed on most segments."""

    @classmethod
    def of(
        cls, society: SurrogateSociety, direct: list[Floats], run: PlayRollouts, repeats: int
    ) -> Self:
        """The latest segments are played `repeats` times, on the real rounds' own seeds."""
        segments, played, errors = society.segments, [], []
        members = [at * MEMBERS // repeats for at in range(repeats)]
        for fold in range(FOLDS):
            numbers = [n for n in range(len(segments))[-SEGMENTS * repeats :] if n % FOLDS == fold]
            rollouts = [_replay(segments[n], member) for n in numbers for member in members]
            results = iter(run(society.surrogates(without=fold), rollouts))
            for n in numbers:
                own = [next(results) for _ in members]
                if worked := [result.outcomes for result in own if not result.error]:
                    played.append(HeldOut(segments[n], np.array(worked), direct[n]))
                else:
                    errors.append(own[0].error)
        best = max((r2 for learnt in society.kinds.values() for r2 in learnt.r2), default=0)
        return cls(played, best, errors[-1] if len(errors) >= len(played) else None)

    @property
    def r2(self) -> float:
        return self._r2([each.squared_error for each in self.segments])

    @property
    def direct_r2(self) -> float:
        return self._r2([each.direct_squared_error for each in self.segments])

    @property
    def discrepancy(self) -> Floats:
        """`1 + k`: the deviation of the errors that a segment's rounds share, in the best half."""
        ranked = sorted(self.segments, key=lambda each: (len(each.real) < 2, each.real.mean()))
        errors = [each.residuals for each in ranked[: (len(ranked) + 1) // 2]]
        shared = [each.mean(0) ** 2 - each.var(0) / max(len(each) - 1, 1) for each in errors]
        return np.sqrt(np.nan_to_num(shared).mean(axis=0).clip(min=0))

    @property
    def holds(self) -> Iterator[tuple[Design, Floats, int]]:
        """For each run of rounds at one design: the design, their mean residuals, and how many."""
        for held in self.segments:
            rounds = zip(held.segment, held.residuals, strict=True)
            for design, group in groupby(rounds, key=lambda pair: pair[0].opening.design):
                residuals = [each for _, each in group]
                yield dict(design), np.mean(residuals, axis=0), len(residuals)

    @property
    def objection(self) -> str | None:
        """Why the surrogates should not steer a search, if they should not."""
        if self.error:
            return failing(self.error)
        excess = [each.squared_error - each.direct_squared_error for each in self.segments]
        if len(excess) > 1 and independent_mean(excess).interval[0] > 0:
            return "a model that ignores the agents predicts held-out trajectories better"
        if not max(self.r2, self.action_r2) >= LEAST_R2:
            return f"they predict neither decisions nor trajectories (R² is under {LEAST_R2})"
        return None

    def _r2(self, squared_errors: list[float]) -> float:
        real = np.array([loss for each in self.segments for loss in each.real])
        total = len(real) and len(real) * float(real.var())
        return min(1 - sum(squared_errors) / total, 1) if total else 0.0


def failing(error: str) -> str:
    return f"most of their rollouts fail ({error.strip().splitlines()[-1]})"


def _replay(segment: Segment, member: int) -> Rollout:
    openings = [each.opening for each in segment]
    designs, seeds = [dict(each.design) for each in openings], [each.seed for each in openings]
    return Rollout(designs, seeds, member, openings[0].state, openings[0].age)
