"""A Gaussian process for the mean of each objective and each limit, in a single run."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.knowledge import Knowledge
from sparring.algorithms.protocol import Problem
from sparring.gp.fit import GP
from sparring.gp.shocks import Shocks
from sparring.gp.warping import fit_warped
from sparring.study.goals import Goals

NODES, WEIGHTS = (-(3**0.5), 0.0, 3**0.5), (1 / 6, 2 / 3, 1 / 6)
"""Gauss and Hermite's rule of three points, for the mean over a normal distribution."""
FEWEST_REPEATS = 2
"""So many repeats that agree exactly show that an outcome has no noise."""


def observed(goals: Goals, archive: Archive) -> Tensor:
    """`runs × goals × n`: the objectives and then the limits. NaN where an outcome is missing."""
    outcomes = torch.cat([archive.y[:, None], archive.internals.mT], dim=1).double()
    values = [
        torch.stack([w * outcomes[:, at] for at, w in goal.weights.items()]).sum(0) - goal.bound
        for goal in (*goals.objectives, *goals.limits)
    ]
    return torch.stack(values, dim=1).where(archive.y.isfinite()[:, None], torch.nan)


@dataclass(frozen=True)
class Beliefs:
    """Means and their standard errors are `goals × designs`, on the outcomes' own scales."""

    goals: Goals
    models: list[GP]
    designs: Tensor
    """`k × d`: those in the space that have been evaluated, and have reported every outcome."""
    mean: Tensor
    sd: Tensor

    @classmethod
    def of(cls, problem: Problem, archive: Archive) -> Self:
        assert problem.goals
        space, values = problem.space, observed(problem.goals, archive)[0]
        features = space.features(archive.x)
        pooled = Shocks.of(features.expand(len(values), -1, -1), values)
        fits = [Knowledge(problem, archive).fit, *[fit_warped] * (len(values) - 1)]
        models = [
            fit(features, (shocks.calm + shocks.expected)[None], problem.fit_settings)
            for fit, shocks in zip(fits, pooled, strict=True)
        ]
        usable = values.isfinite().all(0) & space.contains(archive.x[0])
        designs, groups = archive.x[0, usable].unique(dim=0, return_inverse=True)
        mean, sd = predict(models, space.features(designs[None]))
        for goal, seen in enumerate(values[:, usable]):
            exact = mean[goal].scatter(0, groups, seen)
            if len(seen) - len(designs) >= FEWEST_REPEATS and exact[groups].equal(seen):
                mean[goal], sd[goal] = exact, 0
        return cls(problem.goals, models, designs, mean, sd)

    @property
    def losses(self) -> Tensor:
        """`k × objectives`."""
        return self.mean[: len(self.goals.objectives)].T

    @property
    def chance(self) -> Tensor:
        """`k`: that all the limits hold."""
        return log_chance(self.goals, self.mean, self.sd).exp()


def predict(models: list[GP], features: Tensor) -> tuple[Tensor, Tensor]:
    """At `1 × m × f`. A warped model knows the median, so its noise is averaged over."""
    means, sds = [], []
    for gp in models:
        level, variance = gp.posterior.predict(features)
        noise = gp.posterior.kernel.noise.sqrt()
        draws = [gp.scaling.restore(level + node * noise, variance) for node in NODES]
        means.append(sum(w * mean for w, (mean, _) in zip(WEIGHTS, draws, strict=True)))
        sds.append(draws[1][1].sqrt())
    return torch.cat(means), torch.cat(sds)  # type: ignore[arg-type]


def log_chance(goals: Goals, mean: Tensor, sd: Tensor) -> Tensor:
    """`m`: of meeting every limit, from `goals × m`. A limit that is met exactly is met."""
    count = len(goals.objectives)
    return torch.special.log_ndtr((-mean[count:] / sd[count:]).nan_to_num(torch.inf)).sum(0)
