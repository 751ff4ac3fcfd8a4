"""The function at one node of a skeleton: a weighted sum of fixed units of its parents.

A family is a prior that says which kinds of unit may be used. Only the weights are learned, so
fitting one node is a ridge regression, solved exactly.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor


class Kind(IntEnum):
    """What a unit computes, in the order that units are stored."""

    CONSTANT = 0
    SLOPE = 1
    SQUARE = 2
    PRODUCT = 3
    HINGE = 4
    TANH = 5


# From simple to flexible: the variance that each kind of unit adds to a node, before any data.
FAMILIES = {
    "linear": {Kind.SLOPE: 1.0},
    "parabola": {Kind.SLOPE: 0.5, Kind.SQUARE: 0.5},
    "quadratic": {Kind.SLOPE: 0.5, Kind.SQUARE: 0.25, Kind.PRODUCT: 0.5},
    "spline": {Kind.SLOPE: 0.5, Kind.SQUARE: 0.1, Kind.HINGE: 0.5},
    "network": {Kind.SLOPE: 0.5, Kind.SQUARE: 0.1, Kind.TANH: 1.0},
}
CONSTANT_VARIANCE = 25.0
PENALTIES = tuple(10 ** (power / 2) for power in range(-12, 7))
RESTING = 0.01
"""The share of a node's range within which it counts as resting on its lower bound."""
RECTIFYING_STEPS = 8
SIMPLICITY = 4.0
"""A family must beat the one before it by this much in n × log(error), or luck would choose."""


def activate(sums: Tensor, counts: list[int]) -> Tensor:
    """Finish `… × units`, given how many are plain, squared, hinged and saturating."""
    plain, squared, hinged, saturating = sums.split_with_sizes(counts, -1)
    return torch.cat([plain, squared * squared, hinged.relu(), saturating.tanh()], -1)


def count_activations(kinds: Tensor) -> list[int]:
    """The `counts` of `activate`, for units in the order of their kinds."""
    constant, slope, square, product, hinge, tanh = kinds.bincount(minlength=len(Kind)).tolist()
    return [constant + slope, square + product, hinge, tanh]


@dataclass(frozen=True)
class Units:
    """A hidden layer over standardised parents: `weight[parents, units]`, the rest `[units]`."""

    weight: Tensor
    bias: Tensor
    kinds: Tensor

    @classmethod
    def draw(cls, parents: int, rng: torch.Generator) -> "Units":
        """Units of every kind. Products are spanned by the squares of random directions."""
        like = torch.empty(0, dtype=torch.float64, device=rng.device)

        def normal(*shape: int) -> Tensor:
            return like.new_empty(shape).normal_(generator=rng)

        axes = like.new_ones(parents).diag()
        knots = torch.linspace(-1.5, 1.5, 9 if parents <= 3 else 5).to(like)[1:-1]
        products = normal(parents, min(2 * parents * (parents - 1), 64))
        neurons = min(32 * parents, 64)
        blocks = [
            (like.new_zeros(parents, 1), like.new_ones(1)),
            (axes, like.new_zeros(parents)),
            (axes, like.new_zeros(parents)),
            (products / products.norm(dim=0), like.new_zeros(products.shape[1])),
            (axes.repeat(1, len(knots)), knots.repeat_interleave(parents)),
            (normal(parents, neurons) * 2 / math.sqrt(max(parents, 1)), normal(neurons) * 2),
        ]
        weights, biases = zip(*blocks, strict=True)
        kinds = [kind for kind, bias in zip(Kind, biases, strict=True) for _ in bias]
        return cls(torch.cat(weights, 1), torch.cat(biases), torch.tensor(kinds).to(rng.device))

    def __call__(self, parents: Tensor) -> Tensor:
        """`… × parents` to `… × units`."""
        sums = parents @ self.weight.to(parents) + self.bias.to(parents)
        return activate(sums, count_activations(self.kinds))

    def prior(self, family: str) -> Tensor:
        """The standard deviation of each unit's weight; zero outside the family."""
        shares = {Kind.CONSTANT: CONSTANT_VARIANCE, **FAMILIES[family]}
        variance = self.bias.new_tensor([shares.get(kind, 0.0) for kind in Kind])
        return (variance / self.kinds.bincount(minlength=len(Kind)))[self.kinds].sqrt()


@dataclass(frozen=True)
class RidgeFit:
    """One node's fit for each of a batch of row sets."""

    weights: Tensor
    """`batch × units`."""
    prior: Tensor
    """`batch × units`: of the chosen family."""
    penalty: Tensor
    """`batch`: the ratio of noise to signal."""
    error: Tensor
    """`batch`: the mean squared leave-one-out error."""


def choose_family(units: Units, parents: Tensor, target: Tensor, rows: Tensor) -> RidgeFit:
    """Fit `target[n]` on each of `rows[batch, n]`, by the family of least leave-one-out error."""
    basis, target = units(parents.double()), target.double()
    fits = [_regress(basis, target, rows, units.prior(family)) for family in FAMILIES]
    scores = [rows.sum(1) * fit.error.log() + SIMPLICITY * rank for rank, fit in enumerate(fits)]
    best = torch.stack(scores).argmin(0)
    batch = torch.arange(len(rows), device=rows.device)
    columns = zip(*(vars(fit).values() for fit in fits), strict=True)
    return RidgeFit(*(torch.stack(column)[best, batch] for column in columns))


def rectified(
    fit: RidgeFit,
    units: Units,
    parents: Tensor,
    target: Tensor,
    rows: Tensor,
    bounds: tuple[float, float],
) -> RidgeFit:
    """Refit a quantity that often rests on its lower bound, as a queue or a backlog does on zero.

    The node is clamped there, so a resting row is met by any prediction below the bound, and can
    be left out for as long as it gets one.
    """
    low, high = bounds
    resting = target < low + RESTING * (high - low)
    if not (resting & rows).any():
        return fit
    basis, weights = units(parents.double()), fit.weights
    for _ in range(RECTIFYING_STEPS):
        binding = rows & ~(resting & (weights @ basis.T < low))
        weights = ridge(basis, target.double(), binding, fit.prior, fit.penalty)
    return replace(fit, weights=weights)


def _regress(basis: Tensor, target: Tensor, rows: Tensor, prior: Tensor) -> RidgeFit:
    """Ridge regression at the penalty of greatest marginal likelihood, from one SVD."""
    used = prior > 0
    target, count = target * rows, rows.sum(-1).clamp(min=1)
    left, singular, right = torch.linalg.svd(
        (basis * prior)[:, used] * rows[..., None], full_matrices=False
    )
    along = (target[:, None] @ left)[:, 0]
    penalties = basis.new_tensor(PENALTIES)
    ratios = singular**2 / penalties[:, None, None]
    unexplained = target.square().sum(-1) - (along**2 * ratios / (1 + ratios)).sum(-1)
    deviance = count * unexplained.clamp(min=1e-12).log() + ratios.log1p().sum(-1)
    penalty = penalties[deviance.argmin(0)]

    gain = singular / (singular**2 + penalty[:, None])
    weights = basis.new_zeros(len(rows), len(prior))
    weights[:, used] = ((along * gain)[:, None] @ right)[:, 0] * prior[used]
    leverage = (left**2 * (gain * singular)[:, None]).sum(-1)
    left_out = (target - weights @ basis.T) * rows / (1 - leverage).clamp(min=1e-12)
    return RidgeFit(weights, prior.expand_as(weights), penalty, left_out.square().sum(-1) / count)


def ridge(basis: Tensor, target: Tensor, rows: Tensor, prior: Tensor, penalty: Tensor) -> Tensor:
    """The weights `batch × units` that fit `target[batch, n]` at a given prior and penalty."""
    scaled = basis.double() * prior[:, None] * rows[..., None]
    gram = scaled.mT @ scaled
    gram.diagonal(dim1=-2, dim2=-1).add_(penalty[:, None])
    moment = scaled.mT @ target.double()[..., None]
    return (torch.cholesky_solve(moment, torch.linalg.cholesky(gram))[..., 0] * prior).to(target)
