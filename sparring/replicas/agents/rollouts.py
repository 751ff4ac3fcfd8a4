"""Trajectories of the user's own environment, with surrogates in the place of the model."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import shake_128

import numpy as np
import torch
from torch import Tensor

from sparring.agents.calls import Answer, Call
from sparring.agents.failures import RoundFailed
from sparring.agents.policies import Decision
from sparring.replicas.agents.surrogate import Surrogate
from sparring.simulators.protocol import Opening, State
from sparring.simulators.society import Environment
from sparring.simulators.steady_state import warm_up
from sparring.study.limits import MAX_REAL
from sparring.study.spec import Design, Study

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
class RolloutResult:
    """What came of a rollout."""

    outcomes: list[list[float]] = field(default_factory=list)
    """Of each round. They are all NaN if one failed."""
    state: State | None = None
    error: str | None = None
    decisions: list[Decision] = field(default_factory=list)
    """If they were to be kept."""

    @property
    def losses(self) -> list[float]:
        return [each[0] for each in self.outcomes]

    @property
    def means(self) -> Tensor:
        """`1 + k`: the outcomes of the rounds after the warm-up."""
        kept = self.outcomes[warm_up(len(self.outcomes)) :]
        return torch.tensor(kept, dtype=torch.float64).clamp(-MAX_REAL, MAX_REAL).nanmean(dim=0)


PlayRollouts = Callable[[Mapping[str, Surrogate], Sequence[Rollout]], list[RolloutResult]]
"""`roll_out` in a given environment, wherever that runs."""


def outcomes_in(state: State, study: Study) -> list[float]:
    """A round's loss and then its internals, with NaN for any that it did not report."""
    found = (state.get(name) for name in (study.objective.name, *study.internals))
    value, *internals = (each if isinstance(each, int | float) else math.nan for each in found)
    return [study.objective.sign * value, *internals]


def roll_out(
    environment: Environment, surrogates: Mapping[str, Surrogate], rollouts: Sequence[Rollout]
) -> list[RolloutResult]:
    """`surrogates` has one for each agent's name. A round that fails discards its rollout."""
    batches = (rollouts[at : at + ABREAST] for at in range(0, len(rollouts), ABREAST))
    return [result for batch in batches for result in _abreast(environment, surrogates, batch)]


def _abreast(
    environment: Environment, surrogates: Mapping[str, Surrogate], rollouts: Sequence[Rollout]
) -> list[RolloutResult]:
    study, server = environment.study, SurrogateServer(surrogates)
    results = [RolloutResult(state=rollout.state) for rollout in rollouts]
    for at in range(max(len(rollout.seeds) for rollout in rollouts)):
        going = [
            (r, c) for r, c in zip(rollouts, results, strict=True) if len(c.outcomes) < len(r.seeds)
        ]
        openings = [
            Opening(c.state, r.designs[at], r.seeds[at], str(r.member), r.age + at)
            for r, c in going
        ]
        for (rollout, result), played in zip(
            going, environment.play(openings, server), strict=True
        ):
            if isinstance(played.result, RoundFailed):
                result.outcomes = [outcomes_in({}, study)] * len(rollout.seeds)
                result.error = str(played.result)
                continue
            result.state = played.result
            result.outcomes.append(outcomes_in(played.result, study))
            result.decisions += played.transcript if rollout.keeps_decisions else ()
    return results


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
