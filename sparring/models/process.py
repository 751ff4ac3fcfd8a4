"""The posterior of one goal's mean, as a function of a design's features.

It is Gaussian in levels: values after a monotone warp, standardised. Features are `runs × m × f`,
and what is said of them is `runs × m`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from sparring.models.gp.scaling import Scaling
from sparring.models.observations import Column

Moments = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""From features to their means, their variances, and their covariances `runs × m × p`."""

QUADRATURE = (-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6)
"""The nodes and weights of Gauss and Hermite's rule of three points."""


def gain_of(variance: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
    """The Kalman gains `runs × m × (p + 1)`, for each standard deviation of a result."""
    return torch.cat([covariance, variance[..., None]], 2) / (variance + noise).sqrt()[..., None]


class Process(ABC):
    """Every acquisition, answer and effect reads a goal through this interface."""

    @property
    @abstractmethod
    def scaling(self) -> Scaling:
        """From the goal's values to levels, and back."""

    @property
    @abstractmethod
    def noise(self) -> Tensor:
        """`runs × 1`: the variance of one result about its mean level."""

    @property
    @abstractmethod
    def informed(self) -> Tensor:
        """`runs × 1`: whether it rests on knowledge that holds far from the data too."""

    @abstractmethod
    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the level, without the noise."""

    @abstractmethod
    def against(self, points: Tensor) -> Moments:
        """As `predict`, with the covariances to some fixed points, `runs × p × f`."""

    @abstractmethod
    def joint(self, x: Tensor) -> MultivariateNormal:
        """The distribution of a single run's levels at `… × q × f`, by GPyTorch."""

    @abstractmethod
    def extended(self, rows: Column) -> Self | None:
        """Given more rows, at the same hyperparameters; or None if they call for a new fit."""

    @abstractmethod
    def believing(self, x: Tensor, where: Tensor) -> Self:
        """As if the mean had been observed at the features for which `where` is true.

        The mean stays and the variance shrinks: the kriging believer (Ginsbourger et al., 2010).
        """

    def mean(self, x: Tensor) -> Tensor:
        """The first part of `predict`."""
        return self.predict(x)[0]

    def updates(self, points: Tensor) -> Moments:
        """As `against`, but with what a result would teach in place of the covariances.

        That is how far one that lay a standard deviation above its prediction would move the
        means at the points, and last at its own features: `runs × m × (p + 1)`.
        """
        moments = self.against(points)

        def moves(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            mean, variance, covariance = moments(x)
            return mean, variance, gain_of(variance, covariance, self.noise)

        return moves

    def expected(self, levels: Tensor) -> Tensor:
        """The goal's mean at these levels. Undoing the warp alone would give its median."""
        sd, restore = self.noise.sqrt(), self.scaling.restore
        terms = [weight * restore(levels + node * sd, sd)[0] for node, weight in QUADRATURE]
        return torch.stack(terms).sum(0)

    def margin(self, levels: Tensor, variance: Tensor) -> Tensor:
        """By how many standard errors the goal's mean lies below 0."""
        skew = self.expected(levels) - self.scaling.restore(levels, variance)[0]
        return (self.scaling.apply(-skew) - levels) / variance.sqrt()
