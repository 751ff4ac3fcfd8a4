"""A Gaussian process for the mean of each objective and each limit."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.goals.priors import Priors
from sparring.algorithms.protocol import Problem
from sparring.algorithms.surrogate import Surrogate
from sparring.models.choice import SURE
from sparring.models.estimates import Estimates
from sparring.models.gp.fit import GP
from sparring.models.gp.subset import take
from sparring.models.noise.shocks import Shocks
from sparring.study.goals import Goals
from sparring.study.space.cube import Space

NODES, WEIGHTS = (-(3**0.5), 0.0, 3**0.5), (1 / 6, 2 / 3, 1 / 6)
"""Gauss and Hermite's rule of three points, for the mean over a normal distribution."""
FEWEST_REPEATS = 2
"""So many repeats that agree exactly show that an outcome has no noise."""


def observed(goals: Goals, archive: Archive) -> Tensor:
    """`runs × n × goals`: the objectives and then the limits. NaN where an outcome is missing."""
    values = goals.values(archive.y.double(), archive.internals.double())
    return values.where(archive.y.isfinite()[..., None], torch.nan)


@dataclass(frozen=True)
class Beliefs:
    goals: Goals
    space: Space
    models: list[GP]
    x: Tensor
    """`runs × n × d`: the designs that were evaluated."""
    values: Tensor
    """`runs × n × goals`: what they gave."""

    def at(self, designs: Tensor) -> Estimates:
        """At `runs × k × d`, all of which are taken to be usable."""
        mean, sd, margin, _ = self._predict(designs)
        return self._estimates(designs, mean, sd, margin)

    def foreseen(self, designs: Tensor) -> Estimates:
        """What one more run might change at each of them, as in the knowledge gradient.

        An error is that by which the mean might move, and the chance is that of then being sure of
        the limits. So doubt that is small beside the noise counts for little.
        """
        mean, sd, margin, learnt = self._predict(designs)
        margin = (margin - NormalDist().inv_cdf(SURE) * (1 - learnt).sqrt()) / learnt.sqrt()
        return self._estimates(designs, mean, sd * learnt.sqrt(), margin)

    @cached_property
    def tried(self) -> Estimates:
        """Usable are those in the space that have reported every outcome."""
        designs = self.x.nan_to_num()
        usable = self.values.isfinite().all(2) & self.space.contains(self.x)
        mean, sd, margin, _ = self._predict(designs)
        if len(designs) == 1 and (exact := _noiseless(designs[0], self.values[0], usable[0])).any():
            mean, sd = self.values.nan_to_num().where(exact, mean), sd.masked_fill(exact, 0)
            margin = torch.where(mean > 0, -torch.inf, torch.inf).where(exact, margin)
        return self._estimates(designs, mean, sd, margin).only(usable)

    def believing(self, designs: Tensor) -> Self:
        """As if `runs × k × d` had come out at their means."""
        features = self.space.features(designs)
        where = features[..., 0].isfinite()
        models = [replace(m, posterior=m.posterior.believing(features, where)) for m in self.models]
        return replace(self, models=models)

    def _predict(self, designs: Tensor) -> Tensor:
        """`4 × runs × k × goals`."""
        features = self.space.features(designs)
        return torch.stack([_predict(gp, features) for gp in self.models], dim=3)

    def _estimates(self, designs: Tensor, mean: Tensor, sd: Tensor, margin: Tensor) -> Estimates:
        count = len(self.goals.objectives)
        log_chance = torch.special.log_ndtr(margin[..., count:]).sum(2)
        usable = torch.ones_like(log_chance, dtype=torch.bool)
        losses, errors, excess = mean[..., :count], sd[..., :count], mean[..., count:]
        return Estimates(designs, losses, errors, excess, log_chance, usable)


class GoalModels:
    """Keeps up with a growing archive. In a real run it depends on the data alone."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        assert problem.goals
        self._problem, self._archive, self._goals = problem, archive, problem.goals
        self.priors = Priors(problem, archive)
        self._surrogates = [
            Surrogate(problem.space, problem.thorough, self.priors.fit_of(goal))
            for goal in self._goals.all
        ]

    def beliefs(self) -> Beliefs:
        """The archive must not be empty."""
        space, x = self._problem.space, self._archive.x
        values = observed(self._goals, self._archive)
        columns = self._pooled(values.movedim(2, 0))
        models = [each.fit(x, y) for each, y in zip(self._surrogates, columns, strict=True)]
        rows = torch.cat([model.rows for model in models], dim=1)
        if not self._problem.thorough and rows.shape[1] < x.shape[1]:  # This bounds a race's cost.
            x, values = take(x, rows), take(values, rows)
        return Beliefs(self._goals, space, models, x, values)

    def _pooled(self, values: Tensor) -> Tensor:
        """`goals × runs × n`, with rare shocks spread over their neighbours. A race skips that."""
        if not self._problem.thorough:
            return values
        features = self._problem.space.features(self._archive.x).repeat(len(values), 1, 1)
        found = Shocks.of(features, values.flatten(0, 1))
        return torch.stack([shocks.calm + shocks.expected for shocks in found]).view(values.shape)


def _predict(gp: GP, features: Tensor) -> Tensor:
    """`4 × runs × k`: the mean, its standard error, by how many of those it lies below 0, and the
    share of its variance that one more run would remove.

    A warped model knows the median, so its noise is averaged over. Its errors are normal on the
    warped scale only, so the distance from 0 is taken there.
    """
    level, variance = gp.posterior.predict(features)
    noise = gp.posterior.kernel.noise[:, None]
    draws = [gp.scaling.restore(level + node * noise.sqrt(), variance) for node in NODES]
    mean = torch.stack([w * value for w, (value, _) in zip(WEIGHTS, draws, strict=True)]).sum(0)
    median, spread = draws[1]
    margin = (gp.scaling.apply(median - mean) - level) / variance.sqrt()
    return torch.stack([mean, spread.sqrt(), margin, variance / (variance + noise)])


def _noiseless(designs: Tensor, values: Tensor, usable: Tensor) -> Tensor:
    """`goals`: whether repeats among the usable of `n × d` designs have all agreed exactly."""
    distinct, groups = designs[usable].unique(dim=0, return_inverse=True)
    seen = values[usable]
    one_each = seen.new_zeros(len(distinct), seen.shape[1]).index_copy(0, groups, seen)
    return (one_each[groups] == seen).all(0) & (len(seen) - len(distinct) >= FEWEST_REPEATS)
