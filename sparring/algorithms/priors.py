"""Prior means for the model of a goal: from formulas, and from a chain's short stretches.

Either gets the weight that whole evaluations, left out one at a time, give it.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.models.gp.fit import GP, fit_gp
from sparring.models.gp.priors import Predictor
from sparring.models.observations import Column
from sparring.replicas.approximations.calibration import Calibration, calibrate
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


class Priors:
    """What is known beside an archive's evaluations, as of the start of a search."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        self._problem, self._archive, self._goals = problem, archive, problem.goals.all
        self._results = [*archive.results]
        self._stretches = [result for result in self._results if _is_stretch(result)]
        self._calibrations: dict[int, list[Calibration]] = {}

    def of(self, goal: Goal, rows: Column) -> list[Predictor]:
        """Those that say something of a goal, fitted to the archive's first rows."""
        apt = (
            fit for fit in self._calibrated(rows) if goal.weights.keys() <= {*fit.formula.places}
        )
        priors: list[Predictor] = [FormulaPrior(fit, goal) for fit in apt]
        if self._stretch_models:
            gp = self._stretch_models[self._goals.index(goal)]
            priors.append(StretchPrior(gp, torch.zeros_like(rows.y)))
        return priors

    def _calibrated(self, rows: Column) -> list[Calibration]:
        """All the goals share one fit of each formula."""
        if (size := rows.y.shape[1]) not in self._calibrations:
            data = rows.x, rows.outcomes[..., 0], rows.outcomes[..., 1:]
            self._calibrations = {size: [calibrate(f, *data) for f in self._problem.formulas]}
        return self._calibrations[size]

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
