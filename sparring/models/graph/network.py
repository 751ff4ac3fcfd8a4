"""Gaussian processes composed through a graph (Astudillo and Frazier, 2021).

Variables are numbered: the f features of a design, and then the k internals.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sparring.models.gp.fit import FitSettings
from sparring.models.gp.scaling import Scaling, winsorise
from sparring.models.graph.additive import AdditiveKernel
from sparring.models.graph.node import NodeGP, SlopedKernel
from sparring.models.observations import Column

Function = Callable[[Mapping[int, Tensor]], Tensor]
"""Elementwise, of variables by their numbers. Internals are in their own units."""

RIDGE = 1e-3
NUDGE = 0.05
"""The step, in an internal's levels, of the finite difference that gives its effect on the goal."""
NOISE_DRAWS = 48
"""The most rows over whose residuals a known function is averaged."""


@dataclass(frozen=True)
class Layer:
    """Internals that have equally many parents and do not feed each other: one batch."""

    effects: tuple[int, ...]
    parents: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Structure:
    """A goal is linear in its reported parents, plus a function of each of some groups."""

    groups: tuple[tuple[int, ...], ...]
    layers: tuple[Layer, ...] = ()
    """Causes before their effects."""
    known: Function | None = None
    """What takes the place of the linear part, if the study says how the goal is computed."""

    @property
    def parents(self) -> list[int]:
        return sorted({parent for group in self.groups for parent in group})

    @property
    def effects(self) -> list[int]:
        return [effect for layer in self.layers for effect in layer.effects]


class ForwardPass:
    """What a pass through the graph has found so far, for several variants of each design."""

    def __init__(self, x: Tensor) -> None:
        self.features = dict(enumerate(x[:, None].unbind(-1)))
        """`runs × variants × m`. A variable that is the same in every variant has one."""
        self.levels: list[Tensor] = []
        """`runs · nodes × variants × m` for each layer."""

    def causes(self, layer: Layer) -> Tensor:
        """`runs · nodes × variants × m × parents`."""
        stacked = self.stacked([parent for parents in layer.parents for parent in parents])
        return stacked.unflatten(-1, (len(layer.effects), -1)).movedim(-2, 1).flatten(0, 1)

    def stacked(self, numbers: list[int]) -> Tensor:
        """`runs × variants × m × len(numbers)` features."""
        return torch.stack(torch.broadcast_tensors(*(self.features[at] for at in numbers)), -1)

    def record(self, layer: Layer, levels: Tensor) -> None:
        self.levels.append(levels)
        self.features |= _by_number(layer, 0.5 + levels / math.sqrt(12))


@dataclass(frozen=True)
class WeightedSum:
    """The part of a goal that is linear in internals, as a total of costs is wholly."""

    slopes: dict[int, Tensor]
    """`runs × 1 × 1 × 1` for each of those internals."""
    optimism: Tensor
    """`runs × n`: how far each row drew the sum towards its own value."""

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
        slopes = (weights * spreads[:, -1:] / spreads[:, :-1])[..., None, None].unbind(1)
        return cls(dict(zip(parents, slopes, strict=True)), residuals * leverage / (1 - leverage))

    def __call__(self, variables: Mapping[int, Tensor]) -> Tensor:
        terms = (slope * variables[at] for at, slope in self.slopes.items())
        return sum(terms, self.optimism.new_zeros(len(self.optimism), 1, 1, 1))


@dataclass(frozen=True)
class Sensitivity:
    """How a goal depends on the errors of one batch of nodes, at `runs × m` designs."""

    node: NodeGP
    causes: Tensor
    """`runs · nodes × m × parents`."""
    slope: Tensor
    """`runs · nodes × m`: the change in the goal for each unit of a node's level."""

    @property
    def noise(self) -> Tensor:
        """`runs · nodes × m`: the variance that each node's noise passes on to the goal."""
        return self.slope.square() * self.node.posterior.kernel.noise[:, None]


@dataclass(frozen=True)
class FunctionNetwork:
    """A Gaussian process for each reported internal, and an additive one for the goal."""

    structure: Structure
    nodes: tuple[NodeGP, ...]
    """One for each layer."""
    total: Function
    noises: tuple[Tensor, ...] = ()
    """`runs · nodes × draws` for each layer: the noise, in levels, that the total averages over."""
    rest: NodeGP | None = None
    """What the total leaves of the goal."""

    @classmethod
    def fit(cls, structure: Structure, rows: Column, settings: FitSettings) -> Self:
        def fit_layer(at: int, causes: Tensor, values: Tensor) -> NodeGP:
            internal = causes.new_tensor(structure.layers[at].parents) >= rows.x.shape[-1]
            kernel = SlopedKernel.along(internal.repeat(len(rows.y), 1), causes)
            return NodeGP.fit(kernel, causes, values, settings)

        nodes, seen = _learn(structure, rows, fit_layer)
        linear = [at for at in structure.parents if at in structure.effects]
        parents = dict(zip(linear, _reported(rows, linear).unbind(1), strict=True))
        network = cls(structure, nodes, structure.known or WeightedSum.fit(parents, rows.y))
        network = replace(network, noises=network._noises(rows.x))
        if not structure.groups:
            return network
        causes, left = network._remainder(seen, rows.y)
        groups = [[structure.parents.index(at) for at in group] for group in structure.groups]
        rest = NodeGP.fit(AdditiveKernel.over(groups, causes), causes, left, settings)
        return replace(network, rest=rest)

    def extended(self, rows: Column) -> Self:
        """Given more rows, at the same hyperparameters, scales and total."""
        nodes, seen = _learn(self.structure, rows, lambda at, *new: self.nodes[at].extended(*new))
        rest = self.rest and self.rest.extended(*self._remainder(seen, rows.y))
        return replace(self, nodes=nodes, rest=rest)

    def believing(self, x: Tensor, where: Tensor) -> Self:
        """As if every node had met its mean at `runs × m × f`, where `runs × m` is true."""
        nodes = [each.node.believing(each.causes, where) for each in self.linearised(x)[1]]
        return replace(self, nodes=tuple(nodes[: len(self.nodes)]), rest=self.rest and nodes[-1])

    def mean(self, x: Tensor) -> Tensor:
        """`runs × m`: the goal's mean at `runs × m × f`."""
        return self._goal(self._propagate(x, _mean), _mean)[:, 0]

    def held_out(self, x: Tensor) -> Tensor:
        """As `mean` at the rows that it was fitted to, each from the other rows alone."""
        optimism = self.total.optimism if isinstance(self.total, WeightedSum) else 0
        return self._goal(self._propagate(x, _held_out), _held_out)[:, 0] - optimism

    def linearised(self, x: Tensor) -> tuple[Tensor, list[Sensitivity]]:
        """The `mean`, and its first-order dependence on each layer and on the rest."""
        sizes = [len(layer.effects) for layer in self.structure.layers]
        nudges = NUDGE * torch.eye(1 + sum(sizes)).to(x)[1:, :, None]
        found = self._propagate(x, _mean, [own.repeat(len(x), 1, 1) for own in nudges.split(sizes)])
        goal = self._goal(found, _mean)
        slopes = ((goal[:, 1:] - goal[:, :1]) / NUDGE).split(sizes, dim=1)
        parts = [
            Sensitivity(node, found.causes(layer)[:, 0], slope.flatten(0, 1))
            for layer, node, slope in zip(self.structure.layers, self.nodes, slopes, strict=True)
        ]
        if rest := self.rest:
            causes = found.stacked(self.structure.parents)[:, 0]
            parts.append(Sensitivity(rest, causes, rest.slope(rest.posterior.mean(causes))))
        return goal[:, 0], parts

    def _propagate(
        self, x: Tensor, predict: "Prediction", shifts: list[Tensor] | None = None
    ) -> ForwardPass:
        """Each layer's `shifts`, `runs · nodes × variants × m`, are added to its levels."""
        found = ForwardPass(x)
        for at, (layer, node) in enumerate(zip(self.structure.layers, self.nodes, strict=True)):
            found.record(layer, predict(node, found.causes(layer)) + (shifts[at] if shifts else 0))
        return found

    def _goal(self, found: ForwardPass, predict: "Prediction") -> Tensor:
        """`runs × variants × m`: the mean over the noise."""
        goal = self._total(found, self.noises)
        if rest := self.rest:
            levels = predict(rest, found.stacked(self.structure.parents))
            goal = goal + rest.values(levels[..., None] + rest.noise_nodes[:, None, None]).mean(3)
        return goal

    def _total(self, found: ForwardPass, noises: tuple[Tensor, ...]) -> Tensor:
        variables = {at: each[..., None] for at, each in found.features.items()}
        layers = zip(self.structure.layers, self.nodes, found.levels, noises, strict=True)
        for layer, node, levels, noise in layers:
            variables |= _by_number(layer, node.values(levels[..., None] + noise[:, None, None]))
        return self.total(variables).nanmean(3) + torch.zeros_like(found.features[0])

    def _remainder(self, seen: ForwardPass, y: Tensor) -> tuple[Tensor, Tensor]:
        """The features and the values that the rest learns from."""
        total = self._total(seen, tuple(0 * noise[:, :1] for noise in self.noises))
        return seen.stacked(self.structure.parents)[:, 0], y - total[:, 0]

    def _noises(self, x: Tensor) -> tuple[Tensor, ...]:
        """A sum needs only each node's variance. Another function needs the noise's whole shape.

        So it gets the latest rows' residuals, with what each passed on to the later nodes.
        """
        if not self.structure.known:
            return tuple(node.noise_nodes for node in self.nodes)
        x, residuals = x[:, -NOISE_DRAWS:], [node.residuals(NOISE_DRAWS) for node in self.nodes]
        shifts = [torch.stack([0 * each, each], dim=1) for each in residuals]
        noises = (each[:, 1] - each[:, 0] for each in self._propagate(x, _mean, shifts).levels)
        return tuple(each - each.mean(1, keepdim=True) for each in noises)


Prediction = Callable[[NodeGP, Tensor], Tensor]
"""A node's levels `batch × variants × m`, at `batch × variants × m × parents`."""


def _mean(node: NodeGP, causes: Tensor) -> Tensor:
    return node.posterior.mean(causes.flatten(1, 2)).view(causes.shape[:3])


def _held_out(node: NodeGP, causes: Tensor) -> Tensor:
    return node.held_out(causes[:, 0])[:, None]


def _by_number(layer: Layer, batch: Tensor) -> dict[int, Tensor]:
    """From `runs · nodes × …` to `runs × …` for each node."""
    columns = batch.unflatten(0, (-1, len(layer.effects))).unbind(1)
    return dict(zip(layer.effects, columns, strict=True))


def _reported(rows: Column, numbers: tuple[int, ...] | list[int]) -> Tensor:
    """`runs × len(numbers) × n`."""
    return rows.outcomes[..., [1 + at - rows.x.shape[-1] for at in numbers]].mT.double()


def _learn(
    structure: Structure, rows: Column, learn: Callable[[int, Tensor, Tensor], NodeGP]
) -> tuple[tuple[NodeGP, ...], ForwardPass]:
    """Each layer's node in turn. Where an internal is missing, its children see its prediction."""
    seen, nodes = ForwardPass(rows.x), []
    for at, layer in enumerate(structure.layers):
        causes, values = seen.causes(layer)[:, 0], _reported(rows, layer.effects).flatten(0, 1)
        nodes.append(node := learn(at, causes, values))
        levels = node.posterior.y[:, -values.shape[1] :]
        if levels.isnan().any():
            levels = levels.where(levels.isfinite(), node.posterior.mean(causes))
        seen.record(layer, levels[:, None])
    return tuple(nodes), seen
