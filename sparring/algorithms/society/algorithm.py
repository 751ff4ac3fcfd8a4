"""`surrogates`: real rounds teach models of the agents, and the search runs on those."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.pilot import Pilot
from sparring.algorithms.protocol import BatchAlgorithm, Problem, Shortlist
from sparring.seeds import derive

GATHERING = 8, 250
"""A quarter of the budget, within these, is spread over all designs before the first search."""
LEAST_INTERVAL = 16
GROWTH = 0.4
"""The surrogates learn again when a trajectory ends, if the data have grown so much."""
HOLDS = 6
"""The designs that one real trajectory plays in turn."""


class SurrogateSearch(BatchAlgorithm):
    """Learns the agents from their decisions, and searches the real environment with those.

    Real rounds go along trajectories as long as an evaluation, among the designs that may be best.
    So the agents are seen where it matters, and are seen to respond.
    """

    portable = False
    learns_agents = rivals_surrogates = True
    _learnt_from: Archive
    """As it stood when the surrogates were last due to be fitted."""
    _shortlist: Shortlist | None
    _holds: int
    """How many of its candidates have been played."""
    _age: int
    """The rounds of the present trajectory."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        assert problem.study
        self._gathering = min(max(problem.study.budget // 4, GATHERING[0]), GATHERING[1])
        self._pilot = Pilot(problem, archive, self._gathering, derive(problem.seed, "gathering"))
        self._has_played = False
        self._learn()

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        needs = "it learns from real rounds of a Society whose agents a language model plays"
        return None if problem.surrogates else needs

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        if self.archive.spent < self._gathering:
            return self._pilot.ask(rng, pending)
        if pending:
            return []
        assert self.problem.surrogates
        self._shortlist = self._shortlist or self.problem.surrogates(self._learnt_from, False)
        candidates, rounds = self._shortlist.candidates, self.problem.rounds
        design = candidates[self._holds % len(candidates)].expand(self.archive.runs, -1)
        hold = min(-(-rounds // HOLDS), rounds - self._age)
        return [Query(design, hold, self.archive.latest if self._age else None)]

    def tell(self, results: Sequence[QueryResult]) -> None:
        self._has_played |= any(result.loss.isfinite().any() for result in results)
        cost, spent = sum(result.cost for result in results), self.archive.spent
        if spent - cost < self._gathering:
            self._pilot.tell(results)
            self._learn()
            return
        self._holds += 1
        self._age = (self._age + cost) % self.problem.rounds
        learnt_at = self._learnt_from.spent
        if not self._age and spent - learnt_at >= max(LEAST_INTERVAL, GROWTH * learnt_at):
            self._learn()

    def finish(self) -> None:
        """The design goes on with the outcomes of the real rounds near it, never predicted ones."""
        if self._has_played:
            assert self.problem.surrogates
            found = self.problem.surrogates(self.archive, True)
            self.archive.low_fidelity = found.rollouts
            self.archive.hand_on(found.best.expand(self.archive.runs, -1))

    def _learn(self) -> None:
        """The next `ask` has the surrogates fitted to all the rounds so far, and starts afresh."""
        self._learnt_from = replace(self.archive, results=[*self.archive.results])
        self._shortlist, self._holds, self._age = None, 0, 0
