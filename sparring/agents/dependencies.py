"""Who must wait for whom: the spatiotemporal dependency graph of Xie et al., sections 3.2 to 3.4.

Two agents in one round are *coupled* within the reach of either, and a *cluster* of coupled agents
plays the round together. A is *blocked* by B, who is n rounds behind, while B could still be in
sight by then: within sight + n·speed. The paper adds one more `speed` to both distances, because
its world has one copy, which agents write to as others read. Here every round keeps its own.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from sparring.agents.society import Agent, Society
from sparring.agents.spaces import Network, Plane, Position, Topology

LEEWAY = 1 + 1e-6
"""A move may be this many times the speed, for rounding. The graph allows for that, and as much
again for its own rounding."""
WINDOW = 8
"""Rounds for which one search of the space serves an agent."""


@dataclass(frozen=True, order=True)
class AgentCluster:
    """Agents are numbered, and listed, in the society's order."""

    round: int
    members: list[int]
    in_sight: Mapping[int, list[int]] = field(compare=False)
    """Whom each member can see, itself included."""


@dataclass(eq=False, slots=True)
class _Node:
    """An agent, at the start of the first round that it has not finished."""

    number: int
    sight: float
    reach: float
    speed: float
    round: int = 0
    nearby: list["_Node"] = field(default_factory=list)
    """All who could matter to it in this window of rounds."""
    unchecked: list["_Node"] = field(default_factory=list)
    """Those of them who may yet matter in this round. The last one blocks it."""
    in_sight: list[int] = field(default_factory=list)
    coupled: list["_Node"] = field(default_factory=list)
    blocks: list["_Node"] = field(default_factory=list)


def space_of(society: Society) -> Topology:
    if society.graph is not None:
        return Network(society.graph)
    return Plane(max((agent.sight or 0) + 2 * WINDOW * agent.speed for agent in society.agents))


class Dependencies:
    """Releases every cluster of every round once, as soon as none of its members is blocked."""

    def __init__(self, agents: Sequence[Agent], space: Topology, rounds: range) -> None:
        self._nodes = [_node(number, agent) for number, agent in enumerate(agents)]
        self._space = space
        self._rounds = rounds
        self._positions: dict[int, dict[int, Position]] = defaultdict(dict)
        self._earliest = self._latest = rounds.start
        self._sight = max(node.sight for node in self._nodes)
        self._speed = max(node.speed for node in self._nodes)

    def arrive(self, round_: int, positions: Mapping[int, Position]) -> list[AgentCluster]:
        """These agents are ready for that round, at these positions. At first, all are."""
        arrived = [self._nodes[number] for number in positions]
        self._positions[round_].update(positions)
        self._latest = max(self._latest, round_)
        woken = []
        for node in arrived:
            node.round = round_
            self._space.put(node.number, positions[node.number])
            woken += node.blocks
            node.blocks = []
        if round_ in self._rounds:
            for node in arrived:
                self._begin_round(node)
            woken += arrived
        clusters = self._clusters([node for node in woken if self._is_free(node)])
        if len(self._positions[round_]) == len(self._nodes):
            self._positions.pop(round_ - 1, None)
            self._earliest = round_
        return clusters

    def _begin_round(self, node: _Node) -> None:
        if (node.round - self._rounds.start) % WINDOW == 0:
            node.nearby = self._search(node)
        node.unchecked, node.in_sight, node.coupled = node.nearby.copy(), [], []

    def _search(self, node: _Node) -> list[_Node]:
        """Whoever could come within sight during the window, if both went at full speed."""
        first, last = node.round, min(node.round + WINDOW, self._rounds.stop) - 1
        here, walk = self._positions[first][node.number], (last - first) * node.speed
        spread = max(last - self._earliest, self._latest - first)
        nearby = []
        for number in self._space.around(here, LEEWAY * self._sight + walk + spread * self._speed):
            other = self._nodes[number]
            rounds = max(last - other.round, other.round - first)
            distance = max(node.sight, other.reach) + walk + rounds * other.speed
            if self._space.within(here, self._positions[other.round][number], distance):
                nearby.append(other)
        return nearby

    def _is_free(self, node: _Node) -> bool:
        """Learn whom it sees and is coupled to, until an agent turns up that blocks it."""
        within, positions = self._space.within, self._positions[node.round]
        here = positions[node.number]
        while node.unchecked:
            other = node.unchecked[-1]
            if other.round < node.round:
                distance = max(node.sight, other.reach) + (node.round - other.round) * other.speed
                if within(here, self._positions[other.round][other.number], distance):
                    other.blocks.append(node)
                    return False
            else:
                if within(here, positions[other.number], node.sight):
                    node.in_sight.append(other.number)
                if within(here, positions[other.number], max(node.reach, other.reach)):
                    node.coupled.append(other)
            node.unchecked.pop()
        return True

    def _clusters(self, freed: Iterable[_Node]) -> list[AgentCluster]:
        """The clusters of these agents in which nobody is blocked any more."""
        clusters = []
        visited: set[_Node] = set()
        for node in freed:
            if node in visited:
                continue
            members = _coupled_to(node)
            visited |= members
            if not any(member.unchecked for member in members):
                in_sight = {member.number: sorted(member.in_sight) for member in members}
                clusters.append(AgentCluster(node.round, sorted(in_sight), in_sight))
        return clusters


def _node(number: int, agent: Agent) -> _Node:
    assert agent.sight is not None
    reach = agent.sight if agent.reach is None else agent.reach
    return _Node(number, agent.sight, reach, agent.speed * LEEWAY**2)


def _coupled_to(node: _Node) -> set[_Node]:
    members, frontier = {node}, [node]
    while frontier:
        for other in frontier.pop().coupled:
            if other not in members:
                members.add(other)
                frontier.append(other)
    return members
