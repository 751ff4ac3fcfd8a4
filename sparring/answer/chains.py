"""A chain's loss at one design: the mean of whole evaluations, each from a fresh start.

A budget buys few of those, and their scatter alone says little. So the interval also draws on the
rounds within them, on the search's rounds near the answer, and on any trajectory that died.
"""

import math
import statistics

import numpy as np
import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.algorithms.trajectories import DriftMonitor, Trajectory, departed, trajectories
from sparring.answer import unmeasured
from sparring.answer.intervals import MeasuredMean, within_range
from sparring.answer.long_run import NEAR, distance, finite, long_run
from sparring.answer.recommendation import measurements_of
from sparring.simulators.steady_state import Estimate, mean_error, steady_mean, student, warm_up

MOST_BORROWED = 4
"""The most degrees of freedom that each other source of evidence adds to an interval."""
MANY_ROUNDS = 50
"""The mean lies little beyond the range of this many rounds, however few the evaluations."""
ENOUGH = 3
"""The fewest evaluations whose own scatter shows how much fresh starts differ."""


def measure_chain(problem: Problem, archive: Archive, design: Tensor) -> MeasuredMean:
    rounds, paths = problem.rounds, trajectories(archive)
    measured = measurements_of(design, archive)
    whole = _evaluations(measured, design)
    fresh = sum(len(finite(result.losses)) for result in whole)
    seen = finite(archive.y) + [loss for one in archive.results for loss in finite(one.losses)]
    # A journal may hold a confirmation that went on from the search's trajectory.
    later = (one for one in measured if one.query.start is not None)
    continued = [loss for result in later for loss in finite(result.losses)]
    if whole := whole or _evaluations(archive.results, design):
        windows = torch.cat([result.losses[:, warm_up(rounds) :] for result in whole])
        estimate = _mean_of(windows, _neighbours(paths, whole, design, rounds))
        ends = [
            *estimate.interval,
            *unmeasured.absorbing_state_bounds(paths, windows, estimate, rounds),
        ]
        ends += unmeasured.with_ties(windows, seen)
        ends += unmeasured.with_shocks(archive.results, windows, estimate)
        if len(whole) < ENOUGH:
            ends += unmeasured.with_other_starts(paths, whole, estimate, rounds)
        if len(seen) >= MANY_ROUNDS:
            low, high = min(seen), max(seen)
            ends = np.clip(ends, low - (high - low) / 4, high + (high - low) / 4).tolist()
    elif len(continued) > 1 and not DriftMonitor(rounds, archive).unsettled:
        estimate, fresh = steady_mean(continued), len(continued)
        ends = [*estimate.interval]
    else:
        estimate, ends = _without_evaluations(paths, archive, design, rounds)
    interval = within_range((min(ends), max(ends)), seen)
    in_the_end = long_run(paths, design, rounds, estimate)
    return MeasuredMean(estimate.mean, interval, fresh, long_run=in_the_end)


def _evaluations(results: list[QueryResult], design: Tensor) -> list[QueryResult]:
    worked = (one for one in results if one.query.rounds is None and one.loss.isfinite())
    return [result for result in worked if result.query.design[0].equal(design)]


def _mean_of(windows: Tensor, neighbours: tuple[float, int]) -> Estimate:
    """Student's interval for `evaluations × rounds`, on the largest of three measures of scatter.

    What all the evaluations have in common is the chain's course, and no noise.
    """
    means, count = windows.nanmean(dim=1).tolist(), len(windows)
    own = statistics.stdev(means) if count > 1 else 0
    if count > 1:
        windows = (windows - windows.nanmean(dim=0)) * math.sqrt(count / (count - 1))
    errors, freedoms = zip(*(mean_error(finite(window)) for window in windows), strict=True)
    within = math.sqrt(statistics.fmean(error**2 for error in errors))
    nearby, known = neighbours
    # Fresh starts that differ by more than their rounds explain have no other witness.
    borrowed = min(sum(freedoms), MOST_BORROWED) if own <= 2 * within else 0
    borrowed += min(known, MOST_BORROWED) if own <= 2 * nearby else 0
    quantile = student(max(count - 1 + borrowed, 1))
    return Estimate(statistics.mean(means), quantile * max(own, within, nearby) / math.sqrt(count))


def _neighbours(
    paths: list[Trajectory], whole: list[QueryResult], design: Tensor, rounds: int
) -> tuple[float, int]:
    """The scatter of other stretches as long as an evaluation's, and its degrees of freedom.

    They are those played near the design, less the effects of their own designs and of a late age.
    """
    first, size = warm_up(rounds), rounds - warm_up(rounds)
    designs, means = [], []
    for path in paths:
        losses, played = path.losses, path.designs[0]
        for start in range(first, losses.shape[1] - size + 1, size):
            stretch, where = losses[:, start : start + size], played[start : start + size]
            if start > first and departed(losses[:, :rounds], stretch):
                break
            if distance(where, design) < NEAR and stretch.isfinite().any():
                designs.append([1, start > first, *(where.mean(dim=0) - design).tolist()])
                means.append(float(stretch.nanmean()))
    if len(means) <= len(whole):
        return 0, 0
    effects, _, rank, _ = np.linalg.lstsq(designs, means, rcond=1e-6)
    freedom, misses = len(means) - int(rank), np.array(means) - np.array(designs) @ effects
    return math.sqrt(misses @ misses / max(freedom, 1)), max(freedom - len(whole) + 1, 0)


def _without_evaluations(
    paths: list[Trajectory], archive: Archive, design: Tensor, rounds: int
) -> tuple[Estimate, list[float]]:
    """From part of an evaluation. The rest may be like any round seen, or carry on its trend."""
    openings = [(path.losses[0, :rounds], path.designs[0, :rounds]) for path in paths]
    openings = [(losses, played) for losses, played in openings if losses.isfinite().any()]
    ends = finite(archive.y) + [loss for losses, _ in openings for loss in finite(losses)]
    mean, margin = statistics.median(ends), 0.0
    if openings:
        nearest = min(reversed(openings), key=lambda opening: distance(opening[1], design))
        losses = finite(nearest[0])
        losses = losses[min(warm_up(rounds), len(losses) // 2) :]
        mean = statistics.fmean(losses)
        if len(losses) > 1:
            slope = statistics.linear_regression(range(len(losses)), losses).slope
            ends.append(mean + slope * (rounds - len(nearest[0])) / 2)
            error, freedom = mean_error(losses)
            margin = student(max(freedom, 1)) * error
    if len(set(ends)) == 1:
        margin = abs(mean)
    return Estimate(mean, margin), [*ends, mean - margin, mean + margin]
