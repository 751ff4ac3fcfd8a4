"""A Gaussian process that keeps up with a growing archive, as cheaply as the problem allows."""

from dataclasses import replace

from torch import Tensor

from sparring.algorithms.protocol import Problem
from sparring.gp.fit import GP, QUICK, THOROUGH, fit_gp

RETUNE_AFTER = 0.2
"""In a race, the share of new rows at which the hyperparameters are tuned again."""
WARM = replace(QUICK, steps=6)
FROZEN = replace(QUICK, steps=0)


class Surrogate:
    """A thorough fit depends on the data alone, so a run resumes exactly. A race's starts warm."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._gp: GP | None = None
        self._tuned_at = 0

    def fit(self, designs: Tensor, values: Tensor) -> GP:
        """The fit to `runs × n × d` and `runs × n`, which only ever grow between calls."""
        n = values.shape[1]
        if self._gp and self._gp.x.shape[1] == n:
            return self._gp
        if self._problem.thorough:
            effort, start = THOROUGH, None
        elif self._gp is None:
            effort, start = QUICK, None
        else:
            due = n - self._tuned_at >= RETUNE_AFTER * min(self._tuned_at, QUICK.rows)
            effort, start = WARM if due else FROZEN, self._gp.posterior.kernel
        if effort.steps:
            self._tuned_at = n
        self._gp = fit_gp(self._problem.space.features(designs), values, effort, start)
        return self._gp
