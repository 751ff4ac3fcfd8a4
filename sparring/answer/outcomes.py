"""The mean of every outcome at the answer of a single run, with its 95% interval."""

import math
import statistics
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.answer import intervals
from sparring.answer.long_run import finite
from sparring.answer.recommendation import measurements_of
from sparring.models.gp.fit import QUICK
from sparring.models.gp.warping import fit_warped
from sparring.models.noise.shocks import Shocks
from sparring.simulators.steady_state import Estimate, student


class Outcome(NamedTuple):
    mean: float
    interval: intervals.Interval


def measure_outcomes(
    problem: Problem, archive: Archive, design: Tensor, decisive: Collection[int]
) -> list[Outcome | None]:
    """The loss and then each internal; None for one that was never reported.

    Rare shocks are looked for in the `decisive` ones only, since that takes time.
    """
    at_design = [each for each in archive.results if each.query.design[0].equal(design)]
    fresh = measurements_of(design, archive)
    whole = [each for each in fresh or at_design if each.query.rounds is None]
    if len(whole) < 2:  # A chain's few evaluations are eked out with its bare rounds.
        archive = _with_bare_rounds(archive)
    values = torch.cat([archive.y, archive.internals[0].T]).double()
    features = problem.space.features(archive.x).expand(len(values), -1, -1)
    rows = (archive.x[0] == design).all(1).nonzero()[:, 0]
    rows = rows[-len(whole) :] if fresh and len(whole) > 1 else rows
    row = int((archive.x[0] - design).norm(dim=1).nan_to_num(torch.inf).argmin())

    gp = fit_warped(features, values, QUICK)
    level, variance = gp.posterior.predict(
        problem.space.features(design).expand(len(values), 1, -1)
    )
    mean, variance = gp.scaling.restore(level, variance)
    noise = gp.scaling.restore(level, gp.posterior.kernel.noise[:, None])[1].sqrt()

    def outcome(column: int) -> Outcome | None:
        seen, own = finite(values[column]), finite(values[column, rows])
        if not seen:
            return None
        exposures = []
        if column in decisive:
            [shocks] = Shocks.of(features[:1], values[column, None])
            exposures = [shocks.exposure(tail) for tail in shocks.tails if tail.counts]
            own = finite(values[column].masked_fill(shocks.struck, torch.nan)[rows])
        if len(own) > 1 and len(set(seen)) == 2 and not exposures:
            return Outcome(
                statistics.mean(own), intervals.binomial_interval(own, min(seen), max(seen))
            )
        if len(own) > 1:
            agree = len(set(own)) == 1 and len(set(seen)) > 0.5 * len(seen)
            estimate = intervals.guarded_mean(own, 0 if agree else noise[column].item())
            # This quick fit often takes noise for signal, so it may only widen Student's interval.
            plain = student(len(own) - 1) * statistics.stdev(own) / math.sqrt(len(own))
            estimate = Estimate(estimate.mean, max(estimate.margin, plain))
        else:
            sd = math.hypot(variance[column].sqrt(), noise[column])
            estimate = Estimate(
                own[0] if own else mean[column].item(), student(max(len(seen) - 1, 1)) * sd
            )
        return Outcome(
            *intervals.reconciled(*intervals.with_exposure(estimate, exposures, row), seen)
        )

    return [*map(outcome, range(len(values)))]


def _with_bare_rounds(archive: Archive) -> Archive:
    """A copy in which each stretch of a chain's rounds is a row."""
    copy = replace(archive, results=[], iterates=[])
    for result in archive.results:
        if result.query.rounds is not None:
            copy.add(replace(result, query=replace(result.query, rounds=None)))
    return replace(copy, results=archive.results)
