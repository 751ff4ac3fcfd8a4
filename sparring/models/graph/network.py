"""Gaussian processes composed through a graph (Astudillo and Frazier, 2021).

Variables are numbered: the f features of a design, and then the k internals.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sparring.models.gp.fit import FitSettings
from sparring.models.gp.scaling import Scaling, winsorise
from sparring.models.graph.additive import AdditiveKernel
from sparring.models.graph.node import NodeGP, SlopedKernel

RIDGE = 1e-3


@dataclass(frozen=True)
class Layer:
    """Internals that have equally many parents and do not feed each other: one batch."""

    effects: tuple[int, ...]
    parents: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Structure:
    """The loss is linear in its reported parents, plus a function of each of some groups."""

    groups: tuple[tuple[int, ...], ...]
    layers: tuple[Layer, ...] = ()
    """Causes before their effects."""

    @property
    def parents(self) -> list[int]:
        return sorted({parent for group in self.groups for parent in group})

    @property
    def reported_parents(self) -> list[int]:
        effects = {effect for layer in self.layers for effect in layer.effects}
        return [parent for parent in self.parents if parent in effects]


class ForwardPass:
    """What a pass through the graph has found so far, each `runs × draws × m`.

    A variable that is the same in every draw has one.
    """

    def __init__(self, x: Tensor) -> None:
        self.features = dict(enumerate(x[:, None].unbind(-1)))
        self.values: dict[int, Tensor] = {}
        """The internals, in their own units."""

    def causes(self, layer: Layer) -> Tensor:
        """`runs · nodes × draws × m × parents`."""
        stacked = self.stacked([parent for parents in layer.parents for parent in parents])
        return stacked.unflatten(-1, (len(layer.effects), -1)).movedim(-2, 1).flatten(0, 1)

    def stacked(self, numbers: list[int]) -> Tensor:
        """`runs × draws × m × len(numbers)` features."""
        return torch.stack(torch.broadcast_tensors(*(self.features[at] for at in numbers)), -1)

    def record(self, layer: Layer, node: NodeGP, levels: Tensor) -> None:
        """Take `runs · nodes × draws × m` levels as the layer's."""
        values = node.values(levels)
        for known, new in (self.values, values), (self.features, 0.5 + levels / math.sqrt(12)):
            columns = new.unflatten(0, (-1, len(layer.effects))).unbind(1)
            known.update(zip(layer.effects, columns, strict=True))


@dataclass(frozen=True)
class LinearTerm:
    """The part of the loss that is a weighted sum of internals, as a total of costs is wholly."""

    slopes: dict[int, Tensor]
    """`runs × 1 × 1` for each of those internals."""
    optimism: Tensor
    """`runs × n`: how far each row drew the total towards its own loss."""

    @classmethod
    def fit(cls, parents: dict[int, Tensor], y: Tensor) -> Self:
        """Least squares on the rows at which `y` and all `parents`, `runs × n` each, are known."""
        table = torch.stack([*parents.values(), y], dim=1).double()
        complete = table.isfinite().all(1, keepdim=True)
        table = winsorise(table.where(complete, torch.nan).flatten(0, 1))
        scaling = Scaling.of(table)
        table = scaling.apply(table).nan_to_num().unflatten(0, (len(y), -1)).mT
        causes, effect = table[..., :-1], table[..., -1:]
        ridge = RIDGE * torch.eye(len(parents)).to(table)
        solver = torch.linalg.solve(causes.mT @ causes + ridge, causes.mT)
        weights, leverage = solver @ effect, (causes * solver.mT).sum(2)
        spreads = scaling.spread.view(len(y), -1, 1)
        residuals = (effect - causes @ weights)[..., 0] * spreads[:, -1]
        slopes = (weights * spreads[:, -1:] / spreads[:, :-1])[..., None].unbind(1)
        return cls(dict(zip(parents, slopes, strict=True)), residuals * leverage / (1 - leverage))

    def __call__(self, variables: ForwardPass) -> Tensor:
        """`runs × draws × m`, or what broadcasts to it."""
        terms = (slope * variables.values[at] for at, slope in self.slopes.items())
        return sum(terms, self.optimism.new_zeros(len(self.optimism), 1, 1))


@dataclass(frozen=True)
class Dataset:
    """Evaluations. NaN marks a loss that failed, or an internal that was not reported."""

    x: Tensor
    """`runs × n × f` features."""
    internals: Tensor
    """`runs × n × k`."""
    y: Tensor
    """`runs × n`."""

    def reported(self, numbers: tuple[int, ...] | list[int]) -> Tensor:
        """`runs × len(numbers) × n`."""
        return self.internals[..., [at - self.x.shape[-1] for at in numbers]].mT.double()


@dataclass(frozen=True)
class FunctionNetwork:
    """A Gaussian process for each reported internal, and an additive one for the loss."""

    structure: Structure
    nodes: tuple[NodeGP, ...]
    """One for each layer."""
    total: LinearTerm
    rest: NodeGP
    """What the total leaves of the loss."""

    @classmethod
    def fit(cls, structure: Structure, rows: Dataset, settings: FitSettings) -> Self:
        def fit_layer(at: int, causes: Tensor, values: Tensor) -> NodeGP:
            internal = causes.new_tensor(structure.layers[at].parents) >= rows.x.shape[-1]
            kernel = SlopedKernel.along(internal.repeat(len(rows.y), 1), causes)
            return NodeGP.fit(kernel, causes, values, settings)

        nodes, variables = _learn(structure, rows, fit_layer)
        linear = structure.reported_parents
        parents = dict(zip(linear, rows.reported(linear).unbind(1), strict=True))
        total = LinearTerm.fit(parents, rows.y)
        causes = variables.stacked(structure.parents)[:, 0]
        groups = [[structure.parents.index(at) for at in group] for group in structure.groups]
        kernel = AdditiveKernel.over(groups, causes)
        rest = NodeGP.fit(kernel, causes, rows.y - total(variables)[:, 0], settings)
        return cls(structure, nodes, total, rest)

    def extended(self, rows: Dataset) -> Self:
        """Given more rows, at the same hyperparameters, scales and total."""
        nodes, variables = _learn(
            self.structure, rows, lambda at, causes, values: self.nodes[at].extended(causes, values)
        )
        causes = variables.stacked(self.structure.parents)[:, 0]
        rest = self.rest.extended(causes, rows.y - self.total(variables)[:, 0])
        return replace(self, nodes=nodes, rest=rest)

    def held_out(self, rows: Dataset) -> Tensor:
        """`runs × n`: each fitted row's loss from its design alone, by the other rows."""
        variables = ForwardPass(rows.x)
        for layer, node in zip(self.structure.layers, self.nodes, strict=True):
            variables.record(layer, node, node.held_out(variables.causes(layer)[:, 0])[:, None])
        rest = self.rest.held_out(variables.stacked(self.structure.parents)[:, 0])
        return self.total(variables)[:, 0] - self.total.optimism + self.rest.values(rest)

    def expected(self, x: Tensor) -> Dataset:
        """What the designs `runs × m × f` would report, if every node met its mean."""
        variables, mean, _ = self._propagate(x, None)
        loss = self.total(variables)[:, 0] + self.rest.values(mean[:, 0])
        unknown = torch.full_like(loss[:, None], torch.nan)
        numbers = range(x.shape[-1], max([x.shape[-1], *variables.values]) + 1)
        return Dataset(
            x, torch.cat([variables.values.get(at, unknown) for at in numbers], 1).mT, loss
        )

    def directions(self, x: Tensor) -> Tensor:
        """`runs × variables`: +1 or −1, the way in which each lowers the loss at `runs × 1 × f`."""
        count = 1 + max([x.shape[-1], *(max(layer.effects) for layer in self.structure.layers)])
        nudges = torch.eye(count).to(x).expand(len(x), -1, -1)
        variables, mean, _ = self._propagate(x, torch.cat([nudges, -nudges], dim=2))
        losses = (self.total(variables) + self.rest.values(mean))[..., 0].expand(-1, 2 * count)
        return torch.where(losses[:, :count] < losses[:, count:], 1, -1).to(x)

    def log_improvement(self, x: Tensor, target: Tensor, shifts: Tensor) -> Tensor:
        """`runs × m`: the log of the expected improvement on `target` (`runs × 1`), in levels.

        Each internal lies so many standard deviations from its mean as `shifts` say, which are
        `runs × variables × draws`. The last node is integrated exactly.
        """
        variables, mean, sd = self._propagate(x, shifts)
        room = target[..., None] - self.total(variables)
        z = (self.rest.warp.apply(room.flatten(1)).view(room.shape) - mean) / sd
        return (sd.log() + _log_expected_improvement(z)).logsumexp(1).to(x)

    def _propagate(self, x: Tensor, shifts: Tensor | None) -> tuple[ForwardPass, Tensor, Tensor]:
        """The internals, and the mean and standard deviation of the last node's level."""
        variables = ForwardPass(x)
        for layer, node in zip(self.structure.layers, self.nodes, strict=True):
            levels, sd = _predict(node, variables.causes(layer))
            if shifts is not None:
                levels = levels + sd * shifts[:, list(layer.effects)].flatten(0, 1)[..., None]
            variables.record(layer, node, levels)
        return variables, *_predict(self.rest, variables.stacked(self.structure.parents))


def _learn(
    structure: Structure, rows: Dataset, learn: Callable[[int, Tensor, Tensor], NodeGP]
) -> tuple[tuple[NodeGP, ...], ForwardPass]:
    """Each layer's node in turn. Where an internal is missing, its children see its prediction."""
    variables, nodes = ForwardPass(rows.x), []
    for at, layer in enumerate(structure.layers):
        causes, values = variables.causes(layer)[:, 0], rows.reported(layer.effects).flatten(0, 1)
        nodes.append(node := learn(at, causes, values))
        levels = node.posterior.y[:, -values.shape[1] :]
        if levels.isnan().any():
            levels = levels.where(levels.isfinite(), node.posterior.predict(causes)[0])
        variables.record(layer, node, levels[:, None])
    return tuple(nodes), variables


def _predict(node: NodeGP, causes: Tensor) -> tuple[Tensor, Tensor]:
    """The level's mean and standard deviation at `batch × draws × m × parents`."""
    mean, variance = node.posterior.predict(causes.flatten(1, 2))
    return mean.view(causes.shape[:3]), variance.sqrt().view(causes.shape[:3])


def _log_expected_improvement(z: Tensor) -> Tensor:
    """log E max(z + ε, 0) for a standard normal ε, by its asymptote where that underflows."""
    log_density = -(z.square() + math.log(2 * math.pi)) / 2
    exact = (log_density.exp() + z * torch.special.ndtr(z)).log()
    return torch.where(z > -5, exact, log_density - (z.square() + 3).log())
