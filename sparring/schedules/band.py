"""The band that a real run stays within, about 19 times in 20, if its replicas are right.

It is Student's prediction interval for one more run. The run is held against the band more than
once, and on every goal, so those share the risk of a false alarm (Bonferroni).
"""

import math

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.models.observations import joined
from sparring.schedules.family import Floats

REVIEWS = (1 / 3, 2 / 3)
"""The shares of the scheduled budget after which the run is compared with its band."""
FALSE_ALARMS = 0.05


def lowest_so_far(problem: Problem, archive: Archive, first: int, spent: int) -> Tensor:
    """`runs × goals × T`: each goal's lowest mean yet over an evaluation's worth of rounds.

    It covers `spent` rounds, from the result numbered `first`. It needs no true values, so a real
    run can be compared with a race on it.
    """
    rounds = [
        joined(each.losses, each.internals[:, None].expand(-1, each.cost, -1))
        for each in archive.results[first:]
    ]
    unspent = archive.y.new_full((archive.runs, spent, archive.outcomes.shape[2]), torch.nan)
    whole = spent // problem.rounds
    values = problem.goals.values(torch.cat([*rounds, unspent], 1)[:, : whole * problem.rounds])
    means = values.unflatten(1, (whole, problem.rounds)).nanmean(2).mT
    return means.nan_to_num(torch.inf).cummin(2).values


def prediction_band(observed: Floats) -> Floats:
    """The low end, the median and the high end, `3 × goals × T`, from `runs × goals × T` values.

    It holds every run, which matters where they are skewed, or some have no value yet.
    """
    lowest, median, highest = np.quantile(observed, (0, 0.5, 1), axis=0, method="nearest")
    runs, known = len(observed), np.where(np.isfinite(observed), observed, np.nan)
    chances = 2 * len(REVIEWS) * observed.shape[1]
    errors = stdtrit(runs - 1, 1 - FALSE_ALARMS / chances) * math.sqrt(1 + 1 / runs)
    mean, reach = known.mean(axis=0), errors * known.std(axis=0, ddof=1)
    return np.stack([np.fmin(mean - reach, lowest), median, np.fmax(mean + reach, highest)])
