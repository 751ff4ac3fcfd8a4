"""The answer of a single run whose evaluations are independent draws.

The value that made a design look best is partly luck, so an estimate comes from fresh runs. They
are too few to meet a rare shock, so the shocks that the whole run saw are pooled and added.
"""

import math
import statistics
from dataclasses import replace

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.elite import eligible
from sparring.algorithms.modelling import columns_of, shocks_in
from sparring.algorithms.protocol import Problem
from sparring.answer import intervals
from sparring.answer.long_run import finite
from sparring.answer.noiselessness import noiseless
from sparring.answer.ranking import rank
from sparring.answer.recommendation import (
    Conclusion,
    OutlierSummary,
    measurements,
    recommend,
)
from sparring.models.noise.outliers import penalties
from sparring.models.noise.shocks import Shocks
from sparring.simulators.steady_state import Estimate, steady_mean, student

MODELLED = 15
"""From this many losses, a model can tell their noise from their trend."""


def conclude(problem: Problem, archive: Archive) -> Conclusion:
    [shocks] = shocks_in(problem, columns_of(problem, archive)[0])
    if not problem.chain and noiseless(problem, archive):
        row = _lowest(problem, archive)
        loss = archive.y[0, row].item()
        return Conclusion(archive.x[0, row], loss, (loss, loss), 0, _outliers(shocks, row))

    counted = [tail for tail in shocks.tails if tail.counts]
    design, estimate, fresh = _ordinary_runs(problem, archive, shocks)
    row = _nearest(archive, design)
    exposures = [shocks.exposure(tail) for tail in counted]
    loss, interval = intervals.with_exposure(estimate, exposures, row)

    seen = finite(archive.y.where(archive.evaluated, torch.nan)) or finite(archive.y)
    if len(values := set(seen)) == 2 and fresh and not any(tail.recurs for tail in counted):
        runs = finite(archive.y[0, -len(measurements(archive)) :])
        loss, interval = statistics.mean(runs), intervals.binomial_interval(runs, *sorted(values))
    loss, interval = intervals.reconciled(loss, interval, seen)
    return Conclusion(design, loss, interval, fresh, _outliers(shocks, row))


def _ordinary_runs(
    problem: Problem, archive: Archive, shocks: Shocks
) -> tuple[Tensor, Estimate, int]:
    """The winner, its mean loss without shocks, and the number of fresh rounds behind that."""
    measured, calm = measurements(archive), archive.with_losses(shocks.calm[None].to(archive.y))
    searched = len(archive) - len(measured)
    fresh = finite(shocks.y.masked_fill(shocks.struck, torch.nan)[searched:])
    if not measured and len(archive) >= (problem.space.size or math.inf) and not problem.chain:
        # The budget went on trying a small space whole, and a model must not smooth its best away.
        row, ranking = _lowest(problem, archive), rank(problem, calm)
        luck = (ranking.mean[0, row] - calm.y[0, row]).abs() + 2 * ranking.noise[0]
        return archive.x[0, row], Estimate(calm.y[0, row].item(), luck.item()), 0
    succeeded = [result for result in measured if result.loss.isfinite()]
    design = succeeded[0].query.design[0] if succeeded else recommend(problem, archive)[0]
    if len(fresh) < 2:
        return design, _unconfirmed(problem, calm, design, fresh), 0
    before = replace(calm, x=calm.x[:, :searched], outcomes=calm.outcomes[:, :searched])
    ties = intervals.hidden_by_ties(fresh, finite(calm.y))
    # A model of few rows can take noise for signal. The runs that chose the design show it too.
    chose = ((archive.x == design).all(2) & archive.evaluated)[:, :searched]
    scatter = statistics.stdev([*finite(before.y[chose]), *fresh])
    noise = max(rank(problem, before).noise.item(), ties, scatter)
    estimate = intervals.guarded_mean(fresh, noise)
    return design, estimate, sum(result.cost for result in succeeded)


def _lowest(problem: Problem, archive: Archive) -> int:
    """The row of the best evaluation that was really made."""
    made = eligible(problem.space, archive) & archive.evaluated
    return int(archive.y.masked_fill(~made, torch.inf).argmin())


def _nearest(archive: Archive, design: Tensor) -> int:
    """The successful row that lies closest to a design."""
    distance = (archive.x[0] - design).norm(dim=-1).where(archive.y[0].isfinite(), torch.inf)
    return int(distance.nan_to_num(torch.inf).argmin())


def _unconfirmed(
    problem: Problem, archive: Archive, design: Tensor, fresh: list[float]
) -> Estimate:
    """For want of fresh runs. Among few losses, all their spread might be noise."""
    visits = [result for result in archive.results if result.query.design[0].equal(design)]
    if visits and len(rounds := finite(visits[-1].losses)) > 1:
        return steady_mean(rounds)
    ranking, row = rank(problem, archive), _nearest(archive, design)
    losses = finite(archive.y.masked_fill(penalties(archive.y), torch.nan))
    mean = fresh[0] if fresh else ranking.mean[0, row].item()
    if len(losses) >= MODELLED:
        return Estimate(
            mean, student(len(losses) - 1) * math.hypot(ranking.sd[0, row], ranking.noise[0])
        )
    spread = statistics.stdev(losses) if len(losses) > 1 else abs(mean)
    return Estimate(mean, student(max(len(losses) - 1, 1)) * spread)


def _outliers(shocks: Shocks, row: int) -> tuple[OutlierSummary, ...]:
    """Those worth naming: all that entered the answer, and any wild value that was left out."""
    return tuple(
        OutlierSummary(
            count=tail.count,
            extreme=int(tail.excess.abs().nan_to_num().argmax()),
            added=shocks.exposure(tail).mean[row].item() if tail.counts else None,
        )
        for tail in shocks.tails
        if tail.counts or tail.absurd
    )
