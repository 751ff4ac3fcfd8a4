"""Fit a formula's constants by robust least squares, with the guess as a prior.

Errors are measured on an arcsinh scale that starts at the best designs, so those count most. A
formula may have the right shape and the wrong level, so its loss also gets an offset and a gain,
which a heavy-tailed prior keeps at rest unless the data insist. The fit is Levenberg and
Marquardt's, and its uncertainty is Laplace's approximation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.quasirandom import SobolEngine

from sparring.models.gp.fit import usable
from sparring.models.gp.subset import choose_rows, take
from sparring.replicas.approximations.formula import Formula
from sparring.seeds import derive


@dataclass(frozen=True)
class CalibrationSettings:
    prior_sd: float = 0.25
    """Of a constant, as a share of its range."""
    adjustment_sd: float = 0.05
    """The scale of the Cauchy prior on the offset and the gain."""
    bend: float = 4.0
    """How many units of the arcsinh scale a poor design lies above the best."""
    focus: float = 1.0
    """A row's weight falls with its distance from the best, by this power."""
    most_rows: float = 20.0
    """A formula's errors are not independent, so all rows together weigh no more than this many."""
    freedom: float = 4.0
    """Of Student's t, which the errors are taken to follow."""
    rows: int = 512
    """The most rows to fit."""
    starts: int = 24
    steps: int = 6
    dampings: tuple[float, ...] = (0.0, 0.03, 0.3, 3.0)
    """Tried side by side at each step."""
    directions: int = 4
    """How many of the constants' uncertain directions are kept."""


SETTINGS = CalibrationSettings()
NUDGE = 1e-4
LOST = 10.0
"""The error, on the arcsinh scale, of a row at which the formula has no value."""


@dataclass(frozen=True)
class ErrorScale:
    """An arcsinh scale for each output and run, `outputs × runs × 1 × 1`."""

    origin: Tensor
    unit: Tensor

    @classmethod
    def of(cls, values: Tensor) -> Self:
        low, high = values.nanquantile(values.new_tensor([0.1, 0.8]), dim=-1, keepdim=True)
        unit = torch.where(high > low, high - low, low.abs()).nan_to_num()
        unit[0] /= SETTINGS.bend
        return cls(low.nan_to_num(), unit.where(unit > 0, 1))

    def levels(self, values: Tensor) -> Tensor:
        return ((values - self.origin) / self.unit).asinh()


@dataclass(frozen=True)
class Calibration:
    """A formula, fitted to each run of a batch. Its parameters: constants, offset and gain."""

    formula: Formula
    scale: ErrorScale
    parameters: Tensor
    """`runs × (k + 2)`."""
    errors: Tensor
    """Their standard errors."""
    deviations: Tensor
    """`runs × s × (k + 2)`: one standard deviation along the directions that matter most."""
    corrections: Tensor
    """`outputs × runs × n`: how each row's predictions would change if the fit had not seen it."""
    is_flexible: ClassVar[bool] = False

    @property
    def optimism(self) -> Tensor:
        """`runs × n`: the loss's."""
        return self.corrections[0]

    @property
    def constants(self) -> Tensor:
        """`runs × k`, in the user's units."""
        return self.formula.constants(self.parameters[:, :-2])

    def outputs(self, features: Tensor, parameters: Tensor | None = None) -> Tensor:
        """`outputs × runs × p × m`, at `runs × m × f` and `runs × p × (k + 2)`, or at the fit."""
        parameters = self.parameters[:, None] if parameters is None else parameters
        outputs = self.formula(features, parameters[..., :-2].clamp(0, 1))
        offset, gain = parameters[..., -2:, None].unbind(-2)
        origin, gap = self.scale.origin[0], SETTINGS.bend * self.scale.unit[0]
        outputs[0] = origin + gain.exp() * (outputs[0] - origin) + gap * offset.sinh()
        return outputs

    def variants(self, features: Tensor) -> Tensor:
        """`outputs × runs × (1 + s) × m`: at the fit, and then at each of its deviations."""
        steps = pad(self.deviations, (0, 0, 1, 0))
        return self.outputs(features, self.parameters[:, None] + steps)

    def __call__(self, features: Tensor) -> Tensor:
        """The loss's."""
        return self.variants(features)[0]

    def drawn(self, seeds: Sequence[int]) -> Self:
        """A single run's, drawn for each seed, so that no search knows the constants it meets."""
        [deviations] = self.deviations
        generators = (torch.Generator().manual_seed(derive(seed, "constants")) for seed in seeds)
        draws = torch.stack([torch.randn(len(deviations), generator=rng) for rng in generators])
        return replace(self, parameters=self.parameters + draws.to(deviations) @ deviations)


@torch.inference_mode()
def calibrate(formula: Formula, features: Tensor, losses: Tensor, internals: Tensor) -> Calibration:
    """Fit to `runs × n × f`, `runs × n` and all internals `runs × n × j`. NaN is ignored.

    With no rows, it is the guess and the prior's uncertainty.
    """
    values = torch.cat([losses[None], internals[..., formula.columns].movedim(-1, 0)]).double()
    features, losses = usable(features, losses)
    rows = choose_rows(features, losses, SETTINGS.rows)
    values = pad(values, (0, 1), value=torch.nan).take_along_dim(rows[None], dim=2)
    fit = _Fit(formula, take(features, rows), values[:, :, None]).result()
    nothing = values.new_zeros(len(values), *losses.shape)
    return replace(fit, corrections=nothing.scatter(2, rows.expand_as(values), fit.corrections))


class _Fit:
    """Errors are `outputs × runs × p × n`, for p sets of parameters."""

    def __init__(self, formula: Formula, features: Tensor, values: Tensor) -> None:
        scale, count = ErrorScale.of(values), len(formula.guess)
        self.features, self.levels = features, scale.levels(values)
        self.guess = torch.cat([formula.guess, formula.guess.new_zeros(2)])
        self.adjustment = torch.arange(count + 2, device=values.device) >= count
        weights = (self.levels[:1].relu().cosh() ** -SETTINGS.focus).where(values.isfinite(), 0)
        self.weights = weights.nan_to_num()
        self.weights *= (SETTINGS.most_rows / self.weights.sum(-1, keepdim=True)).clamp_max(1)
        start, nothing = self.guess.expand(len(features), -1), values.new_zeros(0)
        self.fit = Calibration(formula, scale, start, nothing, nothing, nothing)

    def result(self) -> Calibration:
        parameters = self._best(self._starts())
        for _ in range(SETTINGS.steps):
            jacobian, errors, precision = self._linearised(parameters)
            hessian, prior = self._hessian(jacobian, precision, parameters)
            gradient = (jacobian * precision * errors).sum((0, 3)) + prior * (
                parameters - self.guess
            )
            parameters = self._best(self._steps(parameters, hessian, gradient))
        return self._with_uncertainty(parameters)

    def _starts(self) -> Tensor:
        """The guess and points around it, each also with the offset that would centre it."""
        draws = SobolEngine(len(self.guess), scramble=True, seed=0).draw(SETTINGS.starts)
        steps = 2 * SETTINGS.prior_sd * (2 * draws.to(self.guess) - 1) * ~self.adjustment
        steps[0] = 0
        starts = self._bounded(self.guess + steps).expand(len(self.features), -1, -1)
        scale = self.fit.scale
        misses = (
            self.levels[0].sinh() - scale.levels(self.fit.outputs(self.features, starts))[0].sinh()
        )
        typical = misses.masked_fill(~(self.levels[0] < 1), torch.nan).nanmedian(-1).values
        centred = starts.clone()
        centred[..., -2] = (typical.nan_to_num() / SETTINGS.bend).asinh()
        return torch.cat([starts, centred], dim=1)

    def _errors(self, parameters: Tensor) -> Tensor:
        predicted = self.fit.scale.levels(self.fit.outputs(self.features, parameters))
        return (predicted - self.levels).nan_to_num(LOST, LOST, -LOST).clamp(-LOST, LOST)

    def _variance(self, errors: Tensor) -> Tensor:
        """Of each output's errors, `outputs × runs × p × 1`. One wild error moves it little."""
        total = self.weights.sum(-1, keepdim=True).clamp_min(1e-9)
        typical = (self.weights * errors.abs()).sum(-1, keepdim=True) / total
        # While the rows are few, a formula can meet them all by chance.
        return 1.5 * typical.square() + 1e-12 + (-total).exp()

    def _best(self, candidates: Tensor) -> Tensor:
        """Each run's most probable parameters, with the size of the errors profiled out."""
        misfit = self.weights.sum(-1) * self._variance(self._errors(candidates))[..., 0].log()
        distance = candidates - self.guess
        normal = (distance / SETTINGS.prior_sd).square()
        cauchy = 2 * (distance / SETTINGS.adjustment_sd).square().log1p()
        cost = misfit.sum(0) + cauchy.where(self.adjustment, normal).sum(-1)
        best = cost.nan_to_num(torch.inf).argmin(1)
        return candidates[torch.arange(len(best), device=best.device), best]

    def _linearised(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Jacobian by differences, whose p are the parameters; the errors; their precisions."""
        nudges = NUDGE * (1 - 2 * (parameters > 0.5).double())
        around = torch.cat([parameters[:, None], parameters[:, None] + nudges.diag_embed()], dim=1)
        errors, moved = self._errors(around).tensor_split([1], dim=2)
        jacobian = (moved - errors) / nudges[..., None]
        jacobian = jacobian.where((moved.abs() < LOST) & (errors.abs() < LOST), 0)
        freedom = SETTINGS.freedom
        scatter = (freedom * self._variance(errors) + errors.square()) / (freedom + 1)
        return jacobian, errors, self.weights / scatter

    def _hessian(
        self, jacobian: Tensor, precision: Tensor, parameters: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Gauss and Newton's `runs × (k + 2) × (k + 2)`, and the prior's part of its diagonal."""
        cauchy = 2 / (SETTINGS.adjustment_sd**2 + parameters.square())
        prior = cauchy.where(self.adjustment, SETTINGS.prior_sd**-2)
        hessian = ((jacobian * precision) @ jacobian.mT).sum(0)
        return hessian + (prior + 1e-12 * hessian.diagonal(0, 1, 2)).diag_embed(), prior

    def _steps(self, parameters: Tensor, hessian: Tensor, gradient: Tensor) -> Tensor:
        """No step, and one for each damping. A constant that presses on its bound stays there."""
        free = self._bounded(parameters - 1e-9 * gradient.sign()) != parameters
        diagonal = hessian.diagonal(0, 1, 2).diag_embed()
        hessian = hessian.where(free[:, None] & free[..., None], diagonal)
        dampings = hessian.new_tensor(SETTINGS.dampings)[:, None, None]
        damped = hessian[:, None] + dampings * diagonal[:, None]
        steps = torch.linalg.solve_ex(damped, (gradient * free)[:, None, :, None]).result[..., 0]
        steps = torch.cat([0 * steps[:, :1], steps, steps[:, :1] / 3], dim=1).nan_to_num()
        return self._bounded(parameters[:, None] - steps)

    def _bounded(self, parameters: Tensor) -> Tensor:
        return parameters.clamp(-30, 30).where(self.adjustment, parameters.clamp(0, 1))

    def _with_uncertainty(self, parameters: Tensor) -> Calibration:
        jacobian, errors, precision = self._linearised(parameters)
        hessian, _ = self._hessian(jacobian, precision, parameters)
        factor = torch.linalg.cholesky_ex(hessian).L
        identity = torch.ones_like(parameters).diag_embed()
        root = torch.linalg.solve_triangular(factor, identity, upper=False).nan_to_num(0, 0, 0)
        effects = root @ jacobian

        # Leaving a row out raises its error by its leverage (Allen's PRESS).
        leverage = (effects.square().sum(2, keepdim=True) * precision).clamp(0, 0.8)
        seen, scale = self.levels + errors, self.fit.scale
        unseen = self.levels + errors / (1 - leverage)
        corrections = (scale.unit * (unseen.sinh() - seen.sinh()))[:, :, 0].nan_to_num(0, 0, 0)

        # A shift of all rows alike is of no interest, since it moves no optimum.
        centred = (effects[0] - effects[0].mean(-1, keepdim=True)).clamp(-LOST, LOST)
        directions = torch.linalg.eigh(centred @ centred.mT).eigenvectors.mT
        deviations = directions[:, -SETTINGS.directions :] @ root
        return Calibration(
            self.fit.formula, scale, parameters, root.norm(dim=1), deviations, corrections
        )
