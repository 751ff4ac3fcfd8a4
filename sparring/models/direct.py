"""A goal modelled by one Gaussian process from the design, with priors in its mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from sparring.models.gp.exact import exact_gp
from sparring.models.gp.fit import GP, FitSettings
from sparring.models.gp.kernel import Kernel
from sparring.models.gp.priors import Predictor, fit_informed, weights_of
from sparring.models.gp.scaling import Scaling
from sparring.models.noise.shocks import Shocks
from sparring.models.observations import Column
from sparring.models.process import Moments, Process


@dataclass(frozen=True)
class DirectProcess(Process):
    gp: GP
    added: Tensor
    """`runs × n`: what rare shocks add to the mean at each row that it was fitted to."""

    @classmethod
    def fit(
        cls,
        rows: Column,
        priors: Sequence[Predictor],
        shocks: Sequence[Shocks],
        settings: FitSettings,
        start: Kernel | None = None,
        *,
        optimistic: bool = False,
    ) -> Self:
        """Each run's `shocks` are taken out, and their expectation is added to every row.

        An `optimistic` fit adds a favourable posterior draw of it, which leads a search to test it.
        """
        y, added = rows.y, torch.zeros_like(rows.y)
        if any(each.hopes for each in shocks):
            rng = np.random.default_rng(y.shape[1])
            added = torch.stack(
                [each.hoped(rng) if optimistic else each.expected for each in shocks]
            )
            y = torch.stack([each.calm for each in shocks]) + added
        return cls(fit_informed(priors, rows.x, y, settings, start), added)

    @property
    def scaling(self) -> Scaling:
        return self.gp.scaling

    @property
    def noise(self) -> Tensor:
        return self.gp.posterior.kernel.noise[:, None]

    @property
    def informed(self) -> Tensor:
        return weights_of(self.gp, 1).any(1, keepdim=True)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.gp.posterior.predict(x)

    def mean(self, x: Tensor) -> Tensor:
        return self.gp.posterior.mean(x)

    def against(self, points: Tensor) -> Moments:
        return self.gp.posterior.against(points)

    def joint(self, x: Tensor) -> MultivariateNormal:
        return exact_gp(self.gp.posterior)(x)

    def extended(self, rows: Column) -> Self | None:
        """A new row gets its neighbour's share of the shocks."""
        y = rows.y
        if self.added.any():
            nearest = torch.cdist(rows.x, self.gp.x[:, : self.added.shape[1]]).argmin(2)
            y = y + self.added.gather(1, nearest)
        gp = self.gp.extended(rows.x, y)
        return gp and replace(self, gp=gp)

    def believing(self, x: Tensor, where: Tensor) -> Self:
        return replace(self, gp=replace(self.gp, posterior=self.gp.posterior.believing(x, where)))
