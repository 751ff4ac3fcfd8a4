"""The end of a real run: tell the finalists apart, then measure the winner afresh.

The value that made a design look best is partly luck, so the estimate never includes it. These
functions take the archive of a single run.
"""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import torch
from scipy.special import stdtrit
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, Result
from sparring.algorithms.protocol import Algorithm, Problem
from sparring.algorithms.ranking import rank
from sparring.simulators.steady_state import CONFIDENCE, Estimate, steady_mean

FINALISTS = 5
SELECTING = 0.05
"""The most of a budget that goes on telling the finalists apart."""
BORROWED_FREEDOM = 2
"""The degrees of freedom that the search's knowledge of the noise adds to an interval."""
MOST_BORROWED = 10
"""Noise that the search saw is not believed beyond this multiple of the fresh runs' own."""


def estimating(problem: Problem, budget: int) -> int:
    """The rounds that go on measuring the winner."""
    if problem.chain:
        return min(max(budget // 10, 8), budget // 3)
    return min(max(round(math.sqrt(budget) / 2), 3), budget // 3)


def largest_reserve(problem: Problem, budget: int) -> int:
    return estimating(problem, budget) + int(SELECTING * budget / problem.rounds) * problem.rounds


def reserve(problem: Problem, archive: Archive, budget: int) -> int:
    """The rounds to keep back from the search: more, the more finalists the noise could confuse."""
    left = budget - archive.spent
    if problem.chain and not len(archive):
        first_evaluation = 0 if archive.results else problem.rounds
        return min(estimating(problem, budget), max(left - first_evaluation, 0))
    if noiseless(archive) or not archive.y.isfinite().any():
        return 0
    ranking = rank(problem, archive)
    means = ranking.mean[0, _finalists(archive, ranking.mean[0])]
    rivals = int((means[1:] - means[0] < 2 * ranking.noise[0]).sum())
    selecting = math.ceil(int(SELECTING * budget / problem.rounds) * rivals / (FINALISTS - 1))
    wanted = estimating(problem, budget) + selecting * problem.rounds
    # A space small enough to be tried whole is tried whole first.
    untried = (problem.space.size or math.inf) - len(archive.x[0].unique(dim=0))
    return int(min(wanted, left - max(untried, 0) if untried <= left else left))


def noiseless(archive: Archive) -> bool:
    """Whether repeated evaluations have agreed exactly, too often for it to be chance."""
    seen = defaultdict(list)
    for result in archive.results:
        if result.query.rounds is None and result.loss.isfinite():
            seen[tuple(result.query.design[0].tolist())].append(result.loss.item())
    repeats = sum(len(losses) - 1 for losses in seen.values())
    if not repeats or any(len(set(losses)) > 1 for losses in seen.values()):
        return False
    # A count or a coin flip often repeats itself. How often shows in ties between designs.
    ties = Counter(losses[0] for losses in seen.values()).values()
    chance = sum(count * (count - 1) for count in ties) / max(len(seen) * (len(seen) - 1), 1)
    return chance**repeats < 0.01


class Confirmation(Algorithm):
    """Spends what is left of `budget`, or stops early on finding that there is no noise."""

    def __init__(self, problem: Problem, archive: Archive, budget: int) -> None:
        super().__init__(problem, archive)
        self.budget = budget

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        problem, archive = self.problem, self.archive
        if not archive.y.isfinite().any() or (not problem.chain and noiseless(archive)):
            return []
        left = self.budget - archive.spent - problem.cost(pending)
        measured = [result.query for result in _measurements(archive)]
        measured += [query for query in pending if query.purpose == "estimate"]
        if measured:
            return [self._measure(measured[0].design, left)]
        if left - problem.rounds >= estimating(problem, self.budget) and not _settled(archive):
            return [Query(self._challenger(len(pending)), purpose="select")]
        return [self._measure(recommend(problem, archive), left)]

    def _challenger(self, skip: int) -> Tensor:
        """The finalist that could be best, on an optimistic reading of what is known of each."""
        ranking = rank(self.problem, self.archive)
        mean, sd = ranking.mean[0], ranking.sd[0]
        rows = _finalists(self.archive, mean)
        rows.sort(key=lambda row: float(mean[row] - sd[row]))
        return self.archive.x[:, rows[skip % len(rows)]]

    def _measure(self, design: Tensor, left: int) -> Query:
        if not self.problem.chain:
            return Query(design, purpose="estimate")
        results = self.archive.results
        visits = [at for at, result in enumerate(results) if result.query.design.equal(design)]
        start = visits[-1] if visits else len(results) - 1 if results else None
        return Query(design, rounds=left, start=start, purpose="estimate")


def recommend(problem: Problem, archive: Archive) -> Tensor:
    """The design that each run believes to be best, `runs × d`."""
    if _settled(archive):
        return archive.x[:, -1]
    best = rank(problem, archive).mean.argmin(dim=1)
    return problem.space.project(archive.x[torch.arange(archive.runs), best])


def conclude(problem: Problem, archive: Archive) -> tuple[Tensor, Estimate, int]:
    """The recommended design, its expected loss, and the number of fresh rounds behind that.

    With too few fresh rounds the estimate is the model's, which shrinks a lucky value.
    """
    if not problem.chain and noiseless(archive):
        outside = ~problem.space.contains(archive.x[0])
        row = archive.y[0].nan_to_num(torch.inf).masked_fill(outside, torch.inf).argmin()
        return archive.x[0, row], Estimate(archive.y[0, row].item(), 0.0), 0
    measurements = _measurements(archive)
    fresh = [loss for result in measurements for loss in _finite(result.losses)]
    design = measurements[0].query.design[0] if fresh else recommend(problem, archive)[0]
    if len(fresh) > 1 and problem.chain:
        return design, steady_mean(fresh), len(fresh)
    if len(fresh) > 1:
        searched = len(archive) - len(measurements)
        before = replace(archive, x=archive.x[:, :searched], y=archive.y[:, :searched])
        return design, guarded_mean(fresh, rank(problem, before).noise.item()), len(fresh)
    visits = [result for result in archive.results if result.query.design[0].equal(design)]
    if visits and len(rounds := _finite(visits[-1].losses)) > 1:
        return design, steady_mean(rounds), 0
    ranking = rank(problem, archive)
    row = (archive.x[0] - design).norm(dim=-1).where(ranking.mean[0].isfinite(), 9e9).argmin()
    sd = math.hypot(ranking.sd[0, row], ranking.noise[0])
    return design, Estimate(ranking.mean[0, row].item(), 1.96 * sd), 0


def guarded_mean(fresh: Sequence[float], noise: float) -> Estimate:
    """Student's interval, with the standard deviation no less than the `noise` seen elsewhere.

    A few draws of skewed noise tend to miss its long tail, and then both their mean and their
    spread are too low. The search has drawn many more.
    """
    own = statistics.stdev(fresh)
    sd = max(own, min(noise, MOST_BORROWED * own) if own else noise)
    quantile = float(stdtrit(len(fresh) - 1 + BORROWED_FREEDOM, (1 + CONFIDENCE) / 2))
    return Estimate(statistics.mean(fresh), quantile * sd / math.sqrt(len(fresh)))


def _settled(archive: Archive) -> bool:
    """Whether the search ended with an algorithm naming its own answer."""
    return archive.iterates[-1:] == [len(archive) - 1]


def _finalists(archive: Archive, mean: Tensor) -> list[int]:
    """A row for each of the best few designs, best first, and for each iterate handed on."""
    rows: dict[tuple[float, ...], int] = {}
    for row in mean.argsort().tolist():
        if mean[row].isfinite() and (len(rows) < FINALISTS or row in archive.iterates):
            rows.setdefault(tuple(archive.x[0, row].tolist()), row)
    return [*rows.values()]


def _measurements(archive: Archive) -> list[Result]:
    """The results that have measured the winner since the search last ran."""
    latest = reversed(archive.results)
    return [*takewhile(lambda result: result.query.purpose == "estimate", latest)][::-1]


def _finite(losses: Tensor) -> list[float]:
    return losses[losses.isfinite()].tolist()
