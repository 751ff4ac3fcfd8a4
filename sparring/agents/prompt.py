"""From numbers to text: the prompt that tells a model what its agent knows (section 3.3)."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from inspect import cleandoc
from typing import Any, Self

from sparring.agents.society import Society, Values, View
from sparring.llm.prompts import render
from sparring.study.spec import Study

DIGITS = 6


@dataclass(frozen=True)
class Prompter:
    inputs: Mapping[str, str | None] = field(default_factory=dict)
    """The study's description of each input."""
    meanings: Mapping[str, str | None] = field(default_factory=dict)
    """What the values in a view mean, by their names or the last parts of those."""

    @classmethod
    def of(cls, society: Society, study: Study) -> Self:
        actions = {
            f"{agent.name}.{name}": entry.description
            for agent in society.agents
            for name, entry in agent.action.model_fields.items()
        }
        internals = {name: entry.description for name, entry in study.internals.items()}
        described = actions | internals | {study.objective.name: study.objective.description}
        meanings = {name: text for name, text in described.items() if text} | {**society.meanings}
        return cls({name: entry.description for name, entry in study.inputs.items()}, meanings)

    def prompt(self, role: str, view: View) -> str:
        names = (*view.attributes, *view.remembered, *view.seen)
        return self._render(role, view, view.round, {name: self._meaning(name) for name in names})

    def digest(self, role: str, view: View) -> str:
        """Of the prompt less its round and meanings. Journalled replies are found by it."""
        text = self._render(role, view, None, {})
        return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()

    def _meaning(self, name: str) -> str | None:
        return self.meanings.get(name) or self.meanings.get(str(name).rpartition(".")[2])

    def _render(self, role: str, view: View, round_: int | None, meanings: Values) -> str:
        payoff = {} if view.payoff is None else {"your payoff": view.payoff}
        return render(
            __package__,
            "prompt.jinja",
            role=cleandoc(role),
            attributes=_lines(view.attributes, meanings),
            design=_lines(view.design, self.inputs),
            remembered=_lines(view.remembered | payoff, meanings),
            seen=_lines(view.seen, meanings),
            round=round_,
        )


def _lines(values: Values, meanings: Mapping[str, str | None]) -> list[str]:
    """As JSON, so that what another agent wrote stays one quoted line, and cannot open a block."""
    return [
        f"{name}: {json.dumps(_rounded(value), ensure_ascii=False)}"
        + (f" ({meanings[name]})" if meanings.get(name) else "")
        for name, value in values.items()
    ]


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_rounded(part) for part in value]
    if isinstance(value, float):
        return round(value, 2) if abs(value) >= 1e4 else float(f"{value:.{DIGITS}g}")
    return value
