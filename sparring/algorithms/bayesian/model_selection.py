"""Choose among structures by leave-one-out error, against a baseline GP with no skeleton."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.bayesian.structures import structures_of
from sparring.algorithms.protocol import Problem
from sparring.gp import fit
from sparring.gp.network import Dataset, FunctionNetwork, Structure
from sparring.gp.node import Tuning
from sparring.gp.subset import choose_rows, take
from sparring.gp.warping import fit_warped

FEWEST_ROWS = 10
CONVICTION = 1.0
"""In standard errors. A structure must beat the baseline by this much; but one that reads internals
learns more from each row to come, and so has only not to lose by this much."""
WORST = 3.0
"""In standard deviations: losses and predictions beyond this are all alike."""
JURY = 3
"""The runs of a race that choose the structure for them all."""


@dataclass(frozen=True)
class Effort:
    rows: int
    """The most rows to condition on at a trial."""
    tuning: Tuning
    baseline: fit.FitSettings
    """For the model of the optimiser that takes over if no structure wins."""
    growth: float
    """By what factor the archive grows from one trial to the next."""


THOROUGH = Effort(rows=200, tuning=Tuning(rows=128, steps=30), baseline=fit.THOROUGH, growth=1.1)
QUICK = Effort(rows=112, tuning=Tuning(rows=56, steps=8), baseline=fit.QUICK, growth=1.6)


class ModelSelection:
    """A real run selects at fixed sizes of the archive, so that it resumes exactly."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        self._problem, self._archive = problem, archive
        self._effort = THOROUGH if problem.thorough else QUICK
        self._network: FunctionNetwork | None = None
        self._selected_at = self._known = 0

    def best_model(self) -> FunctionNetwork | None:
        """The best structure, given the whole archive; None if none beats the baseline."""
        count = len(self._archive)
        due = self._due(count)
        if due > self._selected_at:
            self._network, self._selected_at, self._known = self._select(due), due, due
        if self._network is None or self._known == count:
            return self._network
        network = self._network.extended(self._rows(slice(self._known, count)))
        if not self._problem.thorough:
            self._network, self._known = network, count
        return network

    def _due(self, count: int) -> int:
        """The size of the archive at the latest selection."""
        growth = self._effort.growth
        if count < FEWEST_ROWS:
            return 0
        if not self._problem.thorough:
            return count if count >= growth * self._selected_at else self._selected_at
        size = FEWEST_ROWS
        while (following := int(size * growth) + 1) <= count:
            size = following
        return size

    def _select(self, count: int) -> FunctionNetwork | None:
        effort, whole = self._effort, self._rows(slice(count))
        rows = _thinned(whole, effort.rows)
        structures = structures_of(self._problem, rows.internals)
        if not structures or rows.y.isfinite().sum(1).min() < FEWEST_ROWS:
            return None
        voters = Dataset(rows.x[:JURY], rows.internals[:JURY], rows.y[:JURY])
        network = _best(structures, voters, effort)
        if network is None or len(rows.y) <= JURY:
            return network
        rows = _thinned(whole, effort.tuning.rows) if network.nodes else rows
        return FunctionNetwork.fit(network.structure, rows, effort.tuning)

    def _rows(self, which: slice) -> Dataset:
        archive = self._archive
        x = self._problem.space.features(archive.x[:, which])
        usable = x.isfinite().all(-1) & archive.y[:, which].isfinite()
        internals = archive.internals[:, which]
        return Dataset(
            x.nan_to_num(0, 0, 0),
            internals.where(usable[..., None] & internals.isfinite(), torch.nan),
            archive.y[:, which].where(usable, torch.nan),
        )


def _thinned(rows: Dataset, limit: int) -> Dataset:
    chosen = choose_rows(rows.x, rows.y, limit)
    return Dataset(take(rows.x, chosen), take(rows.internals, chosen), rows.y.gather(1, chosen))


def _best(structures: list[Structure], rows: Dataset, effort: Effort) -> FunctionNetwork | None:
    """Errors are on the baseline's own scale, on which a few huge losses cannot decide."""
    baseline = fit_warped(rows.x, rows.y, effort.baseline)

    def errors(held_out: Tensor) -> Tensor:
        predicted, observed = (
            baseline.scaling.apply(losses).clamp(-WORST, WORST) for losses in (held_out, rows.y)
        )
        return (predicted.nan_to_num(WORST) - observed).square()

    reference, passed = errors(baseline.leave_one_out()[0]), []
    for structure in structures:
        network = FunctionNetwork.fit(structure, rows, effort.tuning)
        own = errors(network.held_out(rows))
        if _lead(own, reference) > (-CONVICTION if structure.layers else CONVICTION):
            passed.append((float(own.nanmean()), network))
    return min(passed, key=lambda pair: pair[0])[1] if passed else None


def _lead(errors: Tensor, reference: Tensor) -> float:
    """By how many standard errors of one run's mean `runs × n` errors are below the reference."""
    gains = (reference - errors)[reference.isfinite()]
    return float(gains.mean() / gains.std() * (len(gains) / len(reference)) ** 0.5)
