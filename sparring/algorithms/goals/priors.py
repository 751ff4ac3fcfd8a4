"""Prior means for the model of each goal: from formulas, and from a chain's short stretches.

Either gets the weight that whole evaluations, left out one at a time, give it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.knowledge import Knowledge
from sparring.algorithms.protocol import Problem
from sparring.models.gp.fit import GP, FitSettings, fit_gp
from sparring.models.gp.kernel import Kernel
from sparring.models.gp.priors import Predictor, fit_informed
from sparring.replicas.approximations.calibration import Calibration
from sparring.simulators.steady_state import warm_up
from sparring.study.goals import Goal

FEWEST_STRETCHES = 8
LAGS = (0.25, 0.5, 0.75, 0.9)
"""The shares of a past design's effect that might survive a round."""


@dataclass(frozen=True)
class FormulaPrior:
    """What a fitted formula, which defines all of a goal's outcomes, says of that goal."""

    fit: Calibration
    goal: Goal

    @property
    def optimism(self) -> Tensor:
        return self._of(self.fit.corrections) + self.goal.bound

    def __call__(self, features: Tensor) -> Tensor:
        return self._of(self.fit.variants(features))

    def _of(self, outputs: Tensor) -> Tensor:
        return self.goal.of(dict(zip(self.fit.formula.places, outputs, strict=True)))


@dataclass(frozen=True)
class StretchPrior:
    """A goal's model over a design and its lag behind earlier ones, read where there is no lag."""

    gp: GP
    optimism: Tensor
    """Zeros, since it has seen no evaluation."""

    def __call__(self, features: Tensor) -> Tensor:
        return _settled(self.gp, features)[:, None]


def _is_stretch(result: QueryResult) -> bool:
    """Bare rounds that go on from others. A fresh start lags behind a state that no design made."""
    return bool(result.query.rounds) and result.query.start is not None


def _settled(gp: GP, features: Tensor) -> Tensor:
    """`runs × k` at `runs × k × f`."""
    unlagged = pad(features.flatten(0, 1)[None], (0, features.shape[2]), value=0.5)
    return gp.predict(unlagged)[0].view(len(features), -1)


class Priors(Knowledge):
    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self._goals = problem.goals.all if problem.goals else ()
        self._results = [*archive.results]
        self._stretches = [result for result in self._results if _is_stretch(result)]
        self.exist = bool(problem.formulas) or len(self._stretches) >= FEWEST_STRETCHES

    def fit_of(self, goal: Goal) -> Callable[..., GP]:
        """A function like `fit_warped`, for this goal's values at the archive's rows."""

        def fit(x: Tensor, y: Tensor, settings: FitSettings, start: Kernel | None = None) -> GP:
            fits = self._calibrated(x, self._archive.y.double())
            apt = (each for each in fits if goal.weights.keys() <= {*each.formula.places})
            predictors: list[Predictor] = [FormulaPrior(each, goal) for each in apt]
            if self._stretch_models:
                zeros = torch.zeros_like(fits[0].optimism if fits else y)
                predictors.append(
                    StretchPrior(self._stretch_models[self._goals.index(goal)], zeros)
                )
            return fit_informed(predictors, x, y, settings, start)

        return fit

    def guesses(self, designs: Tensor) -> Tensor | None:
        """`runs × k × goals` at `runs × k × d`, by a chain's stretches alone, if it has enough."""
        features = self._problem.space.features(designs)
        columns = [_settled(gp, features) for gp in self._stretch_models]
        return torch.stack(columns, dim=2) if columns else None

    @cached_property
    def _stretch_models(self) -> list[GP]:
        enough = len(self._stretches) >= FEWEST_STRETCHES
        return [self._from_stretches(goal) for goal in self._goals if enough]

    def _from_stretches(self, goal: Goal) -> GP:
        """The model at the likeliest lag. All runs of a race share the real run's stretches."""
        outcomes = [torch.cat([each.loss[:1], each.internals[0]]) for each in self._stretches]
        y = goal.of(torch.stack(outcomes, dim=1))[None]
        fits = [fit_gp(x[None], y, self._problem.fit_settings) for x in self._lagged]
        return max(fits, key=lambda gp: float(gp.posterior.log_evidence()))

    @cached_property
    def _lagged(self) -> Tensor:
        """`lags × stretches × 2f`: the features, and how far their running means still differ."""
        rows, ends = [], dict[int | None, Tensor]()
        lags = self._archive.x.new_tensor(LAGS)[:, None]
        for position, result in enumerate(self._results):
            own = self._problem.space.features(result.query.design[:1]).expand(len(LAGS), -1)
            behind = ends.get(result.query.start, own) - own
            ends[position] = own + behind * lags**result.cost
            if _is_stretch(result):
                counted = torch.arange(warm_up(result.cost), result.cost).to(lags) + 1
                left = behind * (lags**counted).mean(1, keepdim=True)
                rows.append(torch.cat([own, 0.5 + left], dim=1))
        return torch.stack(rows, dim=1)
