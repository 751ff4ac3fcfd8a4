"""The Gaussian process of a growing archive: refitted in a real run, and updated in a race."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from sparring.models.gp.fit import GP, QUICK, FitSettings, fit_gp
from sparring.study.space.cube import Space

RETUNE_AFTER = 0.2
"""In a race, the share of new rows at which the hyperparameters are tuned again."""
WARM = replace(QUICK, steps=6)


class Surrogate:
    """A thorough fit depends on the data alone, so a run resumes exactly. A race's starts warm."""

    def __init__(self, space: Space, thorough: bool, fit: Callable[..., GP] = fit_gp) -> None:
        self._space, self._thorough, self._fit = space, thorough, fit
        self._gp: GP | None = None
        self._tuned_at = 0

    def fit(self, designs: Tensor, values: Tensor) -> GP:
        """The fit to `runs × n × d` and `runs × n`, which only ever grow between calls."""
        if self._gp is None or self._gp.x.shape[1] < values.shape[1]:
            x = self._space.features(designs)
            if self._thorough:
                self._gp = self._fit(x, values, FitSettings())
            else:
                self._gp = self._extend(x, values) or self._retune(x, values)
        return self._gp

    def _extend(self, x: Tensor, y: Tensor) -> GP | None:
        new_rows = y.shape[1] - self._tuned_at
        if self._gp is None or new_rows >= RETUNE_AFTER * min(self._tuned_at, QUICK.rows):
            return None
        known = self._gp.x.shape[1]
        return self._gp.extended(x[:, known:], y[:, known:])

    def _retune(self, x: Tensor, y: Tensor) -> GP:
        self._tuned_at = y.shape[1]
        if self._gp is None:
            return self._fit(x, y, QUICK)
        return self._fit(x, y, WARM, self._gp.posterior.kernel)
