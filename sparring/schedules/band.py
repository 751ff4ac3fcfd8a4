"""The band that a real run stays within, 19 times in 20, if its replicas are right.

It is a distribution-free prediction interval (Wilks, 1941): of n + 1 exchangeable runs, the last
lies outside the range of the others with probability 2 / (n + 1). The run is held against the band
more than once, so the reviews share the risk of a false alarm (Bonferroni).
"""

import numpy as np

from sparring.schedules.family import Floats

REVIEWS = (1 / 3, 2 / 3)
"""The shares of the scheduled budget after which the run is compared with its band."""
FALSE_ALARMS = 0.05
BAND_RUNS = round(2 * len(REVIEWS) / FALSE_ALARMS) - 1


def prediction_band(observed: Floats) -> Floats:
    """The lowest, the median and the highest, `3 × T`, of `BAND_RUNS × T` values."""
    return np.quantile(observed, (0, 0.5, 1), axis=0, method="nearest")
