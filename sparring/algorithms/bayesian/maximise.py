"""Maximise an acquisition function by random search, local refinement and gradient ascent."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.gp.rprop import ascend
from sparring.gp.subset import take
from sparring.study.space.cube import Space

Acquisition = Callable[[Tensor], Tensor]
"""From designs `runs × m × d` to `runs × m`; higher is better."""


@dataclass(frozen=True)
class Search:
    """How many designs to look at."""

    anywhere: int
    """Candidates from the whole space."""
    nearby: int
    """Candidates around the best designs so far."""
    leaders: int
    """How many candidates survive each stage."""
    radii: tuple[float, ...]
    """The reach of each round of refinement."""
    refinements: int
    """Candidates around the leaders, in each round."""
    gradient_steps: int = 0


@dataclass(frozen=True)
class Box:
    """A part of the cube for each run. Only the repair of a broken constraint leads out of it."""

    low: Tensor
    """`runs × 1 × d`."""
    high: Tensor


THOROUGH = Search(1024, 1024, leaders=12, radii=(0.3, 0.1), refinements=240, gradient_steps=20)
QUICK = Search(32, 48, leaders=2, radii=(0.15, 0.06), refinements=20)


def maximise(
    acquisition: Acquisition,
    space: Space,
    anchors: Tensor,
    search: Search,
    rng: torch.Generator,
    box: Box | None = None,
) -> Tensor:
    """Feasible designs `runs × leaders × d`, best first. `anchors` are `runs × k × d`."""

    def project(designs: Tensor) -> Tensor:
        return space.project(designs.clamp(box.low, box.high) if box else designs)

    shape = len(anchors), search.anywhere
    if box:
        anywhere = project(box.low.lerp(box.high, space.uniform((*shape, space.d), rng)))
    else:
        anywhere = space.sample(shape, rng)
    nearby = project(_around(anchors, search.nearby, 0.4, space, rng))
    candidates = torch.cat([anywhere, nearby], dim=1)
    values, rows = acquisition(candidates).topk(search.leaders)
    leaders = take(candidates, rows)

    def challenged_by(challengers: Tensor) -> tuple[Tensor, Tensor]:
        best, rows = torch.cat([values, acquisition(challengers)], dim=1).topk(search.leaders)
        return take(torch.cat([leaders, challengers], dim=1), rows), best

    for radius in search.radii:
        nearby = project(_around(leaders, search.refinements, radius, space, rng))
        leaders, values = challenged_by(nearby)
    if search.gradient_steps and not all(space.levels):
        leaders, values = challenged_by(
            _gradient_ascent(acquisition, project, leaders, search.gradient_steps)
        )
    return leaders


def _around(
    centres: Tensor, count: int, radius: float, space: Space, rng: torch.Generator
) -> Tensor:
    """`runs × count × d` perturbations of `runs × k × d`, from a tenth of `radius` up to it.

    Some move every coordinate and some only a few, since in many dimensions a move of them all
    is seldom an improvement (Regis and Shoemaker, 2013).
    """
    runs, k, d = centres.shape
    centres = centres[:, torch.arange(count, device=space.device) % k]
    length, sparsity = space.uniform((2, runs, count, 1), rng)
    lots = space.uniform(centres.shape, rng)
    moved = lots <= torch.maximum(d**-sparsity, lots.amin(-1, keepdim=True))
    shortest = centres.new_tensor(list(map(_shortest_step, space.levels, space.choices)))
    step = torch.maximum(radius * 0.1**length, shortest) * space.normal(centres.shape, rng)
    return centres + moved * step


def _shortest_step(levels: int, choices: int) -> float:
    """An integer must be able to reach its neighbour, and a choice any other."""
    if choices:
        return 0.5
    return 0.7 / levels if levels else 0


def _gradient_ascent(
    acquisition: Acquisition, project: Callable[[Tensor], Tensor], designs: Tensor, steps: int
) -> Tensor:
    def gradient(x: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(acquisition(x).sum(), x)[0]

    return ascend(gradient, designs, project, steps, first_step=0.02)
