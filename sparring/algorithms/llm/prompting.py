"""Asking a language model for the next design, in the user's names and units."""

import json
import math
from abc import abstractmethod
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from pydantic import BaseModel, Field, create_model
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.scalarisation import SingleLoss
from sparring.llm.client import InvalidReply
from sparring.llm.prompts import render
from sparring.seeds import derive
from sparring.study.goals import decisive_internals
from sparring.study.inputs import Choice, Range


@dataclass(frozen=True)
class PromptSettings:
    best: int = 15
    """How many of the best evaluations the model is shown, besides the `latest`."""
    latest: int = 15
    state_chars: int = 1000
    fallback_radius: float = 0.1
    """How far, on the unit cube, the design that replaces an unusable reply strays."""


class LLMProposer(BatchAlgorithm):
    """A baseline of Wang and Zhang (2026, section 6). Each proposal of each run is one call."""

    on_request = True
    portable = False
    settings = PromptSettings()
    template: ClassVar[str]
    preamble: ClassVar[Mapping[str, Any]] = {}
    """The fields of a reply that come before its design."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        assert problem.llm
        assert problem.study
        self.llm, self.study = problem.llm, problem.study
        self.loss, self._decisive = (
            SingleLoss(problem.goals, archive),
            decisive_internals(self.study),
        )
        inputs = enumerate(self.study.searched.items())
        fields: dict[str, Any] = {f"input_{at}": _field(*pair) for at, pair in inputs}
        design = create_model("Design", **fields)
        self._shape = create_model("Proposal", **self.preamble, design=(design, ...))

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if problem.llm else "it needs a model: add [llm] to the study, or --llm-model"

    @abstractmethod
    def evidence(self, run: int) -> list[str]:
        """The lines that tell the model what one run has seen."""

    def line(self, design: Tensor, outcomes: Tensor) -> str:
        """A design and the outcomes that have a goal, as the user would write them."""
        values = self.space.decode(design)
        shown = {name: rounded(values[name]) for name in self.space.names}
        loss, *internals = outcomes.tolist()
        others = [
            f"{name} = {value:.6g}"
            for name, value in zip(self.study.internals, internals, strict=True)
            if name in self._decisive and math.isfinite(value)
        ]
        missing = "not measured" if others else "failed"
        outcome = f"{self.study.objective.sign * loss:.6g}" if math.isfinite(loss) else missing
        return f"{json.dumps(shown, ensure_ascii=False)} -> {', '.join([outcome, *others])}"

    def propose(self, rng: torch.Generator, near: Tensor) -> Tensor:
        """A design for each run, `runs × d`: the model's, or failing that one close to `near`."""
        steps = self.settings.fallback_radius * self.space.normal(near.shape, rng)
        fallbacks = self.space.project(near + steps)
        prompts = [
            render(__package__, self.template, study=self.study, lines=self.evidence(run))
            for run in range(len(near))
        ]
        seeds = [derive(rng.initial_seed(), "run", run) for run in range(len(near))]
        if len(prompts) == 1:  # on this thread, so that Ctrl-C does not wait for the reply
            return self._design(prompts[0], seeds[0], fallbacks[0])[None]
        with ThreadPoolExecutor(self.llm.entry.concurrency) as pool:
            return torch.stack([*pool.map(self._design, prompts, seeds, fallbacks)])

    def _design(self, prompt: str, seed: int, fallback: Tensor) -> Tensor:
        key = f"proposal/{seed}/{derive(seed, 'prompt', prompt)}"
        try:
            reply = self.llm.ask(prompt, self._shape, key=key, seed=seed, check=self._check)
        except InvalidReply:
            return fallback
        return self.space.project(self._encode(reply))

    def _check(self, reply: BaseModel) -> None:
        if not self.space.contains(self._encode(reply)):
            raise ValueError("the design breaks a bound or a constraint")

    def _encode(self, reply: BaseModel) -> Tensor:
        return self.space.encode(reply.model_dump(by_alias=True)["design"])


def rounded(value: Any) -> Any:
    """JSON data with its reals cut to five digits, since the rest would only cost tokens."""
    if isinstance(value, dict):
        return {name: rounded(part) for name, part in value.items()}
    if isinstance(value, list):
        return [rounded(part) for part in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _field(name: str, entry: Range | Choice) -> tuple[Any, Any]:
    if isinstance(entry, Choice):
        return Literal[entry.choices], Field(alias=name)
    if entry.integer:
        return int, Field(alias=name, ge=int(entry.low), le=int(entry.high))
    if entry.log:  # A real with both bounds is asked for in even steps, which skip the low decades.
        return float, Field(alias=name, gt=0, allow_inf_nan=False)
    return float, Field(alias=name, ge=entry.low, le=entry.high)
