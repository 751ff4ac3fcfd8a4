"""The four metrics' weights, fitted to pairwise preferences (Zhang et al., 2025, A.2.2)."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_expit, softmax

from sparring.schedules.family import Floats
from sparring.schedules.metrics import WEIGHTS

SHARPNESS = 30
"""A lead of 0.1 in score is preferred about 19 times in 20."""
PRIOR = 0.5
"""How many preferences the default weights are worth."""


def fit_weights(preferred: Floats, other: Floats) -> Floats:
    """Bradley–Terry on the simplex, from the metrics of pairs of schedules, `pairs × 4` each."""
    centre = 0.9 * np.array(WEIGHTS) + 0.1 / len(WEIGHTS)

    def misfit(logits: Floats) -> float:
        weights = softmax(logits)
        likelihood = log_expit(SHARPNESS * (preferred - other) @ weights).sum()
        return -float(likelihood + PRIOR * centre @ np.log(weights))

    return softmax(minimize(misfit, np.log(centre), bounds=[(-12, 12)] * len(centre)).x)
