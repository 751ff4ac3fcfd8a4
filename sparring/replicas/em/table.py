"""The data as standardised columns, and a skeleton as a wiring between those columns."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.errors import InputError
from sparring.replicas.em.scales import Scale, loss_scale, without_outliers
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space

MOST_ROWS = 500
FEWEST_ROWS = 3


@dataclass(frozen=True)
class Node:
    """An internal, a number in the state, or the objective."""

    parents: tuple[int, ...]
    """Indices into the table's given columns, followed by the nodes before this one."""
    column: int | None
    """Its measured column; none if it is hidden."""


Wiring = tuple[Node, ...]
"""Nodes in causal order. The objective is the last."""


@dataclass(frozen=True)
class DataTable:
    """The rows to fit, shuffled and standardised."""

    x: Tensor
    """`n × d`: the designs."""
    given: Tensor
    """`n × g`: the designs' features, then for a chain the state before the round."""
    measured: Tensor
    """`n × (k + 1)`: the named columns, NaN where not reported, then the loss."""
    losses: Tensor
    """`n`, in the user's scale; NaN where a row measured only other goals."""
    scale: Scale
    columns: dict[str, Scale]
    """The `k` named columns: reported internals, or for a chain the state after the round."""

    def __len__(self) -> int:
        return len(self.losses)

    def bounds(self, node: Node) -> tuple[float, float]:
        """The levels that a node may take: what was seen, with room to extrapolate.

        An internal or a state that was never seen below zero stays at or above it.
        """
        if node.column is None:
            return -6.0, 6.0
        column = self.measured[:, node.column]
        low, high = (float(end) for end in column[column.isfinite()].aminmax())
        span = high - low
        if node.column == len(self.columns):
            return low - 3 * span, high + 3 * span
        zero = float(list(self.columns.values())[node.column].levels(column.new_zeros(())))
        never_negative = zero <= low + 1e-5
        return max(low - span, zero) if never_negative else low - span, high + span


def centred_features(space: Space, x: Tensor) -> Tensor:
    """`… × f`: features of mean 0 and variance 1 over the unit cube."""
    return centred(space.features(x))


def centred(features: Tensor) -> Tensor:
    return (features - 0.5) * math.sqrt(12)


def usable_rows(y: Tensor, rng: torch.Generator, partial: Tensor | None = None) -> Tensor:
    """The indices of the rows that neither failed nor are outliers: shuffled, and capped.

    `partial` marks those that did not fail, though they may have no loss.
    """
    rows = without_outliers(y).isfinite().nonzero()[:, 0]
    if len(rows) < FEWEST_ROWS:
        raise InputError(
            f"Only {len(rows)} of {len(y)} results are usable, which is too few to fit replicas to."
            " Add history, or use `sparring run`, which buys a pilot."
        )
    parts = [rows] if partial is None else [rows, (partial & y.isnan()).nonzero()[:, 0]]
    orders = [torch.randperm(len(each), generator=rng, device=rng.device) for each in parts]
    return torch.cat([each[order[:MOST_ROWS]] for each, order in zip(parts, orders, strict=True)])


def tabulate(
    space: Space,
    x: Tensor,
    y: Tensor,
    reported: Mapping[str, Tensor],
    rng: torch.Generator,
    before: Mapping[str, Tensor] | None = None,
    decisive: Collection[str] = (),
) -> DataTable:
    """Standardise usable rows. A column that is hardly ever reported is left out.

    The `decisive` ones may take a logarithmic scale, as the loss may.
    """
    cleaned = {name: without_outliers(values) for name, values in reported.items()}
    columns = {
        name: Scale.of(values)
        for name, values in cleaned.items()
        if values.isfinite().sum() >= FEWEST_ROWS
    }
    x, losses = x.to(space.dtype), y.double()
    given = centred_features(space, x)
    for name in (name for name in columns if name in decisive):
        rows = cleaned[name].isfinite()
        columns[name] = loss_scale(cleaned[name][rows], given[rows].double(), rng)
    if before:
        state = [scale.levels(without_outliers(before[name])) for name, scale in columns.items()]
        given = torch.column_stack([given, *state]).nan_to_num().to(x)
    named = [scale.levels(cleaned[name]) for name, scale in columns.items()]
    causes, rows = torch.column_stack([given, *named]).nan_to_num(), losses.isfinite()
    scale = loss_scale(losses[rows], causes[rows], rng)
    measured = torch.column_stack([*named, scale.levels(losses)]).to(x)
    return DataTable(x, given, measured, losses, scale, columns)


def wire(skeleton: Skeleton, space: Space, table: DataTable) -> Wiring:
    """A skeleton in terms of the table's columns."""
    places = {name: list(where) for name, where in zip(space.names, space.columns, strict=True)}
    measured = {name: index for index, name in enumerate([*table.columns, skeleton.objective])}
    nodes: list[Node] = []
    for name in [*skeleton.internals, skeleton.objective]:
        parents = sorted(place for parent in skeleton.parents(name) for place in places[parent])
        places[name] = [table.given.shape[1] + len(nodes)]
        nodes.append(Node(tuple(parents), measured.get(name)))
    return tuple(nodes)
