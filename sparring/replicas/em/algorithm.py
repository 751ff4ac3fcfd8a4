"""Fitting one skeleton: Algorithm 1 of Zhang et al. (2025), Appendix A.1.2.

Every start is fitted on every set of training rows, all in one batch of `starts × sets`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sparring.replicas.em.mechanisms import Units, choose_family, rectified, ridge
from sparring.replicas.em.table import DataTable, Node, Wiring

# A node whose data are hidden cannot choose its own family, so each start makes a guess:
# (the family of such internals, that of the objective, the penalty).
STARTS = (
    ("parabola", "linear", 0.3),
    ("spline", "linear", 0.05),
    ("quadratic", "linear", 1.0),
    ("linear", "spline", 0.3),
    ("network", "parabola", 0.05),
)
WARM_STEPS = 100
WARM_ROWS = 128
ROUNDS = 2
E_STEPS = 10
CONSISTENCY = 1.0
"""λ, the weight of a node's agreement with its mechanism."""
ENOUGH_ROWS = 8


@dataclass(frozen=True)
class Mechanism:
    """One node's function, for each member of the batch."""

    node: Node
    units: Units
    bounds: tuple[float, float]
    weights: Tensor
    """`batch × units`."""
    prior: Tensor
    """`batch × units`."""
    penalty: Tensor
    """`batch`."""
    settled: bool
    """Whether every row reports it and its parents, so that EM has nothing to add."""

    def __call__(self, basis: Tensor) -> Tensor:
        """`[batch ×] n × units` to `batch × n`."""
        if basis.dim() == 2:
            return (self.weights @ basis.T).clamp(*self.bounds)
        return (basis * self.weights[:, None]).sum(-1).clamp(*self.bounds)


class Passes:
    """Passes through a wiring, on fixed rows. Node values are shaped `nodes × batch × n`."""

    def __init__(self, mechanisms: list[Mechanism], table: DataTable, rows: slice) -> None:
        self.given = table.given[rows]
        self.data = _node_data([each.node for each in mechanisms], table)[:, None, rows]
        self.known = self.data.isfinite()
        self.data = self.data.nan_to_num()
        # The units of a node without hidden causes are the same at every step.
        self.fixed = {
            index: each.units(_seen_parents(each.node, self.given, self.data[:, 0]))
            for index, each in enumerate(mechanisms)
            if all(parent < self.given.shape[1] for parent in each.node.parents)
        }

    def basis(self, index: int, mechanism: Mechanism, values: list[Tensor]) -> Tensor:
        if index in self.fixed:
            return self.fixed[index]
        width = self.given.shape[1]
        parents = [
            self.given[:, parent] if parent < width else values[parent - width]
            for parent in mechanism.node.parents
        ]
        return mechanism.units(torch.stack(torch.broadcast_tensors(*parents), -1))

    def forward(self, mechanisms: list[Mechanism], *, clamped: bool) -> Tensor:
        """Each node's prediction. If `clamped`, its children see its data where there are any."""
        values: list[Tensor] = []
        predictions = []
        for index, mechanism in enumerate(mechanisms):
            prediction = mechanism(self.basis(index, mechanism, values))
            predictions.append(prediction)
            values.append(self.clamp(prediction, index) if clamped else prediction)
        return torch.stack(predictions)

    def clamp(self, values: Tensor, nodes: int | slice = slice(None)) -> Tensor:
        return torch.where(self.known[nodes], self.data[nodes], values)


def em_iterates(
    wiring: Wiring, table: DataTable, training: Tensor, rng: torch.Generator
) -> Iterator[list[Mechanism]]:
    """The mechanisms after the warm start and after each round, fitted on `training[sets, n]`."""
    data = _node_data(list(wiring), table)
    starts = 1 if data.isfinite().all() else len(STARTS)
    mechanisms = [_initialise(node, table, data, training, starts, rng) for node in wiring]
    if all(each.settled for each in mechanisms):
        yield mechanisms
        return
    rows = training.repeat(starts, 1)
    first = slice(WARM_ROWS)
    mechanisms = _warm_start(mechanisms, Passes(mechanisms, table, first), rows[:, first])
    yield mechanisms
    graph = Passes(mechanisms, table, slice(None))
    latents = graph.clamp(graph.forward(mechanisms, clamped=True))  # line 6
    for _ in range(ROUNDS):
        latents = _e_step(mechanisms, graph, latents, rows)
        mechanisms = _m_step(mechanisms, graph, latents, rows)
        yield mechanisms


def _node_data(nodes: list[Node], table: DataTable) -> Tensor:
    """`nodes × n`, NaN where hidden."""
    hidden = torch.full_like(table.measured[:, 0], torch.nan)
    return torch.stack([hidden if n.column is None else table.measured[:, n.column] for n in nodes])


def _seen_parents(node: Node, given: Tensor, data: Tensor) -> Tensor:
    return torch.cat([given, data.T], 1)[:, list(node.parents)]


def _initialise(
    node: Node, table: DataTable, data: Tensor, training: Tensor, starts: int, rng: torch.Generator
) -> Mechanism:
    """Lines 3 and 4. A node that is reported along with its parents is fitted outright."""
    units = Units.draw(len(node.parents), rng)
    parents, (own,) = _seen_parents(node, table.given, data), _node_data([node], table)
    complete = parents.isfinite().all(1) & own.isfinite()
    if complete.sum() >= min(ENOUGH_ROWS, len(table)):
        seen = units, parents.nan_to_num(), own.nan_to_num(), training & complete
        fit = rectified(choose_family(*seen), *seen, bounds=table.bounds(node))
        weights, prior = fit.weights.repeat(starts, 1), fit.prior.repeat(starts, 1)
        penalty = fit.penalty.repeat(starts)
    else:
        is_objective = node.column == len(table.columns)
        prior = torch.stack([units.prior(last if is_objective else f) for f, last, _ in STARTS])
        draw = torch.empty_like(prior).normal_(generator=rng)
        weights = 0.1 * draw * prior.clamp(max=1)
        penalty = prior.new_tensor([penalty for _, _, penalty in STARTS])
        weights, prior, penalty = (
            each.repeat_interleave(len(training), 0) for each in (weights, prior, penalty)
        )
    settled = bool(complete.all())
    return Mechanism(node, units, table.bounds(node), weights.to(own), prior, penalty, settled)


def _warm_start(mechanisms: list[Mechanism], graph: Passes, rows: Tensor) -> list[Mechanism]:
    """Line 5: fit end to end. Steps are taken in units of the prior, which keeps the families."""
    free = {index: each for index, each in enumerate(mechanisms) if not each.settled}
    priors = [each.prior.to(each.weights).clamp(max=1) for each in free.values()]
    start = torch.cat([each.weights for each in free.values()], 1)
    prior = torch.cat(priors, 1)
    precision = torch.cat(
        [(each.penalty[:, None] / each.prior**2).nan_to_num(posinf=0) for each in free.values()], 1
    ).to(start)

    def with_weights(weights: Tensor) -> list[Mechanism]:
        parts = dict(zip(free, weights.split([p.shape[1] for p in priors], 1), strict=True))
        return [replace(m, weights=parts.get(i, m.weights)) for i, m in enumerate(mechanisms)]

    def loss(step: Tensor) -> Tensor:
        weights = start + step * prior
        errors = graph.forward(with_weights(weights), clamped=True) - graph.data
        return (errors.square() * (graph.known & rows)).sum() + (precision * weights**2).sum()

    step = _descend(loss, torch.zeros_like(start), WARM_STEPS, rate=0.15)
    return with_weights(start + step * prior)


def _e_step(mechanisms: list[Mechanism], graph: Passes, latents: Tensor, rows: Tensor) -> Tensor:
    """Line 8: move the hidden values to reduce L_E. What was reported stays clamped."""

    def loss(free: Tensor) -> Tensor:
        values = graph.clamp(free)
        parents = list(values)
        fitted = [each(graph.basis(index, each, parents)) for index, each in enumerate(mechanisms)]
        errors = ((torch.stack(fitted) - values).square() * rows).sum((1, 2))
        return errors[-1] + CONSISTENCY * errors[:-1].sum()

    return graph.clamp(_descend(loss, latents, E_STEPS, rate=0.03))


def _m_step(
    mechanisms: list[Mechanism], graph: Passes, latents: Tensor, rows: Tensor
) -> list[Mechanism]:
    """Line 9. With the latents fixed, L_M falls apart into one regression a node."""

    def refit(index: int, old: Mechanism) -> Mechanism:
        basis = graph.basis(index, old, list(latents))
        return replace(old, weights=ridge(basis, latents[index], rows, old.prior, old.penalty))

    return [each if each.settled else refit(index, each) for index, each in enumerate(mechanisms)]


def _descend(loss: Callable[[Tensor], Tensor], start: Tensor, steps: int, rate: float) -> Tensor:
    """Adam, at a rate that falls to nothing. The batch's members do not affect each other.

    It is written out because the first use of `torch.optim` takes longer than a whole small fit.
    """
    point, mean, square = start, torch.zeros_like(start), torch.zeros_like(start)
    for step in range(steps):
        with torch.enable_grad():
            probe = point.detach().requires_grad_()
            (gradient,) = torch.autograd.grad(loss(probe), probe)
        mean = mean.lerp(gradient, max(0.2, 1 / (step + 1)))
        square = square.lerp(gradient**2, max(0.05, 1 / (step + 1)))
        point = point - rate * (1 - step / steps) * mean / (square.sqrt() + 1e-8)
    return point
