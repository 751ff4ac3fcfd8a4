"""How the expected shock varies with the design, learnt from a handful of shocks.

Shocks arrive as a Poisson process and have log-normal sizes. Either their rate or their size
follows some shape over the designs, or neither does. A fixed sample of shapes stands for the
prior, and the posterior is their importance weights: the overall rate, the overall size and the
sizes' scatter integrate out in closed form.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

SHAPES = 1024
MOST_CELLS = 2**23
"""A long history is given fewer shapes, so that shapes × rows stays within this."""
ANY, LIMITED = (0.4, 0.4, 0.2), (0.15, 0.7, 0.15)
"""The prior probabilities that nothing depends on the design, that the rate does, and the size. A
limit on an outcome says that the design is expected to matter to it."""
SCATTER, SCATTER_FREEDOM = 0.3, 2
"""The prior's standard deviation of the log sizes, and how many shocks it is worth."""
EXTRAPOLATION = 2
"""No design is expected to have shocks of more than this multiple of the largest seen."""


@dataclass(frozen=True)
class ShockPosterior:
    """The posterior of the expected shock at each row of a single run."""

    shares: Tensor
    """`hypotheses × n`: each row's expectation, as a share of all the shocks that were seen."""
    weights: Tensor
    """`hypotheses`: the posterior probabilities."""
    sizes: Tensor
    """`k`: the shocks that were seen, all of one sign."""
    scales: Tensor
    """`n`: the relative size of a shock at each row, as a posterior mean."""
    rows: Tensor
    """`n`: the rows that `sizes` are of."""

    @classmethod
    def fit(
        cls, x: Tensor, typical: Tensor | None, excess: Tensor, *, limited: bool = False
    ) -> Self:
        """From features `n × f`, typical values `n`, and sizes `n`: 0 for none, NaN to ignore."""
        used, shocked = excess.isfinite(), excess.nan_to_num() != 0
        shapes = _shapes(x.double().nan_to_num(), typical, used)
        flat = torch.ones_like(shapes)
        rate, size = torch.cat([flat[:1], shapes, flat]), torch.cat([flat[:1], flat, shapes])
        rate = rate / rate[:, used].sum(1, keepdim=True)
        size = size.minimum(EXTRAPOLATION * size[:, shocked].amax(1, keepdim=True))
        size = size / size[:, shocked].mean(1, keepdim=True)

        logs = (excess[shocked].abs() / size[:, shocked]).log()
        misfit = SCATTER_FREEDOM * SCATTER**2 + (logs - logs.mean(1, keepdim=True)).square().sum(1)
        of_sizes = -(SCATTER_FREEDOM + logs.shape[1] - 1) / 2 * misfit.log()
        even, by_rate, by_size = LIMITED if limited else ANY
        each = [by_rate / len(shapes)] * len(shapes) + [by_size / len(shapes)] * len(shapes)
        evidence = rate.new_tensor([even, *each]).log() + rate[:, shocked].log().sum(1) + of_sizes
        weights = evidence.where(evidence.isfinite(), -torch.inf).softmax(0)
        shares, scales = (rate * size).nan_to_num(0, 0, 0), weights @ size.nan_to_num(1, 1, 1)
        return cls(shares, weights, excess[shocked], scales, shocked)

    @property
    def mean(self) -> Tensor:
        """`n`."""
        return self.sizes.sum() * (self.weights @ self.shares)

    def sample(
        self, rows: Tensor | slice, count: int, rng: np.random.Generator, extra: float = 0
    ) -> Tensor:
        """`count × rows`: draws of the expectation, with the gamma law of Fay and Feuer (1997).

        As there, a bound on the side of the shocks allows for an `extra` one of the largest.
        """
        sizes = self.sizes.cpu().numpy()
        largest = sizes[np.abs(sizes).argmax()]
        total = sizes.sum() + extra * largest
        unit = (sizes @ sizes + extra * largest**2) / total
        totals = unit * rng.gamma(total / unit, size=(count, 1))
        return self.sample_shares(rows, count, rng) * self.sizes.new_tensor(totals)

    def sample_shares(self, rows: Tensor | slice, count: int, rng: np.random.Generator) -> Tensor:
        """`count × rows`: the shares under hypotheses that are drawn by their probabilities."""
        chosen = rng.choice(len(self.weights), count, p=self.weights.cpu().numpy())
        return self.shares[:, rows][chosen.tolist()]


def _shapes(x: Tensor, typical: Tensor | None, used: Tensor) -> Tensor:
    """`shapes × n`: ramps that rise along some score of the design."""
    count = min(SHAPES, max(MOST_CELLS // len(x), 64))
    coefficients, ramps = (torch.from_numpy(part).to(x) for part in _prior(x.shape[1], count))
    standing = torch.zeros_like(x[:, 0])
    if typical is not None:
        standing = typical.nan_to_num(0, 0, 0).argsort().argsort() / len(x)
    scores = coefficients @ torch.column_stack([x, x.square(), standing]).T
    low, high = scores[:, used].aminmax(dim=1, keepdim=True)
    along = ((scores - low) / (high - low)).nan_to_num(1, 1, 1)
    start, width, power, floor = ramps[..., None]
    return floor + ((along - start) / width).clamp(0, 1) ** power


@cache
def _prior(features: int, count: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The scores' coefficients `count × (2f + 1)`, and the ramps' parameters `4 × count`.

    A score is a slope, a distance from a point, or the rank of the typical value. Half of them
    heed a single feature, and half of the ramps span all the designs.
    """
    rng = np.random.default_rng(features)

    def half() -> NDArray[np.bool_]:
        return rng.random(count) < 0.5

    kind = rng.choice(3, size=(count, 1), p=[0.7, 0.2, 0.1])
    sign = rng.choice([-1, 1], size=(count, 1))
    relevance = rng.standard_cauchy((count, features))
    relevance *= half()[:, None] | (np.abs(relevance) == np.abs(relevance).max(1, keepdims=True))
    curvature = (kind == 1) * sign * np.abs(relevance)
    slope = (kind == 0) * relevance - 2 * curvature * rng.random((count, features))
    partial = half()
    start = partial * rng.uniform(0, 0.9, count)
    width = np.where(partial, rng.uniform(0.05, 1, count), 1)
    ramps = start, width, 1.0 + half(), half() * rng.uniform(0, 0.6, count) ** 2
    return np.hstack([slope, curvature, (kind == 2) * sign]), np.stack(ramps)
