"""Try each structure against a plain Gaussian process on held-out rows, and keep up the winner."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.algorithms.structures import candidates, plain
from sparring.gp.network import Network, Rows, Structure
from sparring.gp.node import Tuning
from sparring.gp.subset import choose_rows, take

FEWEST_ROWS = 10
CONVICTION = 1.0
"""By how many standard errors a structure must beat the plain model."""
WORST = 3.0
"""In standard deviations: losses and predictions beyond this are all alike."""
JURY = 3
"""The runs of a race that choose the structure for them all."""


@dataclass(frozen=True)
class Effort:
    rows: int
    """The most rows to condition on at a trial."""
    tuning: Tuning
    growth: float
    """By what factor the archive grows from one trial to the next."""


THOROUGH = Effort(rows=200, tuning=Tuning(rows=128, steps=30), growth=1.1)
QUICK = Effort(rows=56, tuning=Tuning(rows=56, steps=10), growth=1.5)


class Trials:
    """A thorough trial is held at set sizes of the archive, so that a run resumes exactly."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        self._problem, self._archive = problem, archive
        self._effort = THOROUGH if problem.thorough else QUICK
        self._network: Network | None = None
        self._tried_at = self._known = 0

    def winner(self) -> Network | None:
        """The best structure, given the whole archive; None if none beats the plain model."""
        count = len(self._archive)
        due = self._due(count)
        if due > self._tried_at:
            self._network, self._tried_at, self._known = self._hold(due), due, due
        if self._network is None or self._known == count:
            return self._network
        network = self._network.extended(self._rows(slice(self._known, count)))
        if not self._problem.thorough:
            self._network, self._known = network, count
        return network

    def _due(self, count: int) -> int:
        """The size of the archive at the latest trial."""
        growth = self._effort.growth
        if count < FEWEST_ROWS:
            return 0
        if not self._problem.thorough:
            return count if count >= growth * self._tried_at else self._tried_at
        size = FEWEST_ROWS
        while (following := int(size * growth) + 1) <= count:
            size = following
        return size

    def _hold(self, count: int) -> Network | None:
        rows = self._rows(slice(count))
        chosen = choose_rows(rows.x, rows.y, self._effort.rows)
        rows = Rows(take(rows.x, chosen), take(rows.internals, chosen), rows.y.gather(1, chosen))
        structures = candidates(self._problem, rows.internals)
        if not structures or rows.y.isfinite().sum(1).min() < FEWEST_ROWS:
            return None
        jury = Rows(rows.x[:JURY], rows.internals[:JURY], rows.y[:JURY])
        network = _best(structures, plain(self._problem), jury, self._effort.tuning)
        if network is None or len(rows.y) <= JURY:
            return network
        return Network.fit(network.structure, rows, self._effort.tuning)

    def _rows(self, which: slice) -> Rows:
        archive = self._archive
        x = self._problem.space.features(archive.x[:, which])
        usable = x.isfinite().all(-1) & archive.y[:, which].isfinite()
        internals = archive.internals[:, which]
        return Rows(
            x.nan_to_num(0, 0, 0),
            internals.where(usable[..., None] & internals.isfinite(), torch.nan),
            archive.y[:, which].where(usable, torch.nan),
        )


def _best(
    structures: list[Structure], rival: Structure, rows: Rows, tuning: Tuning
) -> Network | None:
    """Errors are on the scale that the rival chose, so that a few huge losses cannot decide."""
    baseline = Network.fit(rival, rows, tuning)

    def errors(network: Network) -> Tensor:
        predicted, observed = (
            baseline.rest.bend.levels(losses).clamp(-WORST, WORST)
            for losses in (network.held_out(rows), rows.y)
        )
        return (predicted.nan_to_num(WORST) - observed).square()

    networks = [Network.fit(structure, rows, tuning) for structure in structures]
    network, least = min(((n, errors(n)) for n in networks), key=lambda e: float(e[1].nanmean()))
    return network if _clearly_less(least, errors(baseline)) else None


def _clearly_less(errors: Tensor, bar: Tensor) -> bool:
    """Whether `runs × n` squared errors are lower by more than one run's rows could be by luck."""
    gains = (bar - errors)[bar.isfinite()]
    return bool(gains.mean() > CONVICTION * gains.std() * (len(bar) / len(gains)) ** 0.5)
