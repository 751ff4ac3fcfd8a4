"""A model of the loss that leans on the problem's formulas, as far as they have earned it."""

from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.pooling import REFIT_EVERY
from sparring.algorithms.protocol import Problem
from sparring.models.gp.fit import GP, FitSettings
from sparring.models.gp.kernel import Kernel
from sparring.models.gp.priors import fit_informed
from sparring.replicas.approximations.calibration import Calibration, calibrate


class Knowledge:
    """Keeps up with a growing archive. In a real run it depends on the data alone."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        self._problem, self._archive = problem, archive
        self._calibrations: list[Calibration] = []
        self._rows = -1

    def fit(self, x: Tensor, y: Tensor, settings: FitSettings, start: Kernel | None = None) -> GP:
        """To the features and losses of the archive's rows."""
        return fit_informed(self._calibrated(x, y), x, y, settings, start)

    def _calibrated(self, x: Tensor, y: Tensor) -> list[Calibration]:
        rows = y.shape[1] - (y.shape[1] % REFIT_EVERY if self._problem.thorough else 0)
        if rows != self._rows:
            data = x[:, :rows], y[:, :rows], self._archive.internals[:, :rows]
            self._calibrations = [calibrate(formula, *data) for formula in self._problem.formulas]
            self._rows = rows
        return self._calibrations
