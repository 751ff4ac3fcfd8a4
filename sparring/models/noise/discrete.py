"""Recognise the goals that Gaussian noise does not describe: constants, rates, counts and tests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sparring.models.direct import DirectProcess
from sparring.models.gp.fit import FitSettings
from sparring.models.gp.priors import Predictor
from sparring.models.gp.scaling import Scaling
from sparring.models.gp.warping import fit_warped
from sparring.models.noise.links import Link, Log, Probit
from sparring.models.noise.rates import RateProcess
from sparring.models.noise.repeats import Repeats
from sparring.models.noise.shocks import PERSISTENT
from sparring.models.observations import Column
from sparring.models.process import Process
from sparring.study.goals import Goal

CONSTANT_ROWS, RATE_ROWS = 3, 8
"""Fewer rows may have so few values by chance."""
SMALL_COUNT = 5
"""Counts whose median is above this are near enough to Gaussian."""
SHARP = 0.03
"""The softness of an outcome that passes or fails by its design alone."""


@dataclass(frozen=True)
class Flat(Scaling):
    """Every level stands for the centre."""

    def restore(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return self.centre + 0 * mean, 0 * variance


@dataclass(frozen=True)
class ConstantProcess(DirectProcess):
    """It is exact. Its levels stay uncertain away from the rows, so that a search looks there."""

    def expected(self, levels: Tensor) -> Tensor:
        return self.scaling.centre + 0 * levels

    def margin(self, levels: Tensor, variance: Tensor) -> Tensor:
        return torch.where(self.scaling.centre <= 0, 10, variance.sqrt().tanh() - 3)

    def extended(self, rows: Column) -> Self | None:
        same = (rows.y == self.scaling.centre) | rows.y.isnan()
        return super().extended(rows) if same.all() else None


def discrete_process(
    goal: Goal, rows: Column, priors: Sequence[Predictor], settings: FitSettings, *, is_limit: bool
) -> Process | None:
    """The process for a goal that is constant in every run, or counts events; otherwise None."""
    y = rows.y.double()
    if y.isfinite().sum(1).min() < CONSTANT_ROWS:
        return None
    low, high = (sign * (sign * y).nan_to_num(torch.inf).amin(1, True) for sign in (1, -1))
    if low.equal(high):
        gp = fit_warped(rows.x, y, settings)
        return ConstantProcess(replace(gp, scaling=Flat(low, torch.ones_like(low))))
    link = _link(goal, rows.x, y, low, high, is_limit) if (low < high).all() else None
    return RateProcess.fit(rows, link, priors, settings) if link else None


def _link(
    goal: Goal, x: Tensor, y: Tensor, low: Tensor, high: Tensor, is_limit: bool
) -> Link | None:
    """Whole numbers are a noisy count once repeats differ, or under a limit until they agree."""
    if is_limit and is_pass_or_fail(y):
        failure = y.where(y > 0, torch.nan).nanmedian(1, keepdim=True).values
        return Probit(low, failure, SHARP if Repeats.of(x, y).agree(y.sign()).all() else 1)
    if y.isfinite().sum(1).min() < RATE_ROWS:
        return None
    if (rate := Probit(low, high - low, 1)).holds(y).all():
        return rate
    [weight, *others] = goal.weights.values()
    count = Log(torch.full_like(low, -goal.bound), torch.full_like(low, weight))
    if others or weight < 0 or not count.holds(y).all():
        return None
    events, repeats = count.events(y), Repeats.of(x, y)
    is_small = not (events < 0).any() and events.nanmedian() <= SMALL_COUNT
    is_untested = is_limit and (repeats.again & (events > 0)).sum() < PERSISTENT
    return count if is_small and (is_untested or not repeats.agree(y).all()) else None


def is_pass_or_fail(excess: Tensor) -> bool:
    """Whether a limit of `runs × n` lies at its outcome's floor, as in `violations <= 0`.

    It is then met only where no run fails. That can be known of an exact outcome alone, so the
    outcome is presumed to be exact until two runs of one design disagree.
    """
    return bool(((excess == 0).sum(1) > 1).all() and not (excess < 0).any())
