"""Estimates of an expected value, from independent calls or from the rounds of one trajectory."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Estimate:
    """A mean, and half the width of its 95% interval."""

    mean: float
    margin: float

    @property
    def interval(self) -> tuple[float, float]:
        return self.mean - self.margin, self.mean + self.margin


def warm_up(rounds: int) -> int:
    """How many of a trajectory's first rounds say more about its start than about its design."""
    return rounds // 4


def student(freedom: int) -> float:
    """The standard errors in half an interval."""
    from scipy.special import stdtrit  # Worker processes never need SciPy.

    return float(stdtrit(freedom, (1 + CONFIDENCE) / 2))


def independent_mean(values: Sequence[float]) -> Estimate:
    """Student's interval, from two values or more."""
    margin = student(len(values) - 1) * statistics.stdev(values) / math.sqrt(len(values))
    return Estimate(statistics.mean(values), margin)


def steady_mean(values: Sequence[float]) -> Estimate:
    """The method of batch means, on two consecutive rounds or more, less the warm-up.

    Neighbouring rounds are correlated, but the means of a few long batches are nearly independent.
    """
    steady = values[warm_up(len(values)) :]
    count = min(len(steady), 4 if len(steady) < 200 else 8)
    size = len(steady) // count
    steady = steady[-count * size :]
    batches = (steady[start : start + size] for start in range(0, len(steady), size))
    return independent_mean([statistics.mean(batch) for batch in batches])


def mean_error(values: Sequence[float]) -> tuple[float, int]:
    """The standard error of the mean of consecutive rounds, and its degrees of freedom.

    Batch means miss a memory that outlasts a batch, and a first-order autoregression misses one
    that hides under noise, so the larger error is taken. Kendall (1954) gives the latter's bias.
    """
    n = len(values)
    if n < 2 or not (variance := statistics.variance(values)):
        return 0.0, 0
    mean, count = statistics.fmean(values), min(n, 4)
    lagged = sum((a - mean) * (b - mean) for a, b in pairwise(values)) / ((n - 1) * variance)
    lagged = max(lagged + (1 + 4 * lagged) / n, 0)
    independent = max(n * (1 - lagged) / (1 + lagged), 1)
    batches = [
        statistics.fmean(values[at * n // count : (at + 1) * n // count]) for at in range(count)
    ]
    error = math.sqrt(max(variance / independent, statistics.variance(batches) / count))
    return error, int(independent / 2)
