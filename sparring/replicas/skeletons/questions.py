"""What an LLM is asked about a system's graph: all of it at once, or a variable at a time."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from threading import Event
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, Field, create_model

from sparring.errors import Interrupted
from sparring.llm.client import LLM
from sparring.llm.prompts import render
from sparring.replicas.skeletons.screening import Array, correlation
from sparring.seeds import derive
from sparring.study.skeleton import Skeleton
from sparring.study.spec import Study

M = TypeVar("M", bound=BaseModel)

MOST_NEW_INTERNALS = 6
MOST_HINTS = 6
MOST_IN_ONE_REPLY = 24
"""New internals, when the whole graph is asked for."""
# Characters for each part of a prompt, so that the whole fits a context of 4,000 tokens.
ROOM = {"description": 2500, "catalogue": 2000, "inputs": 500, "history": 1200}


class Variable(BaseModel):
    name: str = Field(max_length=30)
    description: str = Field(max_length=80)


class Variables(BaseModel):
    internals: list[Variable] = Field(max_length=MOST_NEW_INTERNALS)


class Dependence(BaseModel):
    name: str = Field(max_length=80)
    causes: list[str] = Field(max_length=64)


class Graph(BaseModel):
    internals: list[Variable] = Field(max_length=MOST_IN_ONE_REPLY)
    effects: list[Dependence] = Field(max_length=64)


@dataclass(frozen=True)
class Interview:
    """The questions behind one skeleton. Each has a seed and a key of its own."""

    llm: LLM
    study: Study
    columns: Mapping[str, Array]
    seed: int
    abandoned: Event
    """Once set, nothing more is asked."""

    def variables(self, skeleton: Skeleton) -> dict[str, str]:
        """Descriptions of the internals that the study's text implies and does not declare."""
        prompt = self._prompt(
            "variables.jinja", skeleton, list(skeleton.graph), most=MOST_NEW_INTERNALS
        )
        return self._new(skeleton, self._ask(prompt, Variables).internals)

    def graph(
        self, skeleton: Skeleton, open_effects: Sequence[str]
    ) -> tuple[dict[str, str], list[tuple[str, str]]]:
        """Descriptions of the new internals, and every (cause, effect)."""
        known, values = [*skeleton.graph], {"history": _compacted(skeleton), "open": open_effects}
        prompt = self._prompt("graph.jinja", skeleton, known, most=MOST_IN_ONE_REPLY, **values)
        reply = self._ask(prompt, Graph)
        internals = self._new(skeleton, reply.internals)
        spellings = {_plain(name): name for name in (*known, *internals)}

        def spelled(name: str) -> str:
            return name if name in known else spellings.get(_plain(name), name)

        edges = [(cause, effect.name) for effect in reply.effects for cause in effect.causes]
        return internals, [(spelled(cause), spelled(effect)) for cause, effect in edges]

    def effects(self, skeleton: Skeleton, cause: str, options: Sequence[str]) -> list[str]:
        """Those of `options` that `cause` acts on directly."""
        prompt = self._prompt(
            "effects.jinja",
            skeleton,
            [cause, *options],
            cause=cause,
            history=_compacted(skeleton),
            hints=self._hints(cause, options),
        )
        name: Any = Literal[tuple(options)]
        shape: Any = create_model("Effects", effects=(list[name], Field(max_length=len(options))))
        return self._ask(prompt, shape).effects

    def _new(self, skeleton: Skeleton, variables: Sequence[Variable]) -> dict[str, str]:
        taken = {_plain(name) for name in (*skeleton.graph, *self.study.inputs)} | {""}
        named = {_plain(each.name): each for each in variables}
        return {name: each.description for name, each in named.items() if name not in taken}

    def _prompt(self, template: str, skeleton: Skeleton, names: list[str], **values: object) -> str:
        each = max(ROOM["catalogue"] // len(names), 20)
        catalogue = [(name, skeleton.graph.nodes[name]["description"] or "") for name in names]
        return render(
            __package__,
            template,
            description=_cut(self.study.description, ROOM["description"]),
            inputs=_cut(", ".join(skeleton.inputs), ROOM["inputs"]),
            objective=skeleton.objective,
            catalogue=[(name, _cut(text, each)) for name, text in catalogue],
            **values,
        )

    def _ask(self, prompt: str, shape: type[M]) -> M:
        if self.abandoned.is_set():
            raise Interrupted("Drawing the skeletons was stopped.")
        digest = hashlib.blake2b(prompt.encode(), digest_size=8).hexdigest()
        key, seed = f"skeleton/{self.seed}/{digest}", derive(self.seed, "question", digest)
        return self.llm.ask(prompt, shape, key=key, seed=seed)

    def _hints(self, cause: str, options: Sequence[str]) -> list[tuple[str, float]]:
        """The strongest correlations with the cause. A choice has no order, and so has none."""
        numeric = {name: data[:, 0] for name, data in self.columns.items() if data.shape[1] == 1}
        if cause not in numeric:
            return []
        hints = [(o, correlation(numeric[cause], numeric[o])) for o in options if o in numeric]
        return sorted((hint for hint in hints if hint[1]), key=lambda h: -abs(h[1]))[:MOST_HINTS]


def _compacted(skeleton: Skeleton) -> str:
    """The edges so far, one line an effect, each line within its share of the room."""
    lines = [
        f"{e} <- {', '.join(skeleton.parents(e))}" for e in skeleton.graph if skeleton.parents(e)
    ]
    each = max(ROOM["history"] // max(len(lines), 1), 60)
    return _cut("\n".join(_cut(line, each) for line in lines), ROOM["history"])


def _plain(name: str) -> str:
    return re.sub(r"\W+", "_", name.casefold()).strip("_")


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"
