"""The planner that asks a language model, and falls back on the numeric one if it must."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, Field, create_model

from sparring.algorithms.registry import algorithm
from sparring.llm.client import LLM, InvalidReply
from sparring.llm.prompts import render
from sparring.schedules.family import Floats
from sparring.schedules.metrics import METRICS
from sparring.schedules.numeric_planner import MOST_PHASES, NumericPlanner
from sparring.schedules.planner import Proposal, Standings
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive
from sparring.study.spec import Study


class Preference(BaseModel):
    preferred: Literal["A", "B"]


@dataclass(frozen=True)
class LLMPlanner:
    llm: LLM
    study: Study
    evaluations: int
    """How many are known before the schedule starts."""
    fallback: NumericPlanner
    on_fallback: Callable[[InvalidReply], None]

    def baselines(self, seed: int) -> list[str]:
        names = (list[self._name], Field(min_length=2, max_length=6))  # type: ignore[name-defined]
        reply = self._ask("baselines.jinja", create_model("Baselines", algorithms=names), seed)
        return [*dict.fromkeys(reply.algorithms)] if reply else self.fallback.baselines(seed)

    def propose(self, standings: Standings, seed: int) -> Proposal:
        phase = create_model(
            "Phase", algorithm=(self._name, ...), percent=(int, Field(ge=1, le=100))
        )
        shape = create_model(
            "Revision",
            reason=(str, Field(max_length=200)),
            phases=(list[phase], Field(min_length=1, max_length=MOST_PHASES)),  # type: ignore[valid-type]
        )
        reply = self._ask("revision.jinja", shape, seed, standings=standings, metrics=METRICS)
        if not reply:
            return self.fallback.propose(standings, seed)
        shares = [(phase.algorithm, phase.percent) for phase in reply.phases]
        rescaled = sum(percent for _, percent in shares) != 100
        return Proposal(Schedule.of(shares, self.fallback.budget), reply.reason, "llm", rescaled)

    def order(self, first: Floats, second: Floats, seed: int) -> tuple[Floats, Floats] | None:
        """Two schedules' metrics with the preferred one first, if the model gives an answer."""
        runs = {
            label: dict(zip(METRICS, metrics, strict=True))
            for label, metrics in (("A", first), ("B", second))
        }
        if not (reply := self._ask("preference.jinja", Preference, seed, runs=runs)):
            return None
        return (first, second) if reply.preferred == "A" else (second, first)

    @property
    def _name(self) -> Any:
        """The type of an algorithm's name."""
        return Literal[tuple(self.fallback.algorithms)]

    def _ask(self, template: str, shape: type[BaseModel], seed: int, **values: object) -> Any:
        """The model's reply, or None if it gives no usable one."""
        summaries = {name: algorithm(name).summary(self.study) for name in self.fallback.algorithms}
        prompt = render(
            __package__,
            template,
            study=self.study,
            evaluations=self.evaluations,
            budget=self.fallback.budget,
            algorithms=summaries,
            **values,
        )
        key = f"schedule/{seed}/{derive(seed, 'prompt', prompt)}"
        try:
            return self.llm.ask(prompt, shape, key=key, seed=seed)
        except InvalidReply as error:
            self.on_fallback(error)
            return None
