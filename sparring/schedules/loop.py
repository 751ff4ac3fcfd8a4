"""The loop that both a race and a real run go through."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.seeds import derive


class Loop:
    """Passes one archive from algorithm to algorithm, and keeps each within its budget."""

    def __init__(self, problem: Problem, archive: Archive, seed: int) -> None:
        self.problem = replace(problem, seed=seed)
        self.archive = archive
        self.seed = seed
        self._algorithm: BatchAlgorithm | None = None

    def begin(self, algorithm: Callable[[Problem, Archive], BatchAlgorithm]) -> None:
        self.finish()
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
        index = len(self.archive.results) + len(pending)
        rng = self.problem.space.generator(derive(self.seed, "ask", index))
        queries = self._algorithm.ask(rng, pending)
        return queries if self.problem.cost(queries) <= room else []

    def tell(self, results: Sequence[QueryResult]) -> None:
        """Take the answers to one `ask`, be they new, journalled or from another schedule."""
        for result in results:
            self.archive.add(result)
        if self._algorithm:
            self._algorithm.tell(results)
