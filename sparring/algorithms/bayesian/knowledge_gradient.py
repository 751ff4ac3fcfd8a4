"""The knowledge gradient over finite sets of rivals (Frazier, Powell and Dayanik, 2009).

It values a run by how far the model's lowest mean is expected to fall once the result is in. So it
measures on the flanks of an optimum, which show where the optimum lies, whereas expected
improvement crowds its top. BoTorch's version optimises through fantasy models, too slowly to race.
"""

from collections.abc import Callable

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from sparring.algorithms.bayesian.hypervolume import improvement, log_gain
from sparring.algorithms.bayesian.situation import Situation
from sparring.algorithms.maximise import WIDEST, Criterion, around, shortest_steps
from sparring.models.gp.subset import take
from sparring.models.process import Process

NODES, WEIGHTS = hermegauss(6)
"""A quadrature over the standardised error of the model's prediction of the result."""
RIVALS = 24
"""The designs that might overtake the model's optimum, chosen from five times as many."""
MOVES = (-0.3, -0.1, -0.03, 0.03, 0.1, 0.3)
"""The steps by which each input alone might improve on the model's optimum."""


def knowledge_gradient(now: Situation) -> Criterion:
    """With several objectives it has no rivals, and counts only the move of a run's own mean.

    Nor has it in a race with a graph or formulas, whose predictions cost many times more.
    """
    space, [process, *others] = now.model.space, now.model.objectives
    if others or (not now.thorough and process.informed.double().mean() > 0.5):
        return _own_gain(now)
    optimum = now.best(lambda x: -now.mean(x)[..., 0] - now.shortfall(x), now.anchors)[:, :1]
    rivals, moves = map(space.features, (_rivals(now, optimum), _moves(now, optimum)))
    # An answer must have been run, and knowledge may put the optimum far from every run.
    tried = now.reached.amin(1).where(process.informed, -torch.inf).to(optimum)
    gain = expected_fall(process, space.features(optimum), rivals, moves, now.optimism, tried)
    return lambda designs: (gain(space.features(designs)) + 1e-12).log()


def expected_fall(
    process: Process,
    incumbent: Tensor,
    rivals: Tensor,
    moves: Tensor,
    optimism: float = 1,
    tried: Tensor | float = -torch.inf,
) -> Callable[[Tensor], Tensor]:
    """A function from features `runs × m × f` to what a run there gains over `runs × 1 × f`.

    Either one of `rivals` (`runs × k × f`), or the point itself, may overtake the incumbent. So may
    one of each group of `moves` (`runs × g × j × f`). A group varies one input, so their gains add.
    A point also gains by as much as its result is likely to lie below the level `tried`.
    """
    points, groups = torch.cat([incumbent, moves.flatten(1, 2), rivals], dim=1), moves.shape[1:3]
    known, updates = process.mean(points)[:, None], process.updates(points)

    def gain(x: Tensor) -> Tensor:
        mean, variance, moved = updates(x)
        slopes = optimism * (moved[..., 1:] - moved[..., :1])
        means = torch.cat([known[..., 1:].expand(-1, x.shape[1], -1), mean[..., None]], 2)
        # nodes × runs × m × points: by how much each point would then lead the incumbent
        nodes = mean.new_tensor(NODES)[:, None, None, None]
        leads = torch.addcmul(known[..., :1] - means, slopes, nodes).relu_()
        moved, whole = leads.tensor_split([groups.numel()], dim=3)
        gains = whole.amax(3) + moved.unflatten(3, groups).amax(4).sum(3)
        learnt = torch.tensordot(gains.new_tensor(WEIGHTS / WEIGHTS.sum()), gains, dims=1)
        return learnt + (tried - mean - (variance + process.noise).sqrt()).relu()

    return gain


def _own_gain(now: Situation) -> Criterion:
    cells, features = now.cells(now.reached), now.model.space.features
    updates = [each.updates(features(now.anchors[:, :1])) for each in now.model.objectives]

    def gain(designs: Tensor) -> Tensor:
        means, _, moved = zip(*(each(features(designs)) for each in updates), strict=True)
        own = torch.stack(moved, dim=3)[:, :, -1].double()
        return log_gain(cells, torch.stack(means, dim=2).double(), now.optimism * own)

    return gain


def _rivals(now: Situation, optimum: Tensor) -> Tensor:
    """`runs × k × d`: the safe designs of the region that have most to gain over the optimum."""
    space, [process] = now.model.space, now.model.objectives
    near = now.box.project(space, around(optimum, 4 * RIVALS, WIDEST, space, now.rng))
    designs = torch.cat([optimum, now.anchors, near, now.box.sample(space, RIVALS, now.rng)], dim=1)
    x = space.features(designs := _safe(now, designs, optimum))
    mean, variance, covariance = process.against(x[:, :1])(x)
    sd = (variance + variance[:, :1] - 2 * covariance[..., 0]).clamp_min(1e-8).sqrt()
    return take(designs, (sd * improvement((mean[:, :1] - mean) / sd)).topk(RIVALS).indices)


def _moves(now: Situation, optimum: Tensor) -> Tensor:
    """`runs × d × j × d`: steps along each axis, whose lengths vary between proposals."""
    space = now.model.space
    steps = optimum.new_tensor(MOVES) * 3 ** (space.uniform((1,), now.rng) - 0.5)
    lengths = steps.abs().maximum(optimum.new_tensor(shortest_steps(space))[:, None])
    moves = (lengths * steps.sign()).T.diag_embed().transpose(0, 1)
    moved = now.box.project(space, optimum + moves.flatten(0, 1))
    return _safe(now, moved, optimum).unflatten(1, moves.shape[:2])


def _safe(now: Situation, designs: Tensor, optimum: Tensor) -> Tensor:
    """The designs, with the optimum in the place of each that could be no answer."""
    return designs.where(now.shortfall(designs)[..., None] == 0, optimum)
