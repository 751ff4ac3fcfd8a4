"""Scores of schedules on a family of replicas (Zhang et al., 2025, Algorithm 3)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.replicas.ensemble import Ensemble
from sparring.schedules.batch import ReplicaBatch, Trace
from sparring.schedules.family import Family, Floats, Indices
from sparring.schedules.metrics import WEIGHTS
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive

CHUNK = 128
"""The most runs in one batch, which bounds the memory of a race."""

Runner = Callable[[Sequence[tuple[ReplicaBatch, Schedule]]], Iterable[Trace]]


@dataclass(frozen=True)
class Score:
    """An importance-weighted mean over replicas, and its standard error."""

    mean: float
    error: float


def _run_here(jobs: Sequence[tuple[ReplicaBatch, Schedule]]) -> Iterator[Trace]:
    return (batch.run(schedule) for batch, schedule in jobs)


def _joined(parts: Sequence[Trace]) -> Trace:
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Trace))
    return Trace(*(torch.cat(column).cpu() for column in columns))


class Race:
    """Races schedules on some members of a family, each schedule once."""

    def __init__(
        self,
        problem: Problem,
        start: Archive,
        ensemble: Ensemble,
        family: Family,
        members: Indices,
        seed: int,
        runner: Runner | None = None,
    ) -> None:
        """`start` is the archive of the real run, from which every raced run begins."""
        self.problem = problem
        self.family = family
        self.members = members
        self.weights = np.array(WEIGHTS)
        self.traces: dict[Schedule, Trace] = {}
        self._runner = runner or _run_here
        self._batches = []
        for chunk in np.array_split(members, -(-len(members) // CHUNK)):
            seeds = [derive(seed, "replica", int(member)) for member in chunk]
            replica = ensemble.mix(torch.as_tensor(family.mixtures[chunk]), seeds)
            archive = start.repeated(len(chunk), problem.space.dtype)
            self._batches.append(
                ReplicaBatch(problem, archive, replica, derive(seed, "heat", int(chunk[0])))
            )

    def enter(self, schedules: Iterable[Schedule]) -> Iterator[Schedule]:
        """Race schedules, side by side if the runner can, and yield each when it has its trace."""
        schedules = [*dict.fromkeys(schedules)]
        new = [schedule for schedule in schedules if schedule not in self.traces]
        finished = iter(
            self._runner([(batch, schedule) for schedule in new for batch in self._batches])
        )
        for schedule in schedules:
            if schedule in new:
                self.traces[schedule] = _joined([next(finished) for _ in self._batches])
            yield schedule

    def trace(self, schedule: Schedule) -> Trace:
        return self.traces[next(self.enter([schedule]))]

    def metrics(self, schedule: Schedule) -> Floats:
        """The mean of each of the four, over all members."""
        return self.mean(self.trace(schedule).metrics.numpy(), self.members)

    def scores(self, schedule: Schedule) -> Floats:
        """Equation 2, for each member."""
        return self.trace(schedule).metrics.double().numpy() @ self.weights

    def score(self, schedule: Schedule, among: Indices) -> Score:
        return self._summary(self.scores(schedule), among)

    def gain(self, schedule: Schedule, over: Schedule, among: Indices) -> Score:
        """The difference in score, paired by replica."""
        return self._summary(self.scores(schedule) - self.scores(over), among)

    def mean(self, values: Floats, among: Indices) -> Floats:
        """The importance-weighted mean of rows that are in the order of `members`."""
        rows = self.members.searchsorted(among)
        return np.average(values[rows], axis=0, weights=self.family.importance[among])

    def _summary(self, values: Floats, among: Indices) -> Score:
        mean = self.mean(values, among)
        importance = self.family.importance[among]
        effective = importance.sum() ** 2 / (importance**2).sum()
        variance = self.mean((values - mean) ** 2, among) / max(effective - 1, 1e-9)
        return Score(float(mean), float(np.sqrt(variance)))
