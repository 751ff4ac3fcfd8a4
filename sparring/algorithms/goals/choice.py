"""Which of the evaluated designs are on the front, and which one is the answer."""

import torch
from botorch.utils.multi_objective import is_non_dominated
from torch import Tensor

from sparring.algorithms.goals.beliefs import Beliefs

SURE = 0.95
"""The chance of meeting the limits that is asked of an answer, if any design has it."""
LIKELY = 0.5
"""Below this chance, a design is taken to break a limit."""
CAUTION = 4
"""The power of its chance by which a design's gain is weighed, since few repeats are to be had."""
MARGIN = 0.1
"""How far the reference point lies beyond the front, as a share of the front's extent."""


def front(beliefs: Beliefs, least_chance: float = SURE) -> Tensor:
    """The positions of the safe designs that no other beats on every modelled mean.

    With none safe it is the likeliest, or else the one that comes nearest. Thresholds are ignored
    only if no design is within them.
    """
    chance, losses = beliefs.chance, beliefs.losses
    if not len(chance):
        return chance.long()
    if not (safe := chance >= least_chance).any():
        excess = beliefs.mean[losses.shape[1] :].relu()
        distance = (excess / excess.amax(1, keepdim=True)).nan_to_num().sum(0)
        return (chance.argmax() if chance.max() >= LIKELY else distance.argmin())[None]
    wanted = safe & (losses <= thresholds(beliefs).nan_to_num(torch.inf)).all(1)
    rows = (wanted if wanted.any() else safe).nonzero()[:, 0]
    rows = rows[is_non_dominated(-losses[rows])]
    return rows[losses[rows, 0].argsort()]


def balanced(beliefs: Beliefs, rows: Tensor) -> int:
    """The one of the front's rows whose worst objective is best, each on the front's own range."""
    losses = beliefs.losses[rows]
    low, high = losses.aminmax(dim=0)
    shares = ((losses - low) / (high - low)).nan_to_num()
    return int(rows[(shares.amax(1) + 1e-3 * shares.sum(1)).argmin()])


def worth_testing(beliefs: Beliefs, choice: int) -> int:
    """The design that would gain most on the choice, if repeats showed it safe; or the choice."""
    gains = (beliefs.losses[choice] - beliefs.losses).amin(1)
    chance = beliefs.chance
    worth = (gains * chance**CAUTION).where(chance >= LIKELY, 0)
    return int(worth.argmax()) if worth.max() > 0 else choice


def thresholds(beliefs: Beliefs) -> Tensor:
    """`objectives`, NaN where the study gives none."""
    given = beliefs.goals.thresholds
    return beliefs.mean.new_tensor([torch.nan if value is None else value for value in given])


def reference_point(beliefs: Beliefs, rows: Tensor) -> Tensor:
    """`objectives`: the losses from which hypervolume is measured."""
    low, high = beliefs.losses[rows].aminmax(dim=0)
    extent = torch.where(high > low, high - low, beliefs.losses.std(0, correction=0))
    given = thresholds(beliefs)
    return given.where(given.isfinite(), high + MARGIN * extent.clamp_min(1e-12))
