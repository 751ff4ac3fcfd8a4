"""Trajectories of the user's own environment, with surrogates in the place of the model."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import shake_128

import numpy as np

from sparring.agents.calls import Answer, Call
from sparring.agents.failures import RoundFailed
from sparring.agents.policies import Decision
from sparring.replicas.agents.surrogate import Surrogate
from sparring.simulators.protocol import State
from sparring.simulators.society import Environment, Opening
from sparring.study.spec import Design

ABREAST = 96
"""The most rollouts whose calls are answered together."""


@dataclass(frozen=True)
class Rollout:
    """What to play: a design and a seed for each round."""

    designs: Sequence[Design]
    seeds: Sequence[int]
    member: int
    """Which of the posterior's draws the agents follow."""
    state: State | None = None
    age: int = 0
    keeps_decisions: bool = False


@dataclass
class Course:
    """What came of a rollout."""

    losses: list[float] = field(default_factory=list)
    """Of each round. They are all NaN if one failed."""
    state: State | None = None
    error: str | None = None
    decisions: list[Decision] = field(default_factory=list)
    """If they were to be kept."""


Runner = Callable[[Mapping[str, Surrogate], Sequence[Rollout]], list[Course]]
"""`roll_out` in a given environment, wherever that runs."""


def roll_out(
    environment: Environment, surrogates: Mapping[str, Surrogate], rollouts: Sequence[Rollout]
) -> list[Course]:
    """`surrogates` has one for each agent's name. A round that fails discards its rollout."""
    batches = (rollouts[at : at + ABREAST] for at in range(0, len(rollouts), ABREAST))
    return [course for batch in batches for course in _abreast(environment, surrogates, batch)]


def _abreast(
    environment: Environment, surrogates: Mapping[str, Surrogate], rollouts: Sequence[Rollout]
) -> list[Course]:
    objective, server = environment.study.objective, SurrogateServer(surrogates)
    courses = [Course(state=rollout.state) for rollout in rollouts]
    for at in range(max(len(rollout.seeds) for rollout in rollouts)):
        going = [
            (r, c) for r, c in zip(rollouts, courses, strict=True) if len(c.losses) < len(r.seeds)
        ]
        openings = [
            Opening(c.state, r.designs[at], r.seeds[at], str(r.member), r.age + at)
            for r, c in going
        ]
        for (rollout, course), played in zip(
            going, environment.play(openings, server), strict=True
        ):
            if isinstance(played.result, RoundFailed):
                course.losses, course.error = [math.nan] * len(rollout.seeds), str(played.result)
                continue
            course.state = played.result
            course.losses.append(objective.sign * played.result[objective.name])
            course.decisions += played.transcript if rollout.keeps_decisions else ()
    return courses


class SurrogateServer:
    """Answers all the calls that wait for one kind at once. A call's key begins with its member."""

    slots = 2**31

    def __init__(self, surrogates: Mapping[str, Surrogate]) -> None:
        self._surrogates = surrogates
        self._waiting: dict[Surrogate, list[Call]] = defaultdict(list)
        self._answered: deque[tuple[Call, Answer]] = deque()

    def send(self, call: Call) -> None:
        if surrogate := self._surrogates.get(call.agent.name):
            self._waiting[surrogate].append(call)
        else:
            unknown = f"no agent like {call.agent.name!r} has made a real decision yet"
            self._answered.append((call, RoundFailed(unknown)))

    def receive(self) -> tuple[Call, Answer]:
        if not self._answered:
            for surrogate, calls in self._waiting.items():
                self._answered += zip(calls, _answers(surrogate, calls), strict=True)
            self._waiting.clear()
        return self._answered.popleft()


def _answers(surrogate: Surrogate, calls: Sequence[Call]) -> Sequence[Answer]:
    members = [int(call.key.partition("/")[0]) for call in calls]
    size = 4 * surrogate.draws
    noise = b"".join(
        shake_128(b"%d %d" % (call.seed, member)).digest(size)
        for call, member in zip(calls, members, strict=True)
    )
    uniform = np.frombuffer(noise, "<u4").reshape(len(calls), -1) / 2**32
    views = [(call.agent.name, call.view) for call in calls]
    return surrogate.act(views, [call.agent.action for call in calls], np.array(members), uniform)
