"""Plays the rounds of a society out of order, a cluster at a time (Xie et al., Algorithm 3).

A cluster is shown only what the dependency graph has made certain, so it plays what it would have
played in lock-step, provided that every round before its own succeeds.
"""

import heapq
import json
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

from sparring.agents.calls import Dispatcher, Task
from sparring.agents.dependencies import LEEWAY, AgentCluster, Dependencies, space_of
from sparring.agents.engine import Play, Scene, play_scene
from sparring.agents.failures import RoundFailed, TooFast
from sparring.agents.policies import Decision
from sparring.agents.society import Agent, Values
from sparring.agents.spaces import Position
from sparring.agents.views import copied


@dataclass
class RoundResult:
    """What the clusters of one round leave behind, filled in as they finish."""

    parts: Values = field(default_factory=dict)
    """Each agent's part of the state."""
    memories: Values = field(default_factory=dict)
    transcript: list[Decision] = field(default_factory=list)
    failures: dict[int, RoundFailed] = field(default_factory=dict)
    """By the cluster's first agent."""
    finished: int = 0
    """How many agents are through the round, for better or worse."""

    @property
    def failure(self) -> RoundFailed | None:
        """The one to report, whichever came first in time."""
        failures = [self.failures[first] for first in sorted(self.failures)]
        return min(failures, key=lambda failure: not isinstance(failure, TooFast), default=None)


class Scheduler:
    """Runs from round `first` of a play to its end, or to the first round that fails."""

    def __init__(
        self, play: Play, dispatcher: Dispatcher, first: int, before: RoundResult, is_new: bool
    ) -> None:
        """`is_new` says that `before` is the society's start, and no round's outcome."""
        self._play, self._dispatcher = play, dispatcher
        self._agents = play.society.agents
        self._first, self._last, self._is_new = first, len(play.seeds) - 1, is_new
        self._outcomes: dict[int, RoundResult] = defaultdict(RoundResult, {first - 1: before})
        self._space = space_of(play.society)
        self._graph = Dependencies(self._agents, self._space, range(first, len(play.seeds)))
        positions = [self._position(agent, before.parts) for agent in self._agents]
        self._ready = sorted(self._graph.arrive(first, dict(enumerate(positions))))

    def begin(self) -> None:
        """Start the clusters that are ready, as far as their first calls."""
        while self._ready and self._ready[0].round <= self._last:
            self._start(heapq.heappop(self._ready))

    def finish(self, round_: int) -> RoundResult:
        """Work until the next round is complete, and on later ones whenever it has to wait."""
        outcome = self._outcomes[round_]
        while outcome.finished < len(self._agents):
            if self._ready and self._ready[0].round <= self._last:
                self._dispatcher.send(self._ready[0].round)
                self._start(heapq.heappop(self._ready))
            else:
                self._dispatcher.send(self._last)
                self._dispatcher.receive()
        del self._outcomes[round_ - 1]
        return outcome

    def _start(self, cluster: AgentCluster) -> None:
        before = self._outcomes[cluster.round - 1]
        agents = [self._agents[number] for number in cluster.members]
        names = [agent.name for agent in agents]
        in_sight = {
            self._agents[number].name: [self._agents[other].name for other in others]
            for number, others in cluster.in_sight.items()
        }
        onlookers = set().union(*in_sight.values()).difference(names)
        beyond_reach = {name: copied(before.parts[name]) for name in onlookers}

        def shown(agent: Agent, state: Values) -> Values:
            return {n: state.get(n, beyond_reach.get(n)) for n in in_sight[agent.name]}

        scene = Scene(
            cluster.round,
            self._is_new and cluster.round == self._first,
            agents,
            {name: copied(before.parts[name]) for name in names},
            {name: copied(before.memories[name]) for name in names if name in before.memories},
            shown,
            stream=(names[0],),
        )
        self._dispatcher.start(self._run(cluster, scene), partial(self._end, cluster, scene))

    def _run(self, cluster: AgentCluster, scene: Scene) -> Task[dict[int, Position]]:
        """Play the cluster's round, keep what it leaves, and return where its members are."""
        yield from play_scene(self._play, scene)
        if strays := scene.state.keys() - {agent.name for agent in scene.agents}:
            raise RoundFailed(
                f"An update wrote state[{min(strays, key=str)!r}], but where agents have a sight "
                "it holds only the agents at hand. Set what concerns them all in `tally`."
            )
        parts, memories = _as_journalled([scene.state, scene.memories])
        before, after = self._outcomes[cluster.round - 1], self._outcomes[cluster.round]
        positions = {n: self._move(self._agents[n], before.parts, parts) for n in cluster.members}
        after.parts |= parts
        after.memories |= memories
        return positions

    def _end(
        self, cluster: AgentCluster, scene: Scene, result: dict[int, Position] | RoundFailed
    ) -> None:
        outcome = self._outcomes[cluster.round]
        outcome.transcript += scene.transcript
        outcome.finished += len(cluster.members)
        if isinstance(result, RoundFailed):
            outcome.failures[cluster.members[0]] = result
            self._last = min(self._last, cluster.round)
        else:
            for released in self._graph.arrive(cluster.round + 1, result):
                heapq.heappush(self._ready, released)

    def _move(self, agent: Agent, before: Values, after: Values) -> Position:
        old, new = self._position(agent, before), self._position(agent, after)
        if not self._space.within(old, new, agent.speed * LEEWAY):
            raise TooFast(
                f"{agent.name!r} moved from {old!r} to {new!r} in one round, but its speed is "
                f"{agent.speed:g}. Shorten its moves, or raise its speed."
            )
        return new

    def _position(self, agent: Agent, parts: Values) -> Position:
        part = parts.get(agent.name)
        value = part.get("position") if isinstance(part, dict) else None
        try:
            return self._space.position(value)
        except ValueError as wanted:
            raise RoundFailed(
                f"state[{agent.name!r}]['position'] must be {wanted}, not {value!r:.80}. "
                "Set it in `start`, and keep it there."
            ) from None


def _as_journalled(values: list[Values]) -> list[Values]:
    """As they would be read back from the journal, so that a resumed run equals an unbroken one."""
    try:
        return json.loads(json.dumps(copied(values), allow_nan=False))
    except (TypeError, ValueError, RecursionError) as fault:
        raise RoundFailed(f"the state cannot be written as JSON: {fault}") from None
