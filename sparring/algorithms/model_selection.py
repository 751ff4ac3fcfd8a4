"""Choose, by leave-one-out error, between a goal's direct model and the skeletons' networks."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from sparring.algorithms.protocol import Problem
from sparring.algorithms.structures import structures_of
from sparring.models.direct import DirectProcess
from sparring.models.gp.fit import FitSettings
from sparring.models.gp.subset import choose_rows, take
from sparring.models.graph.network import FunctionNetwork
from sparring.models.graph.process import GraphProcess
from sparring.models.observations import Column
from sparring.models.process import Process

FEWEST_ROWS = 10
MARGIN = 1.0
"""In standard errors. A network's held-out error must be this far below the direct model's; with
reported internals, which teach it more from each row to come, at most this far above."""
CLIP = 3.0
"""In standard deviations: values and predictions are clipped here before they are compared."""
VOTERS = 3
"""The runs of a race that choose the structure for them all."""
THOROUGH = FitSettings(rows=200, tuning_rows=128, steps=30, growth=0.2)
HASTY = FitSettings(rows=112, tuning_rows=56, steps=8, growth=0.6)
"""A network is chosen and tuned again when the rows have grown by these settings' share."""


class ModelSelection:
    """It chooses at some of the sizes at which the model is fitted, so a run resumes exactly."""

    def __init__(self, problem: Problem, size: int) -> None:
        self._problem = problem
        self._settings = THOROUGH if problem.thorough else HASTY
        self._due = max(size, 1)
        self._chosen: dict[int, GraphProcess | None] = {}

    def due(self, size: int) -> int:
        """The number of rows at the latest choice, for an archive that has grown to this size."""
        fit = self._due
        while (fit := self._problem.fit_settings.next_fit(fit)) <= size:
            if fit >= self._settings.next_fit(self._due):
                self._due = fit
        return self._due

    def best(self, at: int, rows: Column, shocked: bool, direct: Callable[[], Process]) -> Process:
        """The model of the goal of that number. It is direct unless asked for at the `due` size."""
        rows = _usable(rows)
        if rows.y.shape[1] == self._due:
            baseline = direct()
            self._chosen[at] = chosen = self._chosen_over(baseline, at, rows, shocked)
            return chosen or baseline
        return chosen.extended(rows[self._due :]) if (chosen := self._chosen.get(at)) else direct()

    def _chosen_over(
        self, direct: Process, at: int, rows: Column, shocked: bool
    ) -> GraphProcess | None:
        structures = structures_of(self._problem, self._problem.goals.all[at], rows)
        enough = rows.y.isfinite().sum(1).min() >= FEWEST_ROWS
        if not (structures and enough and isinstance(direct, DirectProcess)):
            return None
        if shocked:
            whole = tuple(range(rows.x.shape[2]))
            structures = [replace(each, groups=(*each.groups, whole)) for each in structures]
        numbers = choose_rows(rows.x, rows.y, self._settings.rows)
        rows = Column(
            take(rows.x, numbers), rows.y.gather(1, numbers), take(rows.outcomes, numbers)
        )
        voters = Column(rows.x[:VOTERS], rows.y[:VOTERS], rows.outcomes[:VOTERS])
        warp = direct.scaling

        def errors(held_out: Tensor) -> Tensor:
            """On the direct model's scale, where a few huge values cannot decide."""
            padded = torch.cat([held_out[:VOTERS], rows.y[VOTERS:]])
            found, seen = (
                warp.apply(each)[:VOTERS].clamp(-CLIP, CLIP) for each in (padded, rows.y)
            )
            return (found.nan_to_num(CLIP) - seen).square()

        reference, passed = errors(direct.gp.leave_one_out()[0].gather(1, numbers)), []
        for structure in structures:
            network = FunctionNetwork.fit(structure, voters, self._settings)
            own = errors(network.held_out(voters.x))
            if _lead(own, reference) > (-MARGIN if structure.layers or structure.known else MARGIN):
                passed.append((float(own.nanmean()), network))
        if not passed:
            return None
        network = min(passed, key=lambda pair: pair[0])[1]
        if len(rows.y) > VOTERS:
            network = FunctionNetwork.fit(network.structure, rows, self._settings)
        return GraphProcess.of(network, warp, rows.x)


def _usable(rows: Column) -> Column:
    """Whatever is not finite is left out, and so is a row whose outcomes a shock has voided."""
    unusable, y = rows.outcomes.isnan().all(2) | ~rows.x.isfinite().all(2), rows.y
    outcomes = rows.outcomes.masked_fill(unusable[..., None] | rows.outcomes.isinf(), torch.nan)
    return Column(
        rows.x.nan_to_num(0, 0, 0), y.masked_fill(unusable | y.isinf(), torch.nan), outcomes
    )


def _lead(errors: Tensor, reference: Tensor) -> float:
    """By how many standard errors of one run's mean `runs × n` errors are below the reference."""
    gains = (reference - errors)[reference.isfinite()]
    return float(gains.mean() / gains.std() * (len(gains) / len(reference)) ** 0.5)
