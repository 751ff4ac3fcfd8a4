"""Which designs are on the front, and which one is the answer. Masks are `runs × k`."""

import torch
from botorch.utils.multi_objective import is_non_dominated
from torch import Tensor

from sparring.models.estimates import Estimates
from sparring.study.goals import Goals

SURE = 0.95
"""The chance of meeting the limits that is asked of an answer, if any design has it."""
FEASIBLE = 0.85
"""The chance from which a design is called feasible."""
LIKELY = 0.5
"""Below this chance, a design is taken to break a limit."""


def front(goals: Goals, known: Estimates, least_chance: float = SURE) -> Tensor:
    """The safe designs that no other beats on every modelled mean.

    With none safe it is the likeliest, or else the one that comes nearest. Thresholds are ignored
    only if no design is within them.
    """
    safe = known.usable & (known.chance >= least_chance)
    wanted = safe & (known.losses <= thresholds(goals, known.losses).nan_to_num(torch.inf)).all(2)
    wanted = wanted.where(wanted.any(1, keepdim=True), safe)
    best = wanted & undominated(known.losses, wanted)

    excess = known.excess.relu() * known.usable[..., None]
    distance = (excess / excess.amax(1, keepdim=True)).nan_to_num().sum(2)
    merit = known.chance.where(known.chance >= LIKELY, -distance)
    nearest = merit.masked_fill(~known.usable, -torch.inf).argmax(1, keepdim=True)
    return best.where(safe.any(1, keepdim=True), known.usable & best.scatter(1, nearest, True))


def standing(goals: Goals, known: Estimates) -> Tensor:
    """`runs × k`, lower for a better design, and infinite for one that is not usable.

    The front comes first, from 0. From 1 come those that would join it if it were enough to be
    likely to meet the limits, from 2 the other likely ones, and from 3 the rest by their chance.
    """
    likely = known.chance >= LIKELY
    places = known.losses[..., 0].where(likely, -known.log_chance).argsort(1).argsort(1)
    tiers = (3 - likely.long()).masked_fill(front(goals, known, LIKELY), 1)
    tiers = tiers.masked_fill(front(goals, known), 0)
    return (tiers + places / places.shape[1]).masked_fill(~known.usable, torch.inf)


def undominated(losses: Tensor, among: Tensor) -> Tensor:
    """Of `runs × k × objectives`. Of equal rows, only the first is."""
    losses = losses.masked_fill(~among[..., None], torch.inf)
    if losses.shape[2] == 1:
        return among & torch.zeros_like(among).scatter(1, losses.argmin(1), True)
    return among & is_non_dominated(losses, maximize=False)


def span(losses: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the most of each objective over some rows, `runs × 1 × objectives`."""
    rows = (rows | ~rows.any(1, keepdim=True))[..., None]
    low = losses.masked_fill(~rows, torch.inf).amin(1, keepdim=True)
    return low, losses.masked_fill(~rows, -torch.inf).amax(1, keepdim=True)


def balanced(known: Estimates, rows: Tensor) -> Estimates:
    """The one of the front's rows whose worst objective is best, each on the front's own range."""
    low, high = span(known.losses, rows)
    shares = ((known.losses - low) / (high - low)).nan_to_num()
    worst = (shares.amax(2) + 1e-3 * shares.sum(2)).masked_fill(~rows, torch.inf)
    return known.take(worst.argmin(1, keepdim=True))


def members(rows: Tensor, most: int, lots: Tensor | None = None) -> Tensor:
    """Indices `runs × j` of up to `most` of the rows, by `lots`. The first fills any gaps."""
    count = max(min(int(rows.sum(1).max()), most), 1)
    chosen = (2 * rows + (0 if lots is None else lots)).topk(count).indices
    return chosen.where(rows.gather(1, chosen), chosen[:, :1])


def thresholds(goals: Goals, like: Tensor) -> Tensor:
    """`objectives`, NaN where the study gives none."""
    return like.new_tensor([torch.nan if value is None else value for value in goals.thresholds])


def reference_point(goals: Goals, losses: Tensor, rows: Tensor, room: float = 0.1) -> Tensor:
    """`runs × 1 × objectives`: the losses from which the hypervolume of a front is measured.

    Without a threshold, each lies beyond the front by `room` times the front's extent.
    """
    low, high = span(losses, rows)
    extent = torch.where(high > low, high - low, losses.std(1, correction=0, keepdim=True))
    given = thresholds(goals, losses)
    return given.where(given.isfinite(), high + room * extent.clamp_min(1e-12))
