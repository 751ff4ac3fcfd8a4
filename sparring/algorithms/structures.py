"""The structures that the skeletons, and any `equals`, suggest for a network that models a goal."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import networkx as nx
import torch
from torch import Tensor

from sparring.algorithms.protocol import Problem
from sparring.models.graph.network import Layer, Structure
from sparring.models.observations import Column
from sparring.replicas.approximations.formula import Equality
from sparring.study.computed import computed_in
from sparring.study.goals import Goal, decisive_internals
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Study

SKELETONS = 3
"""The most whose structures are compared."""
FEWEST_REPORTS = 6
"""An internal with fewer counts as hidden."""


@dataclass(frozen=True, eq=False)
class KnownGoal:
    """A goal with a computed objective among its terms, as a function of a network's variables."""

    goal: Goal
    space: Space
    equalities: dict[int, Equality]
    """By the positions of those terms among the outcomes."""

    @property
    def parents(self) -> set[str]:
        """The outcomes that it reads."""
        names = self.space.study.objective.name, *self.space.study.internals
        named = (name for each in self.equalities.values() for name in each.computed.outcomes)
        return {*named, *(names[at] for at in self.goal.weights if at not in self.equalities)}

    def __call__(self, variables: Mapping[int, Tensor]) -> Tensor:
        study, f = self.space.study, sum(map(len, self.space.columns))
        features = torch.stack([variables[at] for at in range(f)], dim=-1)
        outcomes = {1 + at - f: each for at, each in variables.items() if at >= f}
        named = {name: outcomes[at] for at, name in enumerate(study.internals, 1) if at in outcomes}
        for at, equality in self.equalities.items():
            outcomes[at] = equality(features, named) * (1 if at else study.objective.sign)
        return self.goal.of(outcomes)


def structures_of(problem: Problem, goal: Goal, rows: Column) -> list[Structure]:
    """Each skeleton with the internals that the rows report, and with all of them hidden."""
    space = problem.space
    skeletons = problem.skeletons[:SKELETONS] if _has_graph(space.study) else ()
    enough = (rows.outcomes[..., 1:].isfinite().sum(1).amin(0) >= FEWEST_REPORTS).tolist()
    reported = {name for name, is_so in zip(problem.internals, enough, strict=False) if is_so}
    names, computed = (space.study.objective.name, *problem.internals), computed_in(space.study)
    terms = {at: names[at] for at in goal.weights}
    equalities = {at: Equality(computed[k], space) for at, k in terms.items() if k in computed}
    if equalities and (known := KnownGoal(goal, space, equalities)).parents <= reported:
        found = [
            replace(_structure(problem, each, known.parents, reported), known=known)
            for each in skeletons
        ]
        # A chain's outcomes are means over rounds, and replicas only imitate the formula.
        is_exact = problem.thorough and not problem.chain
        return [*dict.fromkeys(replace(each, groups=()) if is_exact else each for each in found)]

    def parents(skeleton: Skeleton) -> set[str]:
        """A goal of one outcome is that outcome's own node. A sum of several is their child."""
        own = {name for at, name in terms.items() if at == 0 or len(terms) == 1}
        return {*terms.values()}.union(*map(skeleton.parents, own)) - own

    found = [
        _structure(problem, each, parents(each), k) for each in skeletons for k in (reported, ())
    ]
    shapeless = Structure((sum(space.columns, ()),))
    return [each for each in dict.fromkeys(found) if each.groups and each != shapeless]


def _has_graph(study: Study) -> bool:
    """Whether anyone has said what causes what, or an internal is reported that is no goal."""
    declared = study.objective.depends_on or any(i.depends_on for i in study.internals.values())
    reported = len(study.internals) > len(decisive_internals(study))
    return bool(declared or reported or computed_in(study) or study.llm_for("planner"))


def _structure(
    problem: Problem, skeleton: Skeleton, parts: set[str], reported: Collection[str]
) -> Structure:
    """That of a goal with these parents. A hidden one gives way to its causes, as a group."""
    numbers = dict(zip(problem.space.names, problem.space.columns, strict=True))
    first = sum(map(len, problem.space.columns))
    depths = dict.fromkeys(range(first), 0)
    layers: dict[tuple[int, int], dict[int, tuple[int, ...]]] = defaultdict(dict)

    def causes(names: Collection[str]) -> tuple[int, ...]:
        return tuple(sorted({at for name in names for at in numbers.get(name, ())}))

    relevant, hidden = parts.union(*(nx.ancestors(skeleton.graph, name) for name in parts)), set()
    for name in (name for name in skeleton.internals if name in relevant):
        numbers[name] = parents = causes(skeleton.parents(name))
        if name in reported and parents:
            number = first + problem.internals.index(name)
            numbers[name], depths[number] = (number,), 1 + max(depths[at] for at in parents)
            layers[depths[number], len(parents)][number] = parents
        else:
            hidden.add(name)

    groups = {numbers[name] for name in parts & hidden} | {causes(parts - hidden)}
    return Structure(
        tuple(sorted(groups - {()})),
        tuple(Layer(tuple(nodes), tuple(nodes.values())) for _, nodes in sorted(layers.items())),
    )
