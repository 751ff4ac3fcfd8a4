"""Choose among structures by leave-one-out error, against a baseline GP with no skeleton."""

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.bayesian.settings import GraphSettings
from sparring.algorithms.bayesian.structures import structures_of
from sparring.algorithms.protocol import Problem
from sparring.models.gp.subset import choose_rows, take
from sparring.models.gp.warping import fit_loss
from sparring.models.graph.network import Dataset, FunctionNetwork, Structure


class ModelSelection:
    """A real run selects at fixed sizes of the archive, so that it resumes exactly."""

    def __init__(self, problem: Problem, archive: Archive, settings: GraphSettings) -> None:
        self._problem, self._archive, self._settings = problem, archive, settings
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
        size, growth = self._settings.fewest_rows, self._settings.growth
        if count < size:
            return 0
        if not self._problem.thorough:
            return count if count >= growth * self._selected_at else self._selected_at
        while (following := int(size * growth) + 1) <= count:
            size = following
        return size

    def _select(self, count: int) -> FunctionNetwork | None:
        settings, whole = self._settings, self._rows(slice(count))
        rows, few = _thinned(whole, settings.fit.rows), settings.voters
        structures = structures_of(self._problem, rows.internals, settings)
        if not structures or rows.y.isfinite().sum(1).min() < settings.fewest_rows:
            return None
        network = self._best(structures, Dataset(rows.x[:few], rows.internals[:few], rows.y[:few]))
        if network is None or len(rows.y) <= few:
            return network
        rows = _thinned(whole, settings.fit.tuning_rows) if network.nodes else rows
        return FunctionNetwork.fit(network.structure, rows, settings.fit)

    def _best(self, structures: list[Structure], rows: Dataset) -> FunctionNetwork | None:
        """Errors are on the baseline's own scale, on which a few huge losses cannot decide."""
        baseline = fit_loss(rows.x, rows.y, self._problem.fit_settings)
        clip, margin = self._settings.clip, self._settings.margin
        observed = baseline.scaling.apply(rows.y).clamp(-clip, clip)

        def errors(held_out: Tensor) -> Tensor:
            predicted = baseline.scaling.apply(held_out).clamp(-clip, clip)
            return (predicted.nan_to_num(clip) - observed).square()

        reference, passed = errors(baseline.leave_one_out()[0]), []
        for structure in structures:
            network = FunctionNetwork.fit(structure, rows, self._settings.fit)
            own = errors(network.held_out(rows))
            if _lead(own, reference) > (-margin if structure.layers else margin):
                passed.append((float(own.nanmean()), network))
        return min(passed, key=lambda pair: pair[0])[1] if passed else None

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


def _lead(errors: Tensor, reference: Tensor) -> float:
    """By how many standard errors of one run's mean `runs × n` errors are below the reference."""
    gains = (reference - errors)[reference.isfinite()]
    return float(gains.mean() / gains.std() * (len(gains) / len(reference)) ** 0.5)
