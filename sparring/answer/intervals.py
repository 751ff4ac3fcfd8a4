"""The 95% interval of a design's mean, from a few fresh runs and what the rest of the run saw."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from sparring.models.noise.shock_posterior import ShockPosterior
from sparring.simulators.steady_state import CONFIDENCE, Estimate, student

Interval = tuple[float, float]

BORROWED_FREEDOM = 2
"""The degrees of freedom that the search's knowledge of the noise adds to an interval."""
MOST_BORROWED = 10
"""Noise that the search saw is not believed beyond this multiple of the fresh runs' own."""
CEILINGS = (1, 100)
"""Where shares and percentages end."""
TELLING = 10
"""So many values show a ceiling by staying under it. Fewer show it only by reaching it."""
DRAWS = 20_000
TAIL = (1 - CONFIDENCE) / 2


@dataclass(frozen=True)
class OutlierSummary:
    """Rows of an archive whose values lie far from those of their neighbours."""

    count: int
    extreme: int
    """The row of the wildest."""
    added: float | None
    """What they add to the mean. None if they were left out as accidents."""


@dataclass(frozen=True)
class MeasuredMean:
    """The mean of one outcome at one design."""

    mean: float
    interval: Interval
    fresh: int
    """The rounds behind the mean that played no part in choosing the design."""
    outliers: tuple[OutlierSummary, ...] = ()
    long_run: float | None = None
    """Where a chain's long trajectories end up, if fresh starts disagree with it."""


def guarded_mean(fresh: Sequence[float], noise: float) -> Estimate:
    """Student's interval, with the standard deviation no less than the `noise` seen elsewhere.

    A few draws of skewed noise tend to miss its long tail, and then both their mean and their
    spread are too low. The search has drawn many more.
    """
    own = statistics.stdev(fresh)
    sd = max(own, min(noise, MOST_BORROWED * own) if own else noise)
    quantile = student(len(fresh) - 1 + BORROWED_FREEDOM)
    return Estimate(statistics.mean(fresh), quantile * sd / math.sqrt(len(fresh)))


def borrowing(count: int) -> float:
    """The factor by which the borrowed degrees of freedom narrow the interval of so many runs."""
    return student(count - 1) / student(count - 1 + BORROWED_FREEDOM)


def hidden_by_ties(fresh: Sequence[float], seen: Sequence[float]) -> float:
    """The noise of runs that agree by chance, had one more given the nearest other value seen."""
    others = set(seen) - set(fresh)
    if len(set(fresh)) > 1 or not others:
        return 0.0
    return statistics.stdev([*fresh, min(others, key=lambda other: abs(other - fresh[0]))])


def binomial_interval(fresh: Sequence[float], low: float, high: float) -> Interval:
    """That of Clopper and Pearson (1934), for runs that give either `low` or `high`."""
    highs = sum(value == high for value in fresh)
    lows = len(fresh) - highs
    least = betaincinv(highs, lows + 1, TAIL) if highs else 0
    most = betaincinv(highs + 1, lows, 1 - TAIL) if lows else 1
    return low + (high - low) * float(least), low + (high - low) * float(most)


def with_shocks(ordinary: Estimate, shocks: Sequence[ShockPosterior], row: int) -> Interval:
    """The interval of the ordinary runs' mean plus the shocks expected at a row, by simulation."""
    if not shocks:
        return ordinary.interval
    rng, rows = np.random.default_rng(0), slice(row, row + 1)
    means = ordinary.mean + ordinary.margin / 1.96 * rng.standard_normal(DRAWS)

    def end(side: int) -> float:
        draws = (s.sample(rows, DRAWS, rng, extra=bool(side * s.sizes[0] > 0)) for s in shocks)
        total = sum((each[:, 0].cpu().numpy() for each in draws), means)
        return float(np.quantile(total, 1 - TAIL if side > 0 else TAIL))

    return end(-1), end(1)


def reconciled(mean: float, interval: Interval, seen: Sequence[float]) -> tuple[float, Interval]:
    """The interval stretched to hold the mean, and both kept within the values' range."""
    low, high = within_range((min(interval[0], mean), max(interval[1], mean)), seen)
    return min(max(mean, low), high), (low, high)


def within_range(interval: Interval, seen: Sequence[float]) -> Interval:
    """Cut at 0 if no value has crossed it, and at the ceiling of a share or a percentage."""
    if min(seen) < 0 < max(seen):
        return interval
    size = max(map(abs, seen))
    fitting = (end for end in CEILINGS if size == end or (size < end and len(seen) >= TELLING))
    far = min(fitting, default=math.inf)
    floor, ceiling = (-far, 0) if min(seen) < 0 else (0, far)
    low, high = (float(min(max(end, floor), ceiling)) for end in interval)
    return low, high
