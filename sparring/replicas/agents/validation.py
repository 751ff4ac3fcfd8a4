"""Surrogates judged on whole trajectories that they have not seen.

Each stretch of real rounds is played again from its first state, at its designs, by surrogates that
were fitted without it. Their errors compound there, as they will in a search. The model to beat
knows nothing of the agents, and predicts a round's loss from the designs that were played.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sparring.models.gp.fit import GP, FitSettings, fit_gp
from sparring.replicas.agents.features import Floats
from sparring.replicas.agents.regression import MEMBERS
from sparring.replicas.agents.rollouts import Rollout, Runner
from sparring.replicas.agents.society import Stretch, SurrogateSociety
from sparring.replicas.agents.surrogate import FOLDS
from sparring.simulators.steady_state import independent_mean
from sparring.study.space.cube import Space

MOST_STRETCHES = 12
LEAST_R2 = 0.1
FITTING = FitSettings(rows=400, tuning_rows=160, steps=20, starts=(0.5,))


@dataclass(frozen=True)
class DirectModel:
    """A Gaussian process of a round's loss, given its design and the mean of the recent ones."""

    space: Space
    folds: GP
    """One run for each fold that is left out, and a last on every round."""

    @classmethod
    def fit(cls, space: Space, stretches: Sequence[Stretch], memory: float) -> Self:
        rounds = [each for stretch in stretches for each in stretch]
        now = space.features(space.encode_all([each.opening.design for each in rounds]))
        recent = now.clone()
        for at, each in enumerate(rounds):
            if at and each.opening.age:
                recent[at] = recent[at - 1].lerp(now[at], 1 / max(memory, 1))
        folds = now.new_tensor([n % FOLDS for n, stretch in enumerate(stretches) for _ in stretch])
        left_out = folds == torch.arange(FOLDS + 1, device=now.device)[:, None]
        y = now.new_tensor([each.loss for each in rounds]).masked_fill(left_out, math.nan)
        return cls(
            space, fit_gp(torch.cat([now, recent], dim=1).expand(FOLDS + 1, -1, -1), y, FITTING)
        )

    def steady(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The loss at each of `m × d` designs if it is held, and the variance of that estimate."""
        held = self.space.features(designs).repeat(FOLDS + 1, 1, 2)
        mean, variance = self.folds.predict(held)
        return mean[-1], variance[-1]


@dataclass(frozen=True)
class HeldOut:
    """The losses of one stretch's rounds: the real ones, and as they were predicted without it."""

    real: Floats
    rollouts: Floats
    """`repeats × rounds`, by surrogates."""
    direct: Floats

    @property
    def errors(self) -> Floats:
        return self.rollouts.mean(axis=0) - self.real

    @property
    def squared_error(self) -> float:
        """Summed over the rounds, less what comes of there being so few rollouts."""
        count = len(self.rollouts)
        return float((self.errors**2 - self.rollouts.var(axis=0) / max(count - 1, 1)).sum())

    @property
    def direct_squared_error(self) -> float:
        return float(((self.direct - self.real) ** 2).sum())


@dataclass(frozen=True)
class Validation:
    stretches: list[HeldOut]
    action_r2: float
    """The highest held-out R² of any part of an action."""
    error: str | None
    """Why the surrogates could not play, if they failed on most stretches."""

    @classmethod
    def of(cls, society: SurrogateSociety, direct: DirectModel, run: Runner, repeats: int) -> Self:
        """The latest stretches are played `repeats` times, on the real rounds' own seeds."""
        stretches, played, errors = society.stretches, [], []
        members = [at * MEMBERS // repeats for at in range(repeats)]
        by_fold = direct.folds.predict(direct.folds.x)[0].cpu().numpy()
        starts = np.cumsum([0, *map(len, stretches)])
        for fold in range(FOLDS):
            numbers = [n for n in range(len(stretches))[-MOST_STRETCHES:] if n % FOLDS == fold]
            rollouts = [_replay(stretches[n], member) for n in numbers for member in members]
            courses = iter(run(society.surrogates(without=fold), rollouts))
            for n in numbers:
                own, real = [next(courses) for _ in members], [each.loss for each in stretches[n]]
                if worked := [course.losses for course in own if not course.error]:
                    others = by_fold[fold, starts[n] : starts[n + 1]]
                    played.append(HeldOut(np.array(real), np.array(worked), others))
                else:
                    errors.append(own[0].error)
        best = max((r2 for learnt in society.kinds.values() for r2 in learnt.r2), default=0)
        return cls(played, best, errors[-1] if len(errors) >= len(played) else None)

    @property
    def r2(self) -> float:
        return self._r2([each.squared_error for each in self.stretches])

    @property
    def direct_r2(self) -> float:
        return self._r2([each.direct_squared_error for each in self.stretches])

    @property
    def discrepancy(self) -> float:
        """The deviation of the errors that a stretch's rounds share, in the better stretches."""
        ranked = sorted(self.stretches, key=lambda each: each.real.mean())
        errors = [each.errors for each in ranked[: (len(ranked) + 1) // 2] if len(each.real) > 1]
        shared = [each.mean() ** 2 - each.var(ddof=1) / len(each) for each in errors]
        return math.sqrt(max(float(np.mean(shared)), 0)) if shared else 0.0

    @property
    def doubt(self) -> str | None:
        """Why the surrogates should not steer a search, if they should not."""
        if self.error:
            return failing(self.error)
        excess = [each.squared_error - each.direct_squared_error for each in self.stretches]
        if len(excess) > 1 and independent_mean(excess).interval[0] > 0:
            return "a model that ignores the agents predicts held-out trajectories better"
        if not max(self.r2, self.action_r2) >= LEAST_R2:
            return f"they predict neither decisions nor trajectories (R² is under {LEAST_R2})"
        return None

    def _r2(self, squared_errors: list[float]) -> float:
        real = np.array([loss for each in self.stretches for loss in each.real])
        total = len(real) and len(real) * float(real.var())
        return min(1 - sum(squared_errors) / total, 1) if total else 0.0


def failing(error: str) -> str:
    return f"most of their rollouts fail ({error.strip().splitlines()[-1]})"


def _replay(stretch: Stretch, member: int) -> Rollout:
    openings = [each.opening for each in stretch]
    designs, seeds = [dict(each.design) for each in openings], [each.seed for each in openings]
    return Rollout(designs, seeds, member, openings[0].state, openings[0].age)
