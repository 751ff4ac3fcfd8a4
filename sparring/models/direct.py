"""A goal modelled by one Gaussian process from the design, with priors in its mean."""

from dataclasses import dataclass, replace
from typing import Self

from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from sparring.models.gp.exact import exact_gp
from sparring.models.gp.fit import GP
from sparring.models.gp.priors import weights_of
from sparring.models.gp.scaling import Scaling
from sparring.models.observations import Column
from sparring.models.process import Moments, Process


@dataclass(frozen=True)
class DirectProcess(Process):
    gp: GP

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
        gp = self.gp.extended(rows.x, rows.y)
        return replace(self, gp=gp) if gp else None

    def believing(self, x: Tensor, where: Tensor) -> Self:
        return replace(self, gp=replace(self.gp, posterior=self.gp.posterior.believing(x, where)))
