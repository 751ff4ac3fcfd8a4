"""The best designs by the models' cautious reading, be they tried or not.

A limit or a front runs between the designs that were tried, so the best of those falls short of
what the models know. Each of some directions from the reference point has a design of its own,
which an evolution strategy pushes along it.
"""

from dataclasses import replace

import torch
from botorch.utils.sampling import sample_simplex
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.maximise import around
from sparring.algorithms.modelling import tried
from sparring.models.choice import SURE, front, reference_point, span
from sparring.models.estimates import Estimates
from sparring.models.outcomes import OutcomeModel

CAUTION = 1.0
"""How many standard errors are added to each objective."""
DIRECTIONS = 16
"""For each objective, if there are several."""
GENERATIONS, BROOD = 24, 192
RADII = 0.3, 0.03
"""The reach of the first generation and of the last, on the unit cube."""
CLEARANCE = 3
"""An untried design is this many times further from a failed run than from a complete one."""


def refined(model: OutcomeModel, archive: Archive) -> Estimates:
    """The designs that were tried, and after them the safe ones that the models prefer."""
    space, goals = model.space, model.goals
    pool = known = tried(model, archive)
    rng, directions = space.generator(0), _directions(len(goals.objectives)).to(pool.losses)
    for generation in range(GENERATIONS):
        leaders = pool.take(_leaders(model, pool, directions))
        radius = RADII[0] * (RADII[1] / RADII[0]) ** (generation / (GENERATIONS - 1))
        children = space.project(around(leaders.designs, BROOD, radius, space, rng))
        pool = leaders + model.at(children).only(_clear(model, archive, children))
    leaders = pool.take(_leaders(model, pool, directions))
    new = torch.cdist(leaders.designs, known.designs, p=torch.inf).amin(2) > 0
    return known + leaders.only(new & (leaders.chance >= SURE))


def _directions(count: int) -> Tensor:
    """`j × count` on the simplex, its corners among them."""
    if count == 1:
        return torch.ones(1, 1)
    spread = sample_simplex(count, DIRECTIONS * count - count, qmc=True, seed=0)
    return torch.cat([torch.eye(count), spread]).clamp_min(1e-3)


def _leaders(model: OutcomeModel, pool: Estimates, directions: Tensor) -> Tensor:
    """Indices `runs × j`: the safe design furthest along each direction, or the likeliest."""
    losses = pool.losses + CAUTION * pool.errors
    rows = front(model.goals, replace(pool, losses=losses))
    reference = reference_point(model.goals, losses, rows)
    extent = (reference - span(losses, rows)[0]).abs().clamp_min(1e-300)
    gains = ((reference - losses) / extent)[:, None]
    reach = (gains / directions[:, None]).amin(3) + 1e-3 * gains.sum(3)
    return reach.masked_fill(~rows[:, None], -torch.inf).argmax(2)


def _clear(model: OutcomeModel, archive: Archive, designs: Tensor) -> Tensor:
    """`runs × k`: whether each is well away from any run that failed or lacked an outcome."""
    complete = model.goals.values(archive.outcomes).isfinite().all(2)[:, None]
    distances = torch.cdist(designs, archive.x).nan_to_num(torch.inf)
    good, bad = (distances.where(mask, torch.inf).amin(2) for mask in (complete, ~complete))
    return CLEARANCE * good < bad
