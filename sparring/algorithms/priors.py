"""Prior means for the model of a goal, from formulas and the replicas. Held-out rows weigh each."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.models.gp.priors import Predictor
from sparring.models.observations import Column
from sparring.replicas.approximations.calibration import Calibration, calibrate
from sparring.replicas.prior import EnsemblePrior
from sparring.study.goals import Goal


@dataclass(frozen=True)
class FormulaPrior:
    """What a fitted formula, which defines all of a goal's outcomes, says of that goal."""

    fit: Calibration
    goal: Goal
    is_flexible: ClassVar[bool] = False

    @property
    def optimism(self) -> Tensor:
        return self._of(self.fit.corrections) + self.goal.bound

    def __call__(self, features: Tensor) -> Tensor:
        return self._of(self.fit.variants(features))

    def _of(self, outputs: Tensor) -> Tensor:
        return self.goal.of(dict(zip(self.fit.formula.places, outputs, strict=True)))


class Priors:
    """What is known beside an archive's evaluations, as of the start of a search."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        self._problem = problem
        self._calibrations: dict[int, list[Calibration]] = {}

    def of(self, goal: Goal, rows: Column) -> list[Predictor]:
        """Those that say something of a goal, fitted to the archive's first rows."""
        apt = (
            fit for fit in self._calibrated(rows) if goal.weights.keys() <= {*fit.formula.places}
        )
        priors: list[Predictor] = [FormulaPrior(fit, goal) for fit in apt]
        mean = (ensemble := self._problem.ensemble) and EnsemblePrior.of(ensemble, goal, rows.x)
        return [*priors, mean] if mean else priors

    def _calibrated(self, rows: Column) -> list[Calibration]:
        """All the goals share one fit of each formula."""
        if (size := rows.y.shape[1]) not in self._calibrations:
            data = rows.x, rows.outcomes[..., 0], rows.outcomes[..., 1:]
            self._calibrations = {size: [calibrate(f, *data) for f in self._problem.formulas]}
        return self._calibrations[size]
