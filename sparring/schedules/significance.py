"""When a lead on replicas is more than luck, and when it is too small ever to prove so."""

import math

from scipy.special import ndtri, stdtrit

from sparring.schedules.band import REVIEWS
from sparring.schedules.race import Score

REAL_GAIN = 0.02
"""The least gain that is worth leaving the standing schedule for."""
FALSE_WINS = 0.05
"""The most runs in which luck alone may displace the standing schedule, in any of their races."""
UNSEEN = 26
"""About how many replicas judge a challenger: those for validation, and those for the test."""
FIRST_POWER, SECOND_POWER = 0.2, 0.5
"""The chance to hold that a lead needs after each screening. The first measures it only roughly."""


def bar(comparisons: int) -> float:
    """The standard errors by which the best of so many challengers must lead (Bonferroni)."""
    chances = max(comparisons, 1) * (1 + len(REVIEWS))
    return float(stdtrit(UNSEEN - 2, 1 - FALSE_WINS / chances))


def holds(validation: Score, test: Score, comparisons: int) -> bool:
    """Whether a gain shows on both sets, matters, and is clear on the two together."""
    error = math.hypot(validation.error, test.error) / 2
    pooled = (validation.mean + test.mean) / 2
    needed = max(bar(comparisons) * error, REAL_GAIN)
    return min(validation.mean, test.mean) > 0 and pooled > needed


def promising(lead: Score, replicas: int, comparisons: int, power: float = FIRST_POWER) -> bool:
    """Whether a lead on a few `replicas` would have that chance to hold, were it the true one.

    This is a clinical trial's stop for futility, by conditional power.
    """
    error = lead.error * math.sqrt(replicas / UNSEEN)
    return lead.mean > max((bar(comparisons) + float(ndtri(power))) * error, REAL_GAIN)
