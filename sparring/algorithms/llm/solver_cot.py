"""LLM-as-a-Solver with a chain of thought (Wang and Zhang, 2026, section 6)."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import Field

from sparring.algorithms.llm.solver import LLMSolver


class ReasoningLLMSolver(LLMSolver):
    """Like llm-solver, but the model reasons step by step before each design."""

    template = "solver_cot.jinja"
    preamble: ClassVar[Mapping[str, Any]] = {"reasoning": (str, Field("", max_length=1000))}
