"""Draws of a number around its expected value, by predictive mean matching (Little, 1988).

A draw borrows from a real decision whose own expectation was much the same. So it has whatever
spread, skew, favourite numbers and jumps the real agents showed at that level.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from sparring.replicas.agents.features import Floats

LEAST_DONORS = 12
MOST_WINDOWS = 200
FAVOURITE = 3
"""A value that was chosen this often is kept exactly, where a draw can afford to."""


@dataclass(frozen=True)
class Donors:
    """Real values in overlapping windows, each of decisions with neighbouring expectations."""

    edges: Floats
    """The expectations at which one window takes over from another."""
    values: Floats
    """`windows × donors`, by rising residual, so that equal random numbers give like draws."""
    residuals: Floats
    """Likewise. Each window's mean is kept only as far as it foretells other rows' residuals."""
    seen: Floats
    """The distinct values."""
    is_favourite: NDArray[np.bool_]

    @classmethod
    def of(cls, expected: Floats, values: Floats) -> Self:
        """`expected` are predictions that were made without each row's own value."""
        count, residuals = len(values), values - expected
        size = min(max(LEAST_DONORS, round(count**0.6)), count)
        rows = sliding_window_view(expected.argsort(kind="stable"), size)
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_WINDOWS)).astype(int)]
        middles = expected[rows[:, size // 2]]
        edges, bias = (middles[1:] + middles[:-1]) / 2, residuals[rows].mean(axis=1)
        own = edges.searchsorted(expected)
        inside = (rows[own] == np.arange(count)[:, None]).any(axis=1)
        others = (size * bias[own] - inside * residuals) / np.maximum(size - inside, 1)
        share = np.clip(others @ residuals / (others @ others or 1), 0, 1)
        rows = np.take_along_axis(rows, residuals[rows].argsort(axis=1, kind="stable"), axis=1)
        seen, counts = np.unique(values, return_counts=True)
        shrunk = residuals[rows] - (1 - share) * bias[:, None]
        return cls(edges, values[rows], shrunk, seen, counts >= FAVOURITE)

    def draw(self, expected: Floats, uniform: Floats) -> Floats:
        """A value for each expectation, from `rows × 3` uniform numbers."""
        window = self.edges.searchsorted(expected)
        donor = (uniform[:, 0] * self.values.shape[1]).astype(int)
        value = self.values[window, donor]
        shift = expected + self.residuals[window, donor] - value
        # A favourite moves seldom and far, to another real value. On average that is the shift.
        jump = np.maximum(abs(shift), self.residuals[window].std(axis=1))
        moved = self._rounded(value + np.sign(shift) * jump, uniform[:, 2])
        # The least or the most stands for all that lies beyond it, as a no or a yes does.
        inside = (self.seen[0] < value) & (value < self.seen[-1])
        kept = np.where(inside & (uniform[:, 1] * jump < abs(shift)), moved, value)
        return np.where(self.is_favourite[self.seen.searchsorted(value)], kept, value + shift)

    def _rounded(self, values: Floats, uniform: Floats) -> Floats:
        """Up or down at random to a value that was seen, unless it lies beyond them all."""
        above = self.seen.searchsorted(values).clip(max=len(self.seen) - 1)
        high, low = self.seen[above], self.seen[(above - 1).clip(0)]
        rounded = np.where(uniform * (high - low) < values - low, high, low)
        return np.where((self.seen[0] <= values) & (values <= self.seen[-1]), rounded, values)
