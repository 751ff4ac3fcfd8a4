"""Many small least-squares fits at once: Levenberg–Marquardt within bounds.

SciPy solves one problem a call. A table of a thousand games needs millions, so they share arrays.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Predict = Callable[[Array, Array], Array]
"""From parameters `fits × trials × p` and the indices of those fits, to `fits × trials × n`."""

MAX_STEPS = 30
TOLERANCE = 1e-5
"""A fit ends when a step promises less than this share of its squared error."""
NUDGE = 1e-6
"""The relative size of a finite difference."""
REACH = 0.9
"""How much of the way to a bound one step may go. On the bound, a model often loses its shape."""


def least_squares(
    predict: Predict, observed: Array, start: Array, typical: Array, low: Array, high: Array
) -> Array:
    """The parameters `fits × p` near `start` that best explain `observed`, which is `fits × n`.

    `typical` holds each parameter's order of magnitude. A fit whose error cannot be computed at
    its start is NaN.
    """

    def products(at: Array, fits: Array) -> Array:
        nudge = NUDGE * np.maximum(abs(at), typical)
        return _products(predict, observed, at, np.where(at + nudge > high, -nudge, nudge), fits)

    fits, estimates = np.arange(len(start)), start.copy()
    known = products(estimates, fits)
    computable = np.isfinite(known).all((1, 2))
    estimates[~computable] = np.nan
    fits, known = fits[computable], known[computable]
    damping = np.full(len(fits), 1e-3)
    for _ in range(MAX_STEPS):
        at, descent, error = estimates[fits], known[:, -1, :-1], known[:, -1, -1]
        room = np.where(descent < 0, at - low, high - at)
        step = _step(known, damping, np.maximum(abs(at), typical), room)
        going = ((step * descent).sum(1) > TOLERANCE * error) & (abs(step) > 1e-9 * abs(at)).any(1)
        if not going.any():
            break
        trial = (at + np.clip(step, REACH * (low - at), REACH * (high - at)))[going]
        fits, known, damping = fits[going], known[going], damping[going]
        found = products(trial, fits)
        better = np.isfinite(found).all((1, 2)) & (found[:, -1, -1] < error[going])
        estimates[fits[better]], known[better] = trial[better], found[better]
        damping *= np.where(better, 0.2, 10)
    return estimates


def _products(predict: Predict, observed: Array, at: Array, nudge: Array, fits: Array) -> Array:
    """[J r]ᵀ[J r] for the Jacobian J and the residuals r: `fits × (p + 1) × (p + 1)`."""
    p = at.shape[1]
    predicted = predict(at[:, None] + nudge[:, None] * np.eye(p + 1, p), fits)
    columns = predicted - predicted[:, -1:]
    columns[:, -1] = observed[fits] - predicted[:, -1]
    per_unit = np.ones((len(at), p + 1))
    per_unit[:, :-1] /= nudge
    return columns @ columns.swapaxes(1, 2) * per_unit[:, None] * per_unit[:, :, None]


def _step(products: Array, damping: Array, size: Array, room: Array) -> Array:
    """The Gauss–Newton step, damped in proportion to each parameter's `size`.

    A parameter slows as its `room` to the bound ahead runs out (Coleman and Li's scaling).
    """
    curvature, descent, error = products[:, :-1, :-1], products[:, -1, :-1], products[:, -1, -1]
    diagonal = curvature.diagonal(0, 1, 2)
    unit = np.minimum(error, (diagonal * size**2).max(1))
    diagonal = diagonal + (damping * unit)[:, None] / size**2 + abs(descent) / room
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    system = curvature * scale[:, None] * scale[:, :, None]
    system = np.where(np.eye(size.shape[1], dtype=bool), 1 + 1e-12, system)
    return scale * np.linalg.solve(system, (scale * descent)[..., None])[..., 0]
