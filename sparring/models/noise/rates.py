"""A goal that counts events, so that its mean is a rate: a Gaussian process behind a link.

Each result is replaced by a Gaussian site, which the usual solver takes for a row with a noise of
its own. The sites and the posterior are improved in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from sparring.models.gp.exact import exact_gp
from sparring.models.gp.fit import QUICK, FitSettings, tuned, usable
from sparring.models.gp.kernel import Kernel
from sparring.models.gp.posterior import Posterior
from sparring.models.gp.priors import InformedKernel, Predictor
from sparring.models.gp.scaling import Scaling
from sparring.models.gp.subset import choose_rows, take
from sparring.models.gp.trend import TrendKernel
from sparring.models.noise.links import Link
from sparring.models.observations import Column
from sparring.models.process import Moments, Process

LENGTHSCALE, FADING, SIGNAL_SD = 0.8, 6.0, 1.5
"""Its hyperprior is smoother than the usual: a result tells too little to show any detail."""
SWEEPS, DAMPING = 8, 0.6
INFLATION = 1.7
"""The factor on the variance behind a chance. So few events leave the hyperparameters uncertain."""


@dataclass(frozen=True)
class RateProcess(Process):
    posterior: Posterior
    """Given the sites."""
    link: Link
    events: Tensor
    """`runs × n`, NaN where there is no result."""
    precisions: Tensor
    """`runs × n`: those of the sites."""

    @classmethod
    def fit(
        cls, rows: Column, link: Link, priors: Sequence[Predictor], settings: FitSettings
    ) -> Self:
        """Each step of the climb of the evidence also improves the sites once."""
        x, y = usable(rows.x, rows.y)
        chosen = choose_rows(x, 0 * y, settings.rows)  # Choosing low values would bias the rate.
        x, events = take(x, chosen), link.events(y.gather(1, chosen)).to(x)
        prior = replace(
            settings.hyperprior, lengthscale=LENGTHSCALE, fading=FADING, signal_sd=SIGNAL_SD
        )
        kernel: Kernel = TrendKernel.typical(x, prior=prior)
        priors = [each for each in priors if not each.is_flexible]  # It would count rows twice.
        kernel = _informed(kernel, priors, link) if priors else kernel
        posterior = Posterior.of(kernel, x, link.start(events))
        process = cls(posterior, link, events, torch.ones_like(events))._improved(kernel, SWEEPS)

        def sites_under(kernel: Kernel) -> Posterior:
            nonlocal process
            return (process := process._improved(kernel, 1)).posterior

        kernel = tuned(kernel, sites_under, QUICK.steps, warm=True)
        logs = torch.cat([kernel.logs[:, :-1], link.noise(events).log()], dim=1)
        return process._improved(replace(kernel, logs=logs), SWEEPS)

    @property
    def scaling(self) -> Scaling:
        return self.link

    @property
    def noise(self) -> Tensor:
        return self.posterior.kernel.noise[:, None]

    @property
    def informed(self) -> Tensor:
        return torch.zeros_like(self.noise, dtype=torch.bool)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior.predict(x)

    def against(self, points: Tensor) -> Moments:
        return self.posterior.against(points)

    def joint(self, x: Tensor) -> MultivariateNormal:
        believed = self.noise.expand(-1, self.posterior.y.shape[1] - self.events.shape[1])
        return exact_gp(self.posterior, torch.cat([1 / self.precisions, believed], dim=1))(x)

    def expected(self, levels: Tensor) -> Tensor:
        return self.link.restore(levels, 0 * levels)[0]

    def margin(self, levels: Tensor, variance: Tensor) -> Tensor:
        return super().margin(levels, INFLATION * variance)

    def extended(self, rows: Column) -> Self | None:
        x, y = usable(rows.x, rows.y)
        if not self.link.holds(y).all() or ((events := self.link.events(y).to(x)) < 0).any():
            return None
        longer = type(self)(
            self.posterior.extended(x, self.link.start(events)),
            self.link,
            torch.cat([self.events, events], dim=1),
            torch.cat([self.precisions, torch.ones_like(events)], dim=1),
        )
        return longer._improved(self.posterior.kernel, SWEEPS)

    def believing(self, x: Tensor, where: Tensor) -> Self:
        return replace(self, posterior=self.posterior.believing(x, where))

    def _improved(self, kernel: Kernel, sweeps: int) -> Self:
        """With all the sites moved together, part of the way to what the link proposes."""
        x, levels, precisions = self.posterior.x, self.posterior.y, self.precisions
        for _ in range(sweeps):
            moments = Posterior.of(kernel, x, levels, 1 / precisions).predict(x)
            proposed, weights = self.link.sites(self.events, levels, precisions, *moments)
            shifts = (precisions * levels).lerp(weights * proposed, DAMPING)
            precisions = precisions.lerp(weights, DAMPING)
            levels = shifts / precisions
        posterior = Posterior.of(kernel, x, levels, 1 / precisions)
        return replace(self, posterior=posterior, precisions=precisions)


def _informed(kernel: Kernel, priors: Sequence[Predictor], link: Link) -> Kernel:
    """Each prior's level is a term whose weight is normal, and as likely to be 1 as 0."""
    weights = kernel.logs.new_full((len(kernel.logs), len(priors)), 0.5 / len(priors))

    def terms(x: Tensor) -> Tensor:
        levels = torch.stack([link.apply(each(x)[:, 0]) for each in priors], dim=1)
        levels = weights[..., None] * levels.nan_to_num().clamp(-3, 3)
        return torch.cat([levels.sum(1, keepdim=True), levels], dim=1)

    return InformedKernel(kernel.logs, terms, weights, hyperprior=kernel.hyperprior)
