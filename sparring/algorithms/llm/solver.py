"""LLM-as-a-Solver, with or without a chain of thought (Wang and Zhang, 2026, section 6)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from pydantic import Field

from sparring.algorithms.archive import Query
from sparring.algorithms.elite import elite
from sparring.algorithms.llm.prompting import LLMProposer


class LLMSolver(LLMProposer):
    """A language model proposes each design from the past numbers alone."""

    template = "solver.jinja"

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        designs, _ = elite(self.space, self.loss.scored(), 1)
        return [Query(self.propose(rng, near=designs[:, 0]))]

    def evidence(self, run: int) -> list[str]:
        """The best evaluations and the latest, oldest first, of those within today's space."""
        x, y = self.archive.x[run], self.loss.scored().y[run]
        inside = self.space.contains(x).nonzero()[:, 0]
        best = inside[y[inside].nan_to_num(torch.inf).argsort(stable=True)]
        rows = torch.cat([best[: self.settings.best], inside[-self.settings.latest :]]).unique()
        return [self.line(x[row], self.archive.outcomes[run, row]) for row in rows]


class ReasoningLLMSolver(LLMSolver):
    """Like llm-solver, but the model reasons step by step before each design."""

    template = "solver_cot.jinja"
    preamble: ClassVar[Mapping[str, Any]] = {"reasoning": (str, Field("", max_length=1000))}
