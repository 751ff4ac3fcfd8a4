"""How well each formula predicts rows that it was not fitted to, in the user's terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.models.gp.fit import FitSettings
from sparring.models.gp.priors import fit_informed, weights_of
from sparring.models.observations import Observations
from sparring.replicas.approximations.calibration import Calibration, calibrate
from sparring.replicas.approximations.formula import Formula
from sparring.replicas.em.validation import FOLDS, assign_folds
from sparring.study.space.cube import Space


@dataclass(frozen=True)
class FormulaScore:
    constants: dict[str, tuple[float, float]]
    """Each one's fitted value and standard error."""
    held_out: Tensor
    """`n` losses, NaN where the formula has no value."""
    error: float
    """The root of their mean squared error."""
    error_near_best: float
    """The same over the best third of the rows."""
    undefined: int
    """At how many successful rows it has no value."""
    weight: float
    """In the prior mean of the search's model."""


def cross_validate(
    formula: Formula, space: Space, data: Observations
) -> tuple[Calibration, Tensor]:
    """The fit to all rows; and `outputs × n`, each by a fit that left the row's fold out."""
    features, folds = space.features(data.x)[None], assign_folds(data.x)
    whole = calibrate(formula, features, data.y[None], data.internals[None])
    left_out = folds == torch.arange(FOLDS, device=folds.device)[:, None]
    losses = data.y.where(~left_out, torch.nan)
    internals = data.internals.where(~left_out[..., None], torch.nan)
    features = features.expand(FOLDS, -1, -1)
    predicted = calibrate(formula, features, losses, internals).outputs(features)[:, :, 0]
    return whole, predicted.take_along_dim(folds[None, None], dim=1)[:, 0]


def assess(formulas: Sequence[Formula], space: Space, data: Observations) -> list[FormulaScore]:
    """Errors are NaN where there are no rows to measure them on."""
    if not formulas:
        return []
    fits, predictions = zip(*(cross_validate(each, space, data) for each in formulas), strict=True)
    gp = fit_informed(fits, space.features(data.x)[None], data.y[None], FitSettings())
    succeeded = data.y.isfinite()
    best = data.y.argsort()[: -(-int(succeeded.sum()) // 3)]
    return [
        FormulaScore(
            constants=_constants(fit),
            held_out=held_out,
            error=float((held_out - data.y).square().nanmean().sqrt()),
            error_near_best=float((held_out - data.y)[best].square().nanmean().sqrt()),
            undefined=int((held_out.isnan() & succeeded).sum()),
            weight=weight,
        )
        for fit, (held_out, *_), weight in zip(
            fits, predictions, weights_of(gp, len(fits))[0].tolist(), strict=True
        )
    ]


def _constants(fit: Calibration) -> dict[str, tuple[float, float]]:
    places, errors = fit.parameters[0, :-2], fit.errors[0, :-2]
    low, value, high = fit.formula.constants(
        torch.stack([places - errors, places, places + errors])
    )
    pairs = zip(value.tolist(), ((high - low) / 2).tolist(), strict=True)
    named = zip(fit.formula.approximation.constants, pairs, strict=True)
    return {name: pair for name, pair in named if name in fit.formula.used}
