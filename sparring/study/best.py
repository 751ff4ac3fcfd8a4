"""The best run so far, as every progress line, curve and page names it.

It has the best value of the first objective, luck included, among the feasible designs. A design is
feasible if it meets the constraints on inputs, and if the means of its own runs meet the limits on
outcomes. No model is asked, so the answer may well differ.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

from sparring.study.designs import has_place
from sparring.study.history import Row
from sparring.study.space.constraints import Constraint, constraints_of, limits_of
from sparring.study.spec import Study


class BestSoFar:
    """Takes rows in turn. A repeat that breaks a limit can cost a design its place."""

    row: Row | None = None
    """None while no design is feasible."""

    def __init__(self, study: Study, rows: Iterable[Row] = ()) -> None:
        self._study, self._constraints, self._limits = (
            study,
            constraints_of(study),
            limits_of(study),
        )
        self._runs: dict[tuple[object, ...], list[Row]] = defaultdict(list)
        self._feasible: dict[tuple[object, ...], Row] = {}
        for row in rows:
            self.add(row)

    @property
    def value(self) -> float | None:
        return self.row.value if self.row else None

    def add(self, row: Row) -> bool:
        """Take in a row, and say whether its design is feasible by the runs so far."""
        if row.value is None or not has_place(row.design, self._study):
            return False
        key = tuple(row.design[name] for name in self._study.inputs)
        (runs := self._runs[key]).append(row)
        is_allowed = all(each.nearly_met(row.design) for each in self._constraints)
        if is_allowed and all(self._meets(limit, runs) for limit in self._limits):
            self._feasible[key] = min(runs, key=self._loss)
            self.row = min(self.row or row, self._feasible[key], key=self._loss)
        elif self._feasible.pop(key, None) is self.row:
            self.row = min(self._feasible.values(), key=self._loss, default=None)
        return key in self._feasible

    def _loss(self, row: Row) -> float:
        return self._study.objective.sign * (row.value or 0)

    def _meets(self, limit: Constraint, runs: list[Row]) -> bool:
        """A limit is not met on an outcome that no run has reported."""
        reports = [{self._study.objective.name: row.value, **row.internals} for row in runs]
        means = {}
        for name in limit.coefficients:
            values = [value for each in reports if (value := each.get(name)) is not None]
            means[name] = sum(value / len(values) for value in values) if values else math.nan
        return limit.nearly_met(means)


def history_best(study: Study, history: Iterable[Row]) -> float | None:
    """The value to hold an answer against. With several objectives, no one value is fair."""
    return None if study.objectives else BestSoFar(study, history).value
