"""A Gaussian process whose prior mean is a weighted sum of fitted formulas.

It learns what they miss from the residuals (Kennedy and O'Hagan, 2001). The weights are those that
best predict each row when it is left out of both fits, and they stand only if the evidence
favours them over a process with no formula.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity, normalize, pad
from torch.utils.weak import WeakIdKeyDictionary

from sparring.models.gp.fit import GP, QUICK, FitSettings, tune
from sparring.models.gp.kernel import Kernel
from sparring.models.gp.posterior import Posterior
from sparring.models.gp.scaling import Scaling
from sparring.models.gp.trend import TrendKernel
from sparring.models.gp.warping import fit_warped


@dataclass(frozen=True)
class StackingSettings:
    focus: float = 0.5
    """A row counts e to this power less for each standard deviation by which it is worse."""
    prior: float = 2.0
    """The precision of the belief that the weights add up to 1."""
    most_weight: float = 1.2
    least_weight: float = 0.05
    least_lead: float = 2.0
    """In nats: by how much the evidence must favour the formulas, from 20 rows on."""
    weight_sd: float = 0.15
    """The uncertainty of a weight, as a share of itself."""
    sweeps: int = 25


SETTINGS = StackingSettings()


class Predictor(Protocol):
    is_flexible: ClassVar[bool]
    """Whether it has learnt its whole shape from the rows. The evidence would not charge it for
    that, as it does the process, so it must lower the process's leave-one-out errors too."""

    @property
    def optimism(self) -> Tensor:
        """`runs × n`, for the first rows: how a prediction changes when its row is left out."""

    def __call__(self, x: Tensor, /) -> Tensor:
        """`runs × (1 + s) × m` at `runs × m × f`: values, and then their one-sigma variants."""


@dataclass(frozen=True)
class InformedKernel(TrendKernel):
    prior: Callable[[Tensor], Tensor]
    """From `runs × n × f` to `runs × (1 + t) × n`: the mean, and terms whose weights are normal."""
    weights: Tensor
    """`runs × predictors`."""

    def mean(self, x: Tensor) -> Tensor:
        """A run in which no predictor has a weight keeps its bowl."""
        return self._prior(x)[:, 0] + super().mean(x) * ~self.weights.any(1, keepdim=True)

    def _expand(self, x: Tensor) -> Tensor:
        return torch.cat([super()._expand(x), self._prior(x)[:, 1:]], dim=1)

    @cached_property
    def _priors(self) -> WeakIdKeyDictionary:
        return WeakIdKeyDictionary()

    def _prior(self, x: Tensor) -> Tensor:
        if x not in self._priors:
            self._priors[x] = self.prior(x).to(x.dtype)
        return self._priors[x]


def fit_informed(
    predictors: Sequence[Predictor],
    x: Tensor,
    y: Tensor,
    settings: FitSettings,
    start: Kernel | None = None,
) -> GP:
    """As `fit_warped`, which it is when no predictor earns a weight."""
    own = start if isinstance(start, InformedKernel) else None  # It is that of the residuals.
    quick = replace(settings, steps=QUICK.steps, starts=QUICK.starts)
    plain = fit_warped(x, y, quick) if own else fit_warped(x, y, settings, start)
    flat = replace(settings if own else quick, hyperprior=replace(settings.hyperprior, bowl=0))
    return (_inform(plain, predictors, flat, own) if predictors else None) or plain


def weights_of(gp: GP, count: int) -> Tensor:
    """`runs × count`: those of the predictors that it was given."""
    kernel = gp.posterior.kernel
    return (
        kernel.weights if isinstance(kernel, InformedKernel) else gp.x.new_zeros(len(gp.x), count)
    )


def _inform(
    plain: GP, predictors: Sequence[Predictor], settings: FitSettings, start: Kernel | None
) -> GP | None:
    """The process on `plain`'s rows and scale; None if no predictor earns a weight in any run."""
    x, y, levels = plain.posterior.x, plain.posterior.y, _Levels.of(plain)
    optimisms = [each.optimism for each in predictors]
    optimisms = [
        pad(o, (0, plain.x.shape[1] - o.shape[1])).gather(1, plain.rows) for o in optimisms
    ]
    seen = torch.stack([each(x)[:, 0] for each in predictors], dim=1)
    held_out = levels(seen + torch.stack(optimisms, dim=1)).nan_to_num()
    columns, rows = torch.cat([y[:, None].nan_to_num(), held_out], dim=1), y.isfinite()

    def residuals(weights: Tensor) -> Tensor:
        return y - (weights[:, None] @ held_out)[:, 0]

    count = rows.sum(1, keepdim=True)
    least_lead = (count / 10).clamp_max(SETTINGS.least_lead)
    idle = _leads(columns, plain.posterior.whitener.double()) <= least_lead
    columns[:, 1:] *= ~(idle & idle.new_tensor([p.is_flexible for p in predictors]))[..., None]
    # Weights depend on the residuals' kernel and it on them, so the first take it for white noise.
    weights = _stacked(columns, rows.double().diag_embed())
    if not weights.any():
        return None
    spread = Scaling.of(residuals(weights)).spread.clamp_min(1e-3)
    tuned = tune(x, (residuals(weights) / spread).to(x.dtype), settings, start, TrendKernel)
    rest = Posterior.of(tuned, x, y)
    weights = _stacked(columns, rest.whitener.double())
    evidence = rest.given((residuals(weights) / spread).to(x.dtype)).log_evidence()
    lead = (evidence - plain.posterior.log_evidence())[:, None] - count * spread.log()
    earned = lead > least_lead
    if not (weights * earned).any():
        return None

    prior, spread = _Prior(predictors, weights * earned, levels), spread.where(earned, 1)
    logs = tuned.logs.where(earned, plain.posterior.kernel.logs)
    kernel = InformedKernel(
        logs,
        lambda x: prior(x) / spread[..., None],
        prior.weights,
        hyperprior=plain.posterior.kernel.hyperprior,
    )
    scaling = replace(plain.scaling, spread=plain.scaling.spread * spread)
    posterior = Posterior.of(kernel, x, (y / spread).to(x.dtype))
    return replace(plain, posterior=posterior, scaling=scaling)


@dataclass(frozen=True)
class _Levels:
    """Predictions on a process's scale, held near the range of its data."""

    scaling: Scaling
    low: Tensor
    """`runs × 1 × 1`."""
    high: Tensor

    @classmethod
    def of(cls, gp: GP) -> Self:
        low, high = gp.posterior.y.nan_to_num()[:, None].aminmax(dim=2, keepdim=True)
        return cls(gp.scaling, low, high)

    def __call__(self, values: Tensor) -> Tensor:
        z = self.scaling.apply(values.flatten(1)).view_as(values).clamp(-1e6, 1e6)
        above, below = (z - self.high).relu(), (self.low - z).relu()
        return z.clamp(self.low, self.high) + above.tanh() - below.log1p()


@dataclass(frozen=True)
class _Prior:
    predictors: Sequence[Predictor]
    weights: Tensor
    levels: _Levels

    def __call__(self, x: Tensor) -> Tensor:
        """The mean; then terms for the uncertainty of each weight, the constants and any gaps."""
        means, terms = [], []
        for predictor, weight in zip(self.predictors, self.weights.T[..., None, None], strict=True):
            if weight.any():
                fitted, variants = self.levels(predictor(x)).tensor_split([1], dim=1)
                means.append(weight * fitted.nan_to_num())
                gaps, moves = weight * fitted.isnan(), weight * (variants - fitted).nan_to_num()
                terms += [SETTINGS.weight_sd * means[-1], moves, gaps]
        return torch.cat([torch.stack(means).sum(0), *terms], dim=1)


def _leads(columns: Tensor, whitener: Tensor) -> Tensor:
    """`runs × j`: by how many nats each predictor lowers a process's leave-one-out errors."""
    errors = _left_out_errors(whitener, columns)
    explained = cosine_similarity(errors[:, :1], errors[:, 1:], dim=2).relu()
    return (
        -whitener.any(1).sum(1, keepdim=True) / 2 * (1 - explained.square()).clamp_min(1e-12).log()
    )


def _stacked(columns: Tensor, whitener: Tensor) -> Tensor:
    """Weights `runs × j`, by non-negative least squares on a process's leave-one-out errors.

    Those errors are linear in the values, so the `columns` (`runs × (1 + j) × n`: the values, and
    then each predictor's held-out predictions) can be weighed by their own.
    """
    y, predictions, used = columns[:, 0], columns[:, 1:], whitener.any(1)
    errors = _left_out_errors(whitener, columns) * (-SETTINGS.focus * y / 2).exp()[:, None]
    products = errors @ errors.mT
    gram, pull = products[:, 1:, 1:], products[:, 1:, 0]
    left = products[:, :1, 0] - (pull.relu().square() / gram.diagonal(0, 1, 2)).nan_to_num()
    variance = left.amin(1, keepdim=True).clamp_min(1e-9) / (
        used.sum(1, keepdim=True) - 2
    ).clamp_min(1)
    gram, pull = gram / variance[..., None], pull / variance

    # The prior is that the weights of those that rise with the values are equal, and add up to 1.
    helps = (predictions * y[:, None]).sum(2) > 1e-6
    curvature = gram + SETTINGS.prior + torch.ones_like(pull).diag_embed()
    aim = pull + SETTINGS.prior + 1 / helps.sum(1, keepdim=True).clamp_min(1)
    weights = torch.zeros_like(pull)
    for j in [*range(pull.shape[1])] * SETTINGS.sweeps:
        slope = aim[:, j] - (curvature[:, j] * weights).sum(1)
        weights[:, j] = (weights[:, j] + slope / curvature[:, j, j]).relu() * helps[:, j]
    weights = weights * (SETTINGS.most_weight / weights.sum(1, keepdim=True)).clamp_max(1)
    return weights.where(weights > SETTINGS.least_weight, 0)


def _left_out_errors(whitener: Tensor, values: Tensor) -> Tensor:
    """In standard deviations, for values `runs × k × n` with an unknown level (Dubrule, 1983)."""
    ones = normalize(whitener.sum(2, keepdim=True))
    whitener = whitener - ones @ (ones.mT @ whitener)
    precision = whitener.mT @ whitener
    return values @ precision / precision.diagonal(0, 1, 2)[:, None].clamp_min(1e-12).sqrt()
