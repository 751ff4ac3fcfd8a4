"""What causes what: an acyclic graph from the inputs, through internals, to the objective."""

from dataclasses import dataclass
from typing import Any, Self

import networkx as nx

from sparring.study.spec import Internal, Objective, Study
from sparring.study.wording import shown


@dataclass(frozen=True, eq=False)
class Skeleton:
    """Each node has a `description`, and is `closed` if the study gives its `depends_on`."""

    graph: nx.DiGraph
    inputs: tuple[str, ...]
    objective: str

    @classmethod
    def declared(cls, study: Study) -> Self:
        """Every searched input and declared internal, with only the `depends_on` edges."""
        graph = nx.DiGraph()
        for name, entry in study.searched.items():
            graph.add_node(name, description=entry.description, closed=False)
        effects: dict[str, Internal | Objective] = {**study.internals}
        effects[study.objective.name] = study.objective
        constants = study.inputs.keys() - study.searched.keys()
        causes = {
            k: [c for c in v.depends_on or () if c not in constants] for k, v in effects.items()
        }
        for name, effect in effects.items():
            graph.add_node(name, description=effect.description, closed=bool(causes[name]))
        graph.add_edges_from((cause, name) for name in effects for cause in causes[name])
        return cls(graph, tuple(study.searched), study.objective.name)

    @property
    def internals(self) -> tuple[str, ...]:
        """Causes before their effects, and otherwise in the order they were added."""
        position = {name: index for index, name in enumerate(self.graph)}
        order = nx.lexicographical_topological_sort(self.graph, key=position.get)
        return tuple(name for name in order if name not in (*self.inputs, self.objective))

    @property
    def edges(self) -> list[tuple[str, str]]:
        """Every (cause, effect), in an order that does not depend on when each was added."""
        return [(cause, effect) for effect in self.graph for cause in self.parents(effect)]

    def parents(self, name: str) -> tuple[str, ...]:
        return tuple(cause for cause in self.graph if self.graph.has_edge(cause, name))

    def add_internal(self, name: str, description: str = "") -> None:
        """Add a node with no edges, unless the name is taken."""
        if name not in self.graph:
            self.graph.add_node(name, description=description, closed=False)

    def connect(self, cause: str, effect: str) -> str | None:
        """Add the edge, or say why it cannot be added."""
        for name in (cause, effect):
            if name not in self.graph:
                return f"{shown(name)} is an unknown variable"
        if self.graph.has_edge(cause, effect):
            return None
        if effect in self.inputs:
            return f"{shown(effect)} is an input, which nothing causes"
        if cause == self.objective:
            return f"{shown(cause)} is the objective, which causes nothing"
        if self._closed(effect):
            return f"the study already gives all that {shown(effect)} depends on"
        if nx.has_path(self.graph, effect, cause):
            return f"an edge from {shown(cause)} to {shown(effect)} would close a cycle"
        self.graph.add_edge(cause, effect)
        return None

    def completed(self) -> Self:
        """A copy with the default edges, wherever the study has not given `depends_on`.

        An internal with no cause depends on every input, and the objective depends on every
        variable that nothing else does.
        """
        whole = type(self)(self.graph.copy(), self.inputs, self.objective)
        for name in self.internals:
            if not self.parents(name):
                for cause in self.inputs:
                    whole.connect(cause, name)
        for name in (*self.inputs, *self.internals):
            if not whole.graph.out_degree(name):
                whole.connect(name, self.objective)
        return whole

    def to_json(self) -> dict[str, Any]:
        """Plain data for `json.dumps`."""
        return {
            "inputs": list(self.inputs),
            "objective": self.objective,
            "nodes": [{"name": name, **facts} for name, facts in self.graph.nodes(data=True)],
            "edges": [list(edge) for edge in self.edges],
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        graph = nx.DiGraph()
        for node in data["nodes"]:
            graph.add_node(node["name"], description=node["description"], closed=node["closed"])
        graph.add_edges_from(data["edges"])
        return cls(graph, tuple(data["inputs"]), data["objective"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Skeleton) and self.to_json() == other.to_json()

    def _closed(self, name: str) -> bool:
        return self.graph.nodes[name]["closed"]
