"""A chain as a skeleton of one round: (design, state) → next state → loss."""

from collections.abc import Sequence

import networkx as nx
import torch
from torch import Tensor

from sparring.replicas.data import Transitions
from sparring.replicas.em.table import DataTable, Node, Wiring, tabulate, usable_rows
from sparring.replicas.skeletons.screening import correlation, forward_select
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Study

MOST_NUMBERS = 12
SAME_NUMBER = 0.9999
"""Two numbers this closely correlated are one."""


def tabulate_rounds(
    study: Study, space: Space, data: Transitions, rng: torch.Generator
) -> DataTable:
    """The rounds, with the numbers in the state that are worth modelling.

    A fresh start says nothing of the transition, so it is left out where other rounds abound.
    """
    continued = data.before.isfinite().any(1)
    stateful = 2 * continued.sum() > len(data)
    rows = usable_rows(data.y.where(continued, torch.nan) if stateful else data.y, rng)
    before, after, y = data.before[rows].double(), data.after[rows].double(), data.y[rows].double()
    kept = _worth_modelling(study, data.names, before, after, y) if stateful else []
    reported = {data.names[index]: after[:, index] for index in kept}
    earlier = {data.names[index]: before[:, index] for index in kept}
    return tabulate(space, data.x[rows], y, reported, rng, before=earlier)


def starting_state(data: Transitions, table: DataTable) -> Tensor:
    """The levels `s` of the earliest state that was seen."""
    state = table.given.new_zeros(len(table.columns))
    for place, (name, scale) in enumerate(table.columns.items()):
        values = data.before[:, data.names.index(name)]
        state[place] = scale.levels(values[values.isfinite()][:1]).sum()
    return state


def _worth_modelling(
    study: Study, names: Sequence[str], before: Tensor, after: Tensor, y: Tensor
) -> list[int]:
    """Declared internals first, then the numbers that go most with this loss or the next."""
    earlier, later, losses = before.T.cpu().numpy(), after.T.cpu().numpy(), y.cpu().numpy()

    def priority(index: int) -> tuple[bool, float]:
        ties = [abs(correlation(values[index], losses)) for values in (earlier, later)]
        memory = abs(correlation(earlier[index], later[index]))
        return names[index] in study.internals, max(ties) + memory / 2

    moving = [
        index
        for index, name in enumerate(names)
        if name != study.objective.name and _goes_both_ways(after[:, index] - before[:, index])
    ]
    kept: list[int] = []
    for index in sorted(moving, key=priority, reverse=True):
        copies = (abs(correlation(later[index], later[other])) > SAME_NUMBER for other in kept)
        if len(kept) < MOST_NUMBERS and (names[index] in study.internals or not any(copies)):
            kept.append(index)
    return kept


def _goes_both_ways(changes: Tensor) -> bool:
    """False of constants, and of counters and running totals, which have no steady state."""
    return bool((changes > 0).any() and (changes < 0).any())


def round_wirings(
    skeletons: Sequence[Skeleton], space: Space, table: DataTable, plain: Skeleton
) -> dict[Wiring, Skeleton]:
    """Ways to wire one round, each with the skeleton behind it: `plain`, unless a drawn one."""
    s, given = len(table.columns), table.given.shape[1]
    design = tuple(range(given - s))
    before, after = tuple(range(given - s, given)), tuple(range(given, given + s))
    everything = design + before + after
    apart = [(*design, own) for own in before]
    together = [design + before] * s
    screened = [
        tuple(sorted({*own, *_screened(table, column, before)})) for column, own in enumerate(apart)
    ]
    ways = [
        (apart, design + after, plain),
        (together, everything, plain),
        (screened, design + after, plain),
        (screened, tuple(sorted({*design, *_screened(table, s, everything)})), plain),
        *((_drawn(each, space, table, apart), design + after, each) for each in skeletons),
    ]
    wirings: dict[Wiring, Skeleton] = {}
    for state, loss, skeleton in ways:
        nodes = (Node(parents, column) for column, parents in enumerate([*state, loss]))
        wirings.setdefault(tuple(nodes), skeleton)
    return wirings


def _screened(table: DataTable, column: int, candidates: tuple[int, ...]) -> list[int]:
    values = torch.cat([table.given, table.measured], 1).double().cpu().numpy()
    effect = values[:, table.given.shape[1] + column]
    return forward_select(effect, {place: values[:, [place]] for place in candidates})


def _drawn(
    skeleton: Skeleton, space: Space, table: DataTable, defaults: list[tuple[int, ...]]
) -> list[tuple[int, ...]]:
    """A number that the skeleton names depends on its own past and on its ancestors there."""
    first = table.given.shape[1] - len(table.columns)
    places = {name: list(where) for name, where in zip(space.names, space.columns, strict=True)}
    places |= {name: [first + index] for index, name in enumerate(table.columns)}

    def parents(name: str) -> tuple[int, ...]:
        causes = {name, *nx.ancestors(skeleton.graph, name)}
        return tuple(sorted(place for cause in causes for place in places.get(cause, [])))

    return [
        parents(name) if name in skeleton.internals else default
        for name, default in zip(table.columns, defaults, strict=True)
    ]
