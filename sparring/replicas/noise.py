"""The system's noise: separated from misfit, and drawn by a smoothed residual bootstrap."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.replicas.em.table import DataTable

SMOOTHING = 0.3
"""The part of a draw, by standard deviation, that is Gaussian and not a resampled residual."""
LEAST_SHARE = 0.05
"""Data at distinct designs cannot rule out either noise or misfit, so each keeps this much."""
ENOUGH_REPEATS = 5


@dataclass(frozen=True)
class Noise:
    """Noise on the levels of a table's measured columns."""

    residuals: Tensor
    """`n × measured`, of mean 0 and variance 1. Rows are drawn whole, which keeps correlations."""
    sd: Tensor
    """`measured`."""
    tilt: float
    """The loss's noise is multiplied by exp(tilt × level), for levels from `low` to `high`."""
    low: float
    high: float

    def draw(self, runs: int, rounds: int, rng: torch.Generator) -> Tensor:
        """`runs × rounds × measured`, before the tilt."""
        rows = torch.randint(len(self.residuals), (runs, rounds), generator=rng, device=rng.device)
        resampled = self.residuals[rows]
        smooth = torch.empty_like(resampled).normal_(std=SMOOTHING, generator=rng)
        return (math.sqrt(1 - SMOOTHING**2) * resampled + smooth) * self.sd

    def gain(self, levels: Tensor) -> Tensor:
        return (self.tilt * levels.clamp(self.low, self.high)).exp()


def separate(
    table: DataTable, residuals: Tensor, by_gp: float, *, chain: bool
) -> tuple[Noise, float]:
    """The noise, and the standard deviation of the misfit that is left in the loss.

    `residuals[2, n, measured]` are held out and in sample. The first overstate the noise and the
    second understate it, by the same factor for a linear smoother; their geometric mean is the
    usual estimate. Roughness that no mechanism can follow still hides in that, so repeated
    designs decide where there are enough, and otherwise the variance `by_gp` may lower it.
    """
    held_out = residuals[0]
    total, in_sample = residuals.square().nanmean(1)
    variance = (total * in_sample).sqrt()
    levels, error = table.measured[:, -1], float(total[-1])
    causes = torch.cat([table.given, table.measured[:, :-1]], 1) if chain else table.given
    rows = levels.isfinite()
    noise = _pure_error(causes[rows].nan_to_num(), levels[rows])
    if noise is None:
        noise = max(min(by_gp, float(variance[-1])), LEAST_SHARE * error)
    variance[-1] = noise

    fitted = levels - residuals[1, :, -1]
    tilt = _tilt(fitted[rows], held_out[rows, -1])
    gain = (tilt * fitted).exp()
    variance[-1] /= gain.square().nanmean()
    flattened = torch.column_stack([held_out[:, :-1], held_out[:, -1] / gain])
    shapes = torch.column_stack([_standardised(column) for column in flattened.T])
    low, high = (float(end) for end in fitted[rows].aminmax())
    misfit = math.sqrt(max(error - noise, LEAST_SHARE * error))
    return Noise(shapes, variance.sqrt(), tilt, low, high), misfit


def _pure_error(causes: Tensor, levels: Tensor) -> float | None:
    """The variance among rows with the same causes, if there are enough of them."""
    _, group, counts = causes.unique(dim=0, return_inverse=True, return_counts=True)
    repeats = len(levels) - len(counts)
    if repeats < ENOUGH_REPEATS:
        return None
    levels, group, counts = levels.cpu(), group.cpu(), counts.cpu()  # CUDA adds in any order.
    means = levels.new_zeros(len(counts)).index_add(0, group, levels) / counts
    return float((levels - means[group]).square().sum()) / repeats


def _tilt(levels: Tensor, residuals: Tensor) -> float:
    """The slope of log |residual| on the level, shrunk to 0 unless it stands out from chance."""
    size = residuals.abs()
    if size.max() == 0 or levels.std() < 1e-3:
        return 0.0
    size, levels = (size + 0.1 * size.mean()).log(), levels - levels.mean()
    slope = float(levels @ size / (levels @ levels))
    uncertainty = float((size - slope * levels).var() / (levels @ levels))
    if slope**2 <= 2 * uncertainty:
        return 0.0
    return min(max(slope - 2 * uncertainty / slope, -1.0), 1.0)


def _standardised(residuals: Tensor) -> Tensor:
    """Mean 0 and variance 1, with the gaps of a sporadic column filled from its other rows."""
    seen = residuals[residuals.isfinite()]
    filled = residuals.where(residuals.isfinite(), seen.repeat(len(residuals))[: len(residuals)])
    return ((filled - filled.mean()) / filled.std(correction=0)).nan_to_num(0, 0, 0)
