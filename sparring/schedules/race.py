"""Scores of schedules on a family of replicas (Zhang et al., 2025, Algorithm 3)."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import torch

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.replicas.ensemble import Ensemble
from sparring.schedules.family import Family, Floats, Indices
from sparring.schedules.heat import Heat, Trace
from sparring.schedules.metrics import WEIGHTS
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive

CHUNK = 128
"""The most runs in one batch, which bounds the memory of a race."""


@dataclass(frozen=True)
class Score:
    """An importance-weighted mean over replicas, and its standard error."""

    mean: float
    error: float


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
        weights: Sequence[float] = WEIGHTS,
    ) -> None:
        """`start` is the archive of the real run, from which every raced run begins."""
        self.family = family
        self.members = members
        self.weights = np.array(weights)
        self.traces: dict[Schedule, Trace] = {}
        self._heats = []
        for chunk in np.array_split(members, -(-len(members) // CHUNK)):
            seeds = [derive(seed, "replica", int(member)) for member in chunk]
            replica = ensemble.mix(torch.as_tensor(family.mixtures[chunk]), seeds)
            archive = start.repeated(len(chunk), problem.space.dtype)
            self._heats.append(Heat(problem, archive, replica, derive(seed, "heat", int(chunk[0]))))

    def trace(self, schedule: Schedule) -> Trace:
        if schedule not in self.traces:
            parts = [heat.run(schedule) for heat in self._heats]
            columns = ([getattr(part, field.name) for part in parts] for field in fields(Trace))
            self.traces[schedule] = Trace(*(torch.cat(column).cpu() for column in columns))
        return self.traces[schedule]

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
