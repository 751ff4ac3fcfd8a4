"""Fit a Gaussian process to each run of a batch, by MAP estimation. A fit never raises."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sparring.models.gp.kernel import HYPERPRIOR, Hyperprior, Kernel
from sparring.models.gp.posterior import Posterior
from sparring.models.gp.rprop import ascend
from sparring.models.gp.scaling import Scaling, standardise
from sparring.models.gp.subset import choose_rows, take


@dataclass(frozen=True)
class FitSettings:
    """How much a fit may cost. The defaults are for a single fit, and `QUICK` is for a race."""

    rows: int = 512
    """The most rows to condition on."""
    tuning_rows: int = 256
    """The most rows to tune the hyperparameters on."""
    steps: int = 35
    """Gradient steps from each start."""
    starts: tuple[float, ...] = (1e-3, 0.8)
    """The shares of noise to start from: data can often be read as rough or as noisy."""
    warm_steps: int = 0
    """Gradient steps from the last fit, in place of those. With 0, a fit is of the data alone."""
    growth: float = 0.1
    """The share of new rows at which a search fits again."""
    hyperprior: Hyperprior = HYPERPRIOR

    def next_fit(self, rows: int) -> int:
        """The number of rows at the fit after one to so many."""
        return rows + max(round(self.growth * min(rows, self.rows)), 1)


REPEATED = FitSettings(steps=24)
"""For the model of a real run, which is fitted dozens of times."""
QUICK = FitSettings(rows=128, tuning_rows=128, steps=15, starts=(0.3,), warm_steps=6, growth=0.2)


@dataclass(frozen=True)
class GP:
    """A fitted Gaussian process, which answers in the units and dtype of its values."""

    posterior: Posterior
    """Of the standardised values, given the chosen `rows`."""
    scaling: Scaling
    x: Tensor
    """`runs × n × f`: every row, chosen or not."""
    rows: Tensor
    """`runs × k`: the rows that it conditions on."""
    dtype: torch.dtype

    @property
    def noise(self) -> Tensor:
        """`runs`: the standard deviation of an observation about the function."""
        return (self.posterior.kernel.noise.sqrt() * self.scaling.spread[:, 0]).to(self.dtype)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The function's mean and variance (without the noise), `runs × m`, at `runs × m × f`."""
        return self._restore(*self.posterior.predict(x))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """As `predict`, `runs × n`, at each row without the help of that row's own value."""
        mean, variance = self.posterior.predict(self.x)
        unused = self.posterior.y.isnan()
        for whole, held_out in zip((mean, variance), self.posterior.leave_one_out(), strict=True):
            whole.scatter_(1, self.rows, torch.where(unused, whole.gather(1, self.rows), held_out))
        return self._restore(mean, variance)

    def warped(self) -> "GP":
        """The same process, answering in float64 on the scale that `scaling` leads to."""
        zero = torch.zeros_like(self.scaling.centre)
        return replace(self, scaling=Scaling(zero, zero + 1), dtype=torch.float64)

    def extended(self, x: Tensor, y: Tensor) -> "GP | None":
        """Given more rows, at the same hyperparameters and scale; None if one lies far below all.

        A value far above all the others may be a shock, so it is clamped until the next fit.
        """
        values = self.scaling.apply(y).to(x.dtype)
        low, high = self.posterior.y.nan_to_num().aminmax(dim=1, keepdim=True)
        if (values < 2 * low - high).any():
            return None
        values = values.clamp_max(high + 1)
        rows = self.x.shape[1] + torch.arange(y.shape[1], device=y.device).expand_as(y)
        return replace(
            self,
            posterior=self.posterior.extended(x, values),
            x=torch.cat([self.x, x], dim=1),
            rows=torch.cat([self.rows, rows], dim=1),
        )

    def _restore(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.scaling.restore(mean, variance)
        return mean.to(self.dtype), variance.to(self.dtype)


def fit_gp(
    x: Tensor, y: Tensor, settings: FitSettings | None = None, start: Kernel | None = None
) -> GP:
    """Fit features `runs × n × f` to values `runs × n`, where NaN marks a row to ignore.

    The hyperparameters are the most probable ones that are found, from `start` if given.
    """
    settings = settings or FitSettings()
    x, values = usable(x, y)
    rows = choose_rows(x, values, settings.rows)
    scaling, values = standardise(values.gather(1, rows))
    chosen, values = take(x, rows), values.to(x.dtype)
    kernel = tune(chosen, values, settings, start)
    return GP(Posterior.of(kernel, chosen, values), scaling, x, rows, y.dtype)


def usable(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """At least one row, all with finite features. A row that was not finite has the value NaN."""
    if y.shape[1] == 0:
        x, y = pad(x, (0, 0, 0, 1)), pad(y, (0, 1), value=torch.nan)
    return x.nan_to_num(0, 0, 0), y.masked_fill(~(y + x.sum(-1)).isfinite(), torch.nan)


def tune(
    x: Tensor, y: Tensor, settings: FitSettings, start: Kernel | None, kind: type[Kernel] = Kernel
) -> Kernel:
    """Climb the evidence from every start in one batch, and keep each run's best."""
    runs, prior = len(y), settings.hyperprior
    starts = [start] if start else [kind.typical(x, noise, prior) for noise in settings.starts]
    rows = choose_rows(x, y, settings.tuning_rows)
    x, y = take(x, rows).repeat(len(starts), 1, 1), y.gather(1, rows).repeat(len(starts), 1)
    kernel = kind(torch.cat([kernel.logs for kernel in starts]), hyperprior=prior)
    kernel = tuned(kernel, lambda each: Posterior.of(each, x, y), settings.steps, warm=bool(start))
    if len(starts) == 1:
        return kernel
    evidence = Posterior.of(kernel, x, y).log_evidence().nan_to_num(-torch.inf)
    winner = evidence.view(-1, runs).argmax(0)
    return replace(kernel, logs=kernel.logs[winner * runs + torch.arange(runs, device=x.device)])


def tuned(kernel: Kernel, fit: Callable[[Kernel], Posterior], steps: int, warm: bool) -> Kernel:
    """Climb the evidence of `fit` from a kernel, in shorter steps if the start is `warm`."""
    with torch.inference_mode():  # The gradient is derived by hand, so none is recorded.
        logs = ascend(
            gradient=lambda logs: fit(replace(kernel, logs=logs)).evidence_gradient(),
            start=kernel.logs,
            project=lambda logs: replace(kernel, logs=logs).bounded().logs,
            steps=steps,
            first_step=0.15 if warm else 0.4,
        )
    return replace(kernel, logs=logs.clone())
