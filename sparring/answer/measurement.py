"""The mean of every outcome at one design of a single run, with its 95% interval.

The value that made a design look best is partly luck, so an estimate comes from fresh runs. They
are too few to meet a rare shock, so the shocks that the whole run saw are pooled and added.
"""

import math
import statistics
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.modelling import shocks_in
from sparring.answer import intervals
from sparring.answer.assessment import Assessment
from sparring.answer.chains import measure_chain
from sparring.answer.intervals import MeasuredMean, OutlierSummary
from sparring.answer.long_run import finite
from sparring.answer.recommendation import measurements_of
from sparring.models.noise.outliers import penalties
from sparring.models.noise.repeats import Repeats, is_noiseless
from sparring.models.noise.shocks import Shocks
from sparring.models.observations import Column
from sparring.simulators.steady_state import Estimate, independent_mean, student

MODELLED = 15
"""From this many values, a model can tell their noise from their trend."""


def measure(assessment: Assessment, design: Tensor) -> list[MeasuredMean | None]:
    """The loss and then each internal; None for one that was never reported."""
    problem, archive = assessment.problem, assessment.archive

    def outcome(at: int) -> MeasuredMean | None:
        if problem.chain and not at:  # Only the loss is kept round by round.
            return measure_chain(problem, archive, design)
        if not archive.outcomes[0, :, at].isfinite().any():
            return _from_bare_rounds(archive, at, design)
        return _Outcome(assessment, at, design).measured()

    return [*map(outcome, range(archive.outcomes.shape[2]))]


@dataclass
class _Outcome:
    assessment: Assessment
    at: int
    design: Tensor

    def measured(self) -> MeasuredMean:
        archive, counted = self.assessment.archive, [t for t in self.shocks.tails if t.counts]
        seen, own = finite(self.y) or finite(archive.outcomes[0, :, self.at]), self.y[self.own]
        fresh, rounds = self.y[self.fresh], self.assessment.problem.rounds
        if len(own) and self.is_exact:
            value, runs = own[-1].item(), len(fresh) * (not self.assessment.is_deterministic)
            return MeasuredMean(value, (value, value), runs * rounds, self._outliers())

        ordinary = self.y[self.fresh & ~self.shocks.by_chance]
        if len(fresh) > 1 and 2 * len(ordinary) < len(fresh):
            # Most of the fresh runs are outliers, so that is what the design gives.
            estimate, counted = independent_mean(fresh.tolist()), []
        elif len(ordinary) > 1:
            estimate = intervals.guarded_mean(ordinary.tolist(), self._noise(ordinary.tolist()))
        else:
            estimate, fresh = self._unconfirmed(ordinary.tolist(), seen), fresh[:0]
        posteriors = [*map(self.shocks.posterior, counted)]
        mean = estimate.mean + sum(each.mean[self.row].item() for each in posteriors)
        interval = intervals.with_shocks(estimate, posteriors, self.row)

        if len(values := set(seen)) == 2 and len(own) > 1 and not self.shocks.recurring:
            trials = (fresh if len(fresh) else own).tolist()
            mean = statistics.mean(trials)
            interval = intervals.binomial_interval(trials, *sorted(values))
        mean, interval = intervals.reconciled(mean, interval, seen)
        return MeasuredMean(mean, interval, len(fresh) * rounds, self._outliers())

    @cached_property
    def y(self) -> Tensor:
        """`n`: the values of the evaluations."""
        archive = self.assessment.archive
        return archive.outcomes[0, :, self.at].double().where(archive.evaluated[0], torch.nan)

    @cached_property
    def own(self) -> Tensor:
        """`n`: whether each row has a value at the design."""
        return (self.assessment.archive.x[0] == self.design).all(1) & self.y.isfinite()

    @cached_property
    def fresh(self) -> Tensor:
        """`n`: the same, for those that played no part in choosing it."""
        measured = measurements_of(self.design, self.assessment.archive)
        first = len(self.y) - sum(each.query.rounds is None for each in measured)
        return self.own & (torch.arange(len(self.y), device=self.y.device) >= first)

    @cached_property
    def row(self) -> int:
        """The row with a value that lies closest to the design."""
        archive = self.assessment.archive
        distance = (archive.x[0] - self.design).norm(dim=1).nan_to_num(torch.inf)
        return int(distance.where(archive.outcomes[0, :, self.at].isfinite(), torch.inf).argmin())

    @cached_property
    def goal(self) -> tuple[int, float, float] | None:
        """The number, weight and bound of a goal that is of this outcome alone."""
        goals = enumerate(self.assessment.problem.goals.all)
        own = ((i, g.weights[self.at], g.bound) for i, g in goals if [*g.weights] == [self.at])
        return next(own, None)

    @cached_property
    def shocks(self) -> Shocks:
        """They take time to find, so an outcome that no goal weighs is taken to have none."""
        problem, x = self.assessment.problem, self.assessment.columns[0].x
        if self.goal:
            number, weight, bound = self.goal
            [found] = self.assessment.shocks[number]
            tails = tuple(replace(tail, excess=tail.excess / weight) for tail in found.tails)
            return Shocks(found.x, self.y, (found.typical + bound) / weight, tails)
        if any(self.at in goal.weights for goal in problem.goals.all):
            return shocks_in(problem, Column(x, self.y[None], self.assessment.archive.outcomes))[0]
        return Shocks(x[0], self.y, self.y, ())

    @property
    def is_exact(self) -> bool:
        assessment, x, y = self.assessment, self.shocks.x[None], self.y[None]
        if self.goal:
            passes = assessment.is_pass_or_fail(self.goal[0]) and self.own.sum() > 1
            return assessment.exact[self.goal[0]] or bool(passes and self.y[self.own].std() == 0)
        if not assessment.repeats_agree(x, y):
            return False
        settled = self.own.sum() > 1 and not Repeats.of(x, y).often_tie(y)
        independent = assessment.independent(x, y)[0]
        return (
            bool(settled) or assessment.is_deterministic or is_noiseless(self.shocks, independent)
        )

    def _noise(self, fresh: list[float]) -> float:
        """The most that the model, ties, and all the design's own runs suggest.

        An internal may have no model to borrow from, so its interval is at least Student's.
        """
        own = self.y[self.own & ~self.shocks.by_chance].std().item()
        ties = intervals.hidden_by_ties(fresh, finite(self.shocks.cleaned))
        least = statistics.stdev(fresh) * intervals.borrowing(len(fresh)) if self.at else 0
        if not self.goal:
            return max(ties, own, least)
        noise = self.assessment.beliefs[self.goal[0]].noise[0, self.row].item() / abs(self.goal[1])
        return max(ties, own, least, noise)

    def _unconfirmed(self, fresh: list[float], seen: list[float]) -> Estimate:
        """For want of two fresh runs. Among few values, all their spread might be noise."""
        cleaned = self.shocks.cleaned[None]
        values = finite(cleaned.masked_fill(penalties(cleaned), torch.nan)) or seen
        own = fresh or finite(self.shocks.cleaned[self.own])
        if self.goal and len(values) >= MODELLED:
            number, weight, bound = self.goal
            mean, error, noise, _ = (v[0, self.row].item() for v in self.assessment.beliefs[number])
            mean = (mean + bound) / weight - self.shocks.expected[self.row].item()
            sd = math.hypot(error, noise) / abs(weight)
            return Estimate(fresh[0] if fresh else mean, student(len(values) - 1) * sd)
        if len(set(own)) > 1:
            return independent_mean(own)
        mean = own[0] if own else self.assessment.archive.outcomes[0, self.row, self.at].item()
        spread = statistics.stdev(values) if len(values) > 1 else abs(mean)
        return Estimate(mean, student(max(len(values) - 1, 1)) * spread)

    def _outliers(self) -> tuple[OutlierSummary, ...]:
        """Those worth naming: all that entered the estimate, and any wild value left out."""
        return tuple(
            OutlierSummary(
                count=tail.count,
                extreme=int(tail.excess.abs().nan_to_num().argmax()),
                added=self.shocks.posterior(tail).mean[self.row].item() if tail.counts else None,
            )
            for tail in self.shocks.tails
            if tail.counts or tail.absurd
        )


def _from_bare_rounds(archive: Archive, at: int, design: Tensor) -> MeasuredMean | None:
    """An internal that only a chain's stretches reported: the nearest's, within their range."""
    reports = [each for each in archive.results if at and each.internals[0, at - 1].isfinite()]
    if not reports:
        return None
    nearest = min(reversed(reports), key=lambda each: float((each.query.design - design).norm()))
    values = [each.internals[0, at - 1].item() for each in reports]
    return MeasuredMean(nearest.internals[0, at - 1].item(), (min(values), max(values)), 0)
