"""A society of surrogates, learnt from the rounds that were paid for."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from os.path import commonprefix
from typing import Self

import numpy as np

from sparring.agents.policies import Decision
from sparring.agents.society import Agent, Society
from sparring.llm.schemas import schema_of
from sparring.replicas.agents.features import Cast
from sparring.replicas.agents.surrogate import FOLDS, Learnt, Surrogate
from sparring.seeds import derive
from sparring.simulators.protocol import Opening

MOST_DECISIONS = 3000
"""Of one kind. Beyond these a random sample is learnt from."""
SHORTEST_SEGMENT = 4


@dataclass(frozen=True)
class RealRound:
    """A paid round that succeeded, and the model's decisions in it."""

    opening: Opening
    outcomes: Sequence[float]
    """The loss, and then the internals."""
    decisions: Sequence[Decision]


Segment = Sequence[RealRound]
"""Rounds that follow one another on a trajectory."""


@dataclass(frozen=True)
class SurrogateSociety:
    cast: Cast
    kinds: dict[str, Learnt]
    segments: list[Segment]
    """All the real rounds. Segment number n is in fold n mod `FOLDS`."""

    @classmethod
    def learn(cls, society: Society, segments: list[Segment], seed: int) -> Self:
        cast = cast_of(society)
        by_kind: dict[str, list[tuple[Decision, int]]] = defaultdict(list)
        for number, segment in enumerate(segments):
            for decision in (decision for each in segment for decision in each.decisions):
                by_kind[cast.kinds[decision.agent]].append((decision, number % FOLDS))
        shapes = {cast.kinds[agent.name]: agent.action for agent in society.agents}
        kinds = {}
        for kind, found in by_kind.items():
            rows = np.sort(np.random.default_rng(seed).permutation(len(found))[:MOST_DECISIONS])
            decisions, folds = zip(*(found[row] for row in rows), strict=True)
            schema = schema_of(shapes[kind])
            kinds[kind] = Learnt.of(cast, schema, decisions, np.array(folds), derive(seed, kind))
        return cls(cast, kinds, segments)

    def surrogates(self, without: int | None = None) -> dict[str, Surrogate]:
        """For each agent's name, its kind's surrogate; or the one that has not seen a fold."""
        chosen = {
            kind: learnt.whole if without is None else learnt.without[without]
            for kind, learnt in self.kinds.items()
        }
        return {name: chosen[kind] for name, kind in self.cast.kinds.items() if kind in chosen}


def cast_of(society: Society) -> Cast:
    """Agents whose actions have one schema are of one kind. A role that differs is an input."""
    schemas = {
        shape: json.dumps(shape.model_json_schema()) for shape in {a.action for a in society.agents}
    }
    groups: dict[str, list[Agent]] = defaultdict(list)
    for agent in society.agents:
        groups[schemas[agent.action]].append(agent)
    kinds: dict[str, str] = {}
    taken: Counter[str] = Counter()
    for agents in groups.values():
        shared = commonprefix([agent.name for agent in agents])  # noqa: RUF071
        name = shared if len(agents) == 1 else shared.rstrip("0123456789_- ")
        name = name if len(name) > 2 or len(agents) == 1 else agents[0].action.__name__
        taken[name] += 1
        kinds |= {
            agent.name: name if taken[name] == 1 else f"{name} {taken[name]}" for agent in agents
        }
    return Cast(kinds, {agent.name: agent.role.replace(agent.name, "") for agent in society.agents})


def segments_of(rounds: Sequence[RealRound], length: int) -> list[Segment]:
    """None is longer than an evaluation, of `length` rounds, and each fold has two if it can."""
    longest = max(min(len(rounds) // (2 * FOLDS), length), SHORTEST_SEGMENT)
    segments: list[list[RealRound]] = []
    for each in rounds:
        last = segments[-1] if segments else []
        if last and len(last) < longest and each.opening.age == last[-1].opening.age + 1:
            last.append(each)
        else:
            segments.append([each])
    return [*segments]
