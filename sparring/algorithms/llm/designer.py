"""LLM-as-a-Designer (Wang and Zhang, 2026, section 6)."""

import json
from collections.abc import Sequence

import torch

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.llm.prompting import LLMProposer, PromptSettings, rounded
from sparring.algorithms.protocol import Problem
from sparring.algorithms.starting import best_design, starting_design
from sparring.algorithms.trajectories import DriftMonitor
from sparring.models.observations import joined


class LLMDesigner(LLMProposer):
    """A language model, told what the system is, sets each design after seeing how it behaves."""

    template = "designer.jinja"
    settings = PromptSettings(latest=10)

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.monitor = DriftMonitor(problem.rounds, archive, problem.bounded)
        self._last: QueryResult | None = None
        """The last result of its own."""
        self._last_early: QueryResult | None = None
        """The same, among the rounds that an evaluation would cover."""

    @classmethod
    def evaluates(cls, problem: Problem) -> bool:
        return not problem.chain

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        if pending:
            return []
        shown = self.archive.results[-self.settings.latest :]
        near = best_design(shown) if shown else starting_design(self.problem, self.archive)
        design = self.propose(rng, near)
        if self.problem.chain:
            return [Query(design, rounds=1, start=self.monitor.start())]
        return [Query(design)]

    def tell(self, results: Sequence[QueryResult]) -> None:
        [result] = results
        if self._last is None or result.loss.isfinite().any():
            self._last = result
        self.monitor.add(result)
        if self.monitor.age <= self.problem.rounds:
            self._last_early = self._last
        elif self.monitor.unsettled:
            self._last = self._last_early

    def finish(self) -> None:
        if self.problem.chain and self._last:
            self.archive.hand_on(self._last.query.design, self._last.loss)

    def evidence(self, run: int) -> list[str]:
        """The latest results, after rows of history while there are too few."""
        archive, latest = self.archive, self.settings.latest
        lines = [
            self.line(result.query.design[run], joined(result.loss, result.internals)[run])
            + self._behaviour(result, run)
            for result in archive.results[-latest:]
        ]
        if len(lines) == latest:
            return lines
        evaluated = sum(result.query.rounds is None for result in archive.results)
        past = len(archive) - evaluated - len(archive.iterates)
        rows = self.space.contains(archive.x[run, :past]).nonzero()[len(lines) - latest :, 0]
        return [self.line(archive.x[run, row], archive.outcomes[run, row]) for row in rows] + lines

    def _behaviour(self, result: QueryResult, run: int) -> str:
        """The state, with every agent's action in it. A replica has only the internals."""
        values = zip(self.problem.internals, result.internals[run], strict=True)
        state = result.report or {name: value.item() for name, value in values if value.isfinite()}
        text = json.dumps(rounded(state), ensure_ascii=False)[: self.settings.state_chars]
        return f"; {text}" if state else ""
