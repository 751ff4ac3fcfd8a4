"""Maximise an acquisition function by random search, local refinement and gradient ascent."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.algorithms.bayesian.settings import Search
from sparring.algorithms.candidates import Acquisition
from sparring.models.gp.rprop import ascend
from sparring.models.gp.subset import take
from sparring.study.space.cube import Space


@dataclass(frozen=True)
class Box:
    """A part of the cube for each run. Only the repair of a broken constraint leads out of it."""

    low: Tensor
    """`runs × 1 × d`."""
    high: Tensor

    def project(self, space: Space, designs: Tensor) -> Tensor:
        return space.project(designs.clamp(self.low, self.high))

    def uniform(self, space: Space, count: int, rng: torch.Generator) -> Tensor:
        """`runs × count × d` points, which have yet to be projected."""
        return self.low.lerp(self.high, space.uniform((len(self.low), count, space.d), rng))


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
        return box.project(space, designs) if box else space.project(designs)

    if box:
        anywhere = project(box.uniform(space, search.anywhere, rng))
    else:
        anywhere = space.sample((len(anchors), search.anywhere), rng)
    nearby = project(around(anchors, search.nearby, 0.4, space, rng))
    candidates = torch.cat([anywhere, nearby], dim=1)
    values, rows = acquisition(candidates).topk(search.leaders)
    leaders = take(candidates, rows)

    def challenged_by(challengers: Tensor) -> tuple[Tensor, Tensor]:
        best, rows = torch.cat([values, acquisition(challengers)], dim=1).topk(search.leaders)
        return take(torch.cat([leaders, challengers], dim=1), rows), best

    for radius in search.radii:
        nearby = project(around(leaders, search.refinements, radius, space, rng))
        leaders, values = challenged_by(nearby)
    if search.gradient_steps and not all(space.levels):
        ascended = _gradient_ascent(acquisition, project, leaders, search.gradient_steps)
        leaders, values = challenged_by(ascended)
    return leaders


def around(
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
    shortest = centres.new_tensor(shortest_steps(space))
    step = torch.maximum(radius * 0.1**length, shortest) * space.normal(centres.shape, rng)
    return centres + moved * step


def shortest_steps(space: Space) -> list[float]:
    """An integer must be able to reach its neighbour, and a choice any other."""
    kinds = zip(space.levels, space.choices, strict=True)
    return [0.5 if choices else 0.7 / levels if levels else 0 for levels, choices in kinds]


def _gradient_ascent(
    acquisition: Acquisition, project: Callable[[Tensor], Tensor], designs: Tensor, steps: int
) -> Tensor:
    def gradient(x: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(acquisition(x).sum(), x)[0]

    return ascend(gradient, designs, project, steps, first_step=0.02)
