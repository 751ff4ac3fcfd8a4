"""The loop that both a race and a real run go through."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.seeds import derive

NEAR = 0.02
"""By hand, a first design may be run a little off, and has been tried all the same."""


class Loop:
    """Passes one archive from algorithm to algorithm, and keeps each within its budget.

    The problem's first designs go before whatever an algorithm would search.
    """

    def __init__(self, problem: Problem, archive: Archive, seed: int) -> None:
        self.problem = replace(problem, seed=seed)
        self.archive = archive
        self.seed = seed
        self._algorithm: BatchAlgorithm | None = None
        self._start = [*problem.space.encode_all(problem.start)]

    def begin(self, algorithm: Callable[[Problem, Archive], BatchAlgorithm]) -> None:
        self.finish()
        self._build = algorithm
        self._algorithm = algorithm(self.problem, self.archive)

    def finish(self) -> None:
        if self._algorithm:
            self._algorithm.finish()
        self._algorithm = None

    def ask(self, until: int, pending: Sequence[Query] = ()) -> list[Query]:
        """The next queries, unless they would take what is spent and pending past `until`."""
        room = until - self.archive.spent - self.problem.cost(pending)
        if room <= 0 or not self._algorithm:
            return []
        if (
            self._algorithm.searches
            and room >= self.problem.rounds
            and (start := self._untried(pending))
        ):
            return [Query(start[0].expand(self.archive.runs, -1), purpose="start")]
        index = len(self.archive.results) + len(pending)
        rng = self.problem.space.generator(derive(self.seed, "ask", index))
        queries = self._algorithm.ask(rng, pending)
        return queries if self.problem.cost(queries) <= room else []

    def tell(self, results: Sequence[QueryResult]) -> None:
        """Take the answers to one `ask`, be they new, journalled or from another schedule."""
        for result in results:
            self.archive.add(result)
        if self._algorithm and results[0].query.purpose == "start":
            self.begin(self._build)  # It did not ask for these, so it takes them as history.
        elif self._algorithm:
            self._algorithm.tell(results)

    def _untried(self, pending: Sequence[Query]) -> list[Tensor]:
        """The problem's first designs that have not been asked for, in their order."""
        left = [*self._start]
        if left:
            asked = (*(result.query for result in self.archive.results), *pending)
            for design in (query.design[0] for query in asked if query.purpose == "start"):
                gaps = [float((each - design).abs().max()) for each in left]
                if gaps and min(gaps) < NEAR:
                    del left[gaps.index(min(gaps))]
        return left
