"""The structures that the skeletons suggest for a model of the loss."""

from collections import defaultdict
from collections.abc import Collection

import networkx as nx
from torch import Tensor

from sparring.algorithms.bayesian.settings import GraphSettings
from sparring.algorithms.protocol import Problem
from sparring.models.graph.network import Layer, Structure
from sparring.study.skeleton import Skeleton


def structures_of(problem: Problem, internals: Tensor, settings: GraphSettings) -> list[Structure]:
    """Each skeleton with what `internals` (`runs × n × k`) report and without; then a plain sum."""
    enough = (internals.isfinite().sum(1).amin(0) >= settings.fewest_reports).tolist()
    reported = {name for name, is_so in zip(problem.internals, enough, strict=True) if is_so}
    found = [
        _structure(problem, skeleton, names)
        for skeleton in problem.skeletons[: settings.skeletons]
        for names in (reported, ())
    ]
    found.append(Structure(problem.space.columns))
    shapeless = Structure((sum(problem.space.columns, ()),))
    return [each for each in dict.fromkeys(found) if each.groups and each != shapeless]


def _structure(problem: Problem, skeleton: Skeleton, reported: Collection[str]) -> Structure:
    """A hidden internal gives way to its causes, which are a group if it feeds the objective."""
    numbers = dict(zip(problem.space.names, problem.space.columns, strict=True))
    first = sum(map(len, problem.space.columns))
    depths = dict.fromkeys(range(first), 0)
    layers: dict[tuple[int, int], dict[int, tuple[int, ...]]] = defaultdict(dict)

    def causes(names: Collection[str]) -> tuple[int, ...]:
        return tuple(sorted({at for name in names for at in numbers.get(name, ())}))

    relevant, hidden = nx.ancestors(skeleton.graph, skeleton.objective), []
    for name in (name for name in skeleton.internals if name in relevant):
        numbers[name] = parents = causes(skeleton.parents(name))
        if name in reported and parents:
            number = first + problem.internals.index(name)
            numbers[name], depths[number] = (number,), 1 + max(depths[at] for at in parents)
            layers[depths[number], len(parents)][number] = parents
        else:
            hidden.append(name)

    parts = skeleton.parents(skeleton.objective)
    groups = {numbers[name] for name in parts if name in hidden}
    groups.add(causes([name for name in parts if name not in hidden]))
    return Structure(
        tuple(sorted(groups - {()})),
        tuple(Layer(tuple(nodes), tuple(nodes.values())) for _, nodes in sorted(layers.items())),
    )
