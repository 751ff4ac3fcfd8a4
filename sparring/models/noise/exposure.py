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
EVEN, BY_RATE, BY_SIZE = 0.4, 0.4, 0.2
"""The prior probabilities that nothing depends on the design, that the rate does, and the size."""
SCATTER, SCATTER_FREEDOM = 0.3, 2
"""The prior's standard deviation of the log sizes, and how many shocks it is worth."""
EXTRAPOLATION = 2
"""No design is expected to have shocks of more than this multiple of the largest seen."""


@dataclass(frozen=True)
class Exposure:
    """The posterior of the expected shock at each row of a single run."""

    shares: Tensor
    """`hypotheses × n`: each row's expectation, as a share of all the shocks that were seen."""
    weights: Tensor
    """`hypotheses`: the posterior probabilities."""
    sizes: Tensor
    """`k`: the shocks that were seen, all of one sign."""
    scales: Tensor
    """`n`: the relative size of a shock at each row, as a posterior mean."""
    struck: Tensor
    """`n`: the rows that `sizes` are of."""

    @classmethod
    def fit(cls, x: Tensor, typical: Tensor, excess: Tensor) -> Self:
        """From features `n × f`, typical values `n`, and sizes `n`: 0 if calm, NaN if ignored."""
        used, struck = excess.isfinite(), excess.nan_to_num() != 0
        shapes = _shapes(x.double().nan_to_num(), typical, used)
        flat = torch.ones_like(shapes)
        rate, size = torch.cat([flat[:1], shapes, flat]), torch.cat([flat[:1], flat, shapes])
        rate = rate / rate[:, used].sum(1, keepdim=True)
        size = size.minimum(EXTRAPOLATION * size[:, struck].amax(1, keepdim=True))
        size = size / size[:, struck].mean(1, keepdim=True)

        logs = (excess[struck].abs() / size[:, struck]).log()
        misfit = SCATTER_FREEDOM * SCATTER**2 + (logs - logs.mean(1, keepdim=True)).square().sum(1)
        of_sizes = -(SCATTER_FREEDOM + logs.shape[1] - 1) / 2 * misfit.log()
        each = [BY_RATE / len(shapes)] * len(shapes) + [BY_SIZE / len(shapes)] * len(shapes)
        evidence = rate.new_tensor([EVEN, *each]).log() + rate[:, struck].log().sum(1) + of_sizes
        weights = evidence.where(evidence.isfinite(), -torch.inf).softmax(0)
        shares, scales = (rate * size).nan_to_num(0, 0, 0), weights @ size.nan_to_num(1, 1, 1)
        return cls(shares, weights, excess[struck], scales, struck)

    @property
    def mean(self) -> Tensor:
        """`n`."""
        return self.sizes.sum() * (self.weights @ self.shares)

    def draw(self, rng: np.random.Generator) -> Tensor:
        """`n`: the expectations under one hypothesis, drawn by its probability."""
        return self.sizes.sum() * self.shares[self._choose(rng, 1)[0]]

    def sample(
        self, row: int, count: int, rng: np.random.Generator, *, one_more: bool
    ) -> NDArray[np.float64]:
        """Draws of one row's expectation, with the gamma variation of Fay and Feuer (1997).

        As there, the end of an interval that faces the shocks allows for `one_more` of the largest.
        """
        sizes = self.sizes.cpu().numpy()
        if one_more:
            sizes = np.append(sizes, sizes[np.abs(sizes).argmax()])
        unit = (sizes @ sizes) / sizes.sum()
        shares = self.shares[:, row].cpu().numpy()[self._choose(rng, count)]
        return shares * unit * rng.gamma(sizes.sum() / unit, size=count)

    def _choose(self, rng: np.random.Generator, count: int) -> NDArray[np.int64]:
        return rng.choice(len(self.weights), count, p=self.weights.cpu().numpy())


def _shapes(x: Tensor, typical: Tensor, used: Tensor) -> Tensor:
    """`shapes × n`: ramps that rise along some score of the design."""
    count = min(SHAPES, max(MOST_CELLS // len(x), 64))
    coefficients, ramps = (torch.from_numpy(part).to(x) for part in _prior(x.shape[1], count))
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
