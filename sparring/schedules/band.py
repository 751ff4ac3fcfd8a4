"""The band that a real run stays within, about 19 times in 20, if its replicas are right.

It is Student's prediction interval for one more run. The run is held against the band more than
once, so the reviews share the risk of a false alarm (Bonferroni).
"""

import math

import numpy as np
from scipy.special import stdtrit

from sparring.schedules.family import Floats

REVIEWS = (1 / 3, 2 / 3)
"""The shares of the scheduled budget after which the run is compared with its band."""
FALSE_ALARMS = 0.05


def prediction_band(observed: Floats) -> Floats:
    """The low end, the median and the high end, `3 × T`, from `runs × T` values.

    It holds every run, which matters where they are skewed, or some have no value yet.
    """
    lowest, median, highest = np.quantile(observed, (0, 0.5, 1), axis=0, method="nearest")
    runs, known = len(observed), np.where(np.isfinite(observed), observed, np.nan)
    errors = stdtrit(runs - 1, 1 - FALSE_ALARMS / (2 * len(REVIEWS))) * math.sqrt(1 + 1 / runs)
    mean, reach = known.mean(axis=0), errors * known.std(axis=0, ddof=1)
    return np.stack([np.fmin(mean - reach, lowest), median, np.fmax(mean + reach, highest)])
