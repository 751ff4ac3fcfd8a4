"""Where agents are: in the plane or on a graph, indexed so that the near ones are quick to find."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import product
from typing import Any, Protocol

import networkx as nx

Position = Any


class Topology(Protocol):
    def position(self, value: object) -> Position:
        """The position that a JSON value stands for. A ValueError says what it should have been."""

    def within(self, here: Position, there: Position, distance: float) -> bool: ...

    def put(self, agent: int, position: Position) -> None:
        """Move an agent to there, from wherever it was."""

    def around(self, position: Position, distance: float) -> Iterable[int]:
        """Every agent within the distance, and perhaps some more."""


class _Cells:
    """Which agents are in each cell of a space."""

    def __init__(self) -> None:
        self.occupants: dict[Any, set[int]] = defaultdict(set)
        self._cell_of: dict[int, Hashable] = {}

    def put(self, agent: int, cell: Hashable) -> None:
        old = self._cell_of.get(agent)
        if old == cell:
            return
        if old is not None:
            self.occupants[old].remove(agent)
            if not self.occupants[old]:
                del self.occupants[old]
        self.occupants[cell].add(agent)
        self._cell_of[agent] = cell

    def agents_in(self, cells: Iterable[Hashable]) -> list[int]:
        return [agent for cell in cells for agent in self.occupants.get(cell, ())]


class Plane:
    """Straight-line distance, over a grid of squares that are `side` wide."""

    def __init__(self, side: float) -> None:
        self._side = side or 1.0
        self._cells = _Cells()

    def position(self, value: object) -> Position:
        match value:
            case [int() | float() as x, int() | float() as y] if abs(x) + abs(y) < 1e100:
                return x, y
        raise ValueError("two finite numbers, [x, y]")

    def within(self, here: Position, there: Position, distance: float) -> bool:
        return math.dist(here, there) <= distance

    def put(self, agent: int, position: Position) -> None:
        self._cells.put(agent, (self._cell(position[0]), self._cell(position[1])))

    def around(self, position: Position, distance: float) -> Iterable[int]:
        xs, ys = (range(self._cell(c - distance), self._cell(c + distance) + 1) for c in position)
        occupied = self._cells.occupants
        if (xs.stop - xs.start) * (ys.stop - ys.start) > len(occupied):
            return self._cells.agents_in((x, y) for x, y in occupied if x in xs and y in ys)
        return self._cells.agents_in(product(xs, ys))

    def _cell(self, coordinate: float) -> int:
        return math.floor(coordinate / self._side)


class Network:
    """Hops in a graph, along its edges in either direction."""

    def __init__(self, graph: nx.Graph) -> None:
        self._graph = graph.to_undirected(as_view=True)
        self._cells = _Cells()
        self._searched: dict[Position, tuple[int, dict[Position, int]]] = {}

    def position(self, value: object) -> Position:
        node = tuple(value) if isinstance(value, list) else value  # JSON has no tuples
        if node not in self._graph:
            raise ValueError("a node of the society's graph")
        return node

    def within(self, here: Position, there: Position, distance: float) -> bool:
        return self._hops(here, distance).get(there, math.inf) <= distance

    def put(self, agent: int, position: Position) -> None:
        self._cells.put(agent, position)

    def around(self, position: Position, distance: float) -> Iterable[int]:
        return self._cells.agents_in(self._hops(position, distance))

    def _hops(self, node: Position, distance: float) -> dict[Position, int]:
        """The hops to every node within the distance. The widest search from each is kept."""
        depth, hops = self._searched.get(node, (-1, {}))
        if depth < int(distance):
            hops = nx.single_source_shortest_path_length(self._graph, node, int(distance))
            self._searched[node] = int(distance), hops
        return hops
