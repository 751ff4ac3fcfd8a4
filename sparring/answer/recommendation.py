"""The design that an archive says is best, and the runs that have measured it afresh."""

from dataclasses import dataclass
from itertools import takewhile

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.answer.ranking import rank


@dataclass(frozen=True)
class OutlierSummary:
    """Rows of an archive whose losses lie far from those of their neighbours."""

    count: int
    extreme: int
    """The row of the wildest."""
    added: float | None
    """What they add to the answer's mean loss. None if they were left out as accidents."""


@dataclass(frozen=True)
class Conclusion:
    """The answer of a single run, in losses and on the unit cube."""

    design: Tensor
    loss: float
    interval: tuple[float, float]
    """The 95% interval of the design's mean loss."""
    fresh: int
    """The rounds behind `loss` that played no part in choosing the design."""
    outliers: tuple[OutlierSummary, ...] = ()
    long_run: float | None = None
    """The loss at which a chain's long trajectories end up, if fresh starts disagree with it."""


def recommend(problem: Problem, archive: Archive) -> Tensor:
    """The design that each run believes to be best, `runs × d`.

    A search that ended on an iterate has named its own answer, which stands unless clearly beaten.
    """
    if settled(archive) and len(archive) == 1:
        return archive.x[:, -1]
    ranking = rank(problem, archive)
    mean = ranking.mean.clone()
    if settled(archive):
        mean[:, -1] -= 2 * ranking.noise
    return problem.space.project(archive.x[torch.arange(archive.runs), mean.argmin(dim=1)])


def settled(archive: Archive) -> bool:
    """Whether the search ended with an algorithm naming its own answer."""
    return archive.iterates[-1:] == [len(archive) - 1]


def measurements(archive: Archive) -> list[QueryResult]:
    """The results that have measured the winner since the search last ran."""
    latest = [*takewhile(lambda one: one.query.purpose == "estimate", reversed(archive.results))]
    # By hand, one may have been run at another design than was asked for.
    return [*takewhile(lambda one: one.query.design.equal(latest[0].query.design), latest)][::-1]


def measurements_of(design: Tensor, archive: Archive) -> list[QueryResult]:
    """The same, unless they measured another design."""
    return [each for each in measurements(archive) if each.query.design[0].equal(design)]
