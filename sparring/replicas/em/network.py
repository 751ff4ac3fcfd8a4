"""All the members of an ensemble as one layered network, which a race can afford to call."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.replicas.em.algorithm import Mechanism
from sparring.replicas.em.mechanisms import Kind, activate, count_activations


@dataclass(frozen=True)
class DenseLayer:
    """The nodes at one depth. They read the inputs and every earlier layer."""

    weight: Tensor
    """`columns × units`."""
    bias: Tensor
    counts: list[int]
    readout: Tensor
    """`units × nodes`."""
    low: Tensor
    high: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        units = activate(torch.addmm(self.bias, values, self.weight), self.counts)
        return (units @ self.readout).clamp_(self.low, self.high)


@dataclass(frozen=True)
class MixtureNetwork:
    layers: list[DenseLayer]
    outputs: Tensor
    """`members × measured`: the column in which each member predicts each measured one."""

    def __call__(self, inputs: Tensor, weights: Tensor) -> Tensor:
        """Mix the members by `weights[n, members]` at `inputs[n, ·]`, into `n × measured`."""
        values = inputs
        for layer in self.layers:
            values = torch.cat([values, layer(values)], 1)
        predictions = values.index_select(1, self.outputs.view(-1)).view(-1, *self.outputs.shape)
        return (predictions * weights.unsqueeze(2)).sum(1)


@dataclass(frozen=True)
class _Placed:
    """A mechanism, with the network's columns for its parents and for the shock that it takes."""

    mechanism: Mechanism
    parents: list[int]
    shock: int | None


def merge(members: Sequence[Sequence[Mechanism]], given: int, shocks: int) -> MixtureNetwork:
    """Join members whose batch is one.

    The inputs are the `given` columns, then a shock to each of the first `shocks` measured ones.
    """
    places = [{column: column for column in range(given)} for _ in members]
    width, layers = given + shocks, []
    while ready := [
        (place, given + index, each)
        for member, place in zip(members, places, strict=True)
        for index, each in enumerate(member)
        if given + index not in place and all(parent in place for parent in each.node.parents)
    ]:
        nodes = []
        for offset, (place, index, each) in enumerate(ready):
            column = each.node.column
            shock = given + column if column is not None and column < shocks else None
            nodes.append(_Placed(each, [place[parent] for parent in each.node.parents], shock))
            place[index] = width + offset
        layers.append(_layer(nodes, width))
        width += len(nodes)
    outputs = [
        _outputs(member, place, given) for member, place in zip(members, places, strict=True)
    ]
    return MixtureNetwork(layers, torch.tensor(outputs, device=layers[0].bias.device))


def _outputs(member: Sequence[Mechanism], place: dict[int, int], given: int) -> list[int]:
    measured = [(m.node.column, i) for i, m in enumerate(member) if m.node.column is not None]
    return [place[given + index] for _, index in sorted(measured)]


def _layer(nodes: list[_Placed], width: int) -> DenseLayer:
    parts = [_units(node, width) for node in nodes]
    weight, bias, kinds = (torch.cat([part[field] for part in parts]) for field in range(3))
    readout = torch.block_diag(*(part[3][:, None] for part in parts))
    order = kinds.argsort(stable=True)
    low, high = readout.new_tensor([node.mechanism.bounds for node in nodes]).T
    weight, bias = weight[order].T.to(readout).contiguous(), bias[order].to(readout)
    return DenseLayer(
        weight, bias, count_activations(kinds), readout[order], low.clone(), high.clone()
    )


def _units(node: _Placed, width: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The weight, bias, kind and readout of each unit in use. The linear ones become one."""
    units, (readout,) = node.mechanism.units, node.mechanism.weights
    weight = units.weight.new_zeros(len(readout), width)
    weight[:, node.parents] = units.weight.T
    bias, linear = units.bias.clone(), units.kinds <= Kind.SLOPE
    weight[0] = readout[linear].double() @ weight[linear]
    bias[0] = readout[linear].double() @ bias[linear]
    if node.shock is not None:
        weight[0, node.shock] = 1
    readout = readout * ~linear
    readout[0] = 1
    used = readout != 0
    return weight[used], bias[used], units.kinds[used], readout[used]
