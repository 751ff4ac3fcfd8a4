"""How long a chain remembers, measured from the losses of consecutive rounds at one design.

A path begins away from the level at which it settles, because the design has changed or by
chance. Its memory is the area under that deviation, in units of the first round's. That is
1 / (1 − a) if a share a of the deviation survives each round. Only losses are read, so a counter
or anything else in the state that does not matter cannot mislead it.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.simulators.steady_state import warm_up

SHORTEST = 4
"""The fewest rounds in a path that say anything."""
DECAYS = (0.3, 0.5, 0.7, 0.8, 0.87, 0.92, 0.95, 0.97)
"""The shares of a transient that might survive a round."""
SIGNIFICANT = 4
"""A transient whose F statistic is below this is taken for noise."""
RECALLED = 32
"""How many of an archive's paths, the longest, give the first measure of the memory."""


@dataclass
class Memory:
    """A regression of the area on the first deviation, over all the paths of each run."""

    area: Tensor
    """`runs`."""
    height: Tensor
    """`runs`."""
    paths: int = 0

    @classmethod
    def of(cls, archive: Archive) -> Self:
        memory = cls(*archive.y.new_zeros(2, archive.runs))
        for result in sorted(archive.results, key=lambda result: result.cost)[-RECALLED:]:
            memory.add(result.losses)
        return memory

    @property
    def rounds(self) -> float:
        """The median over the runs. It is 1 for a chain that forgets at once."""
        return float((self.area / self.height).where(self.height > 0, 1).clamp(min=1).median())

    def add(self, path: Tensor) -> None:
        """Take in `runs × rounds`. Later and longer paths count for more; louder ones do not."""
        length = path.shape[1]
        if length < SHORTEST:
            return
        early, late = path.tensor_split(2, dim=1)
        # Two separate readings of the settled level, or its error would pass for memory.
        one, other = (part.nanmean(dim=1) for part in late.tensor_split(2, dim=1))
        variance = (path - path.nanmean(dim=1, keepdim=True)).square().nanmean(dim=1)
        self.paths += 1
        weight = self.paths * length * (path[:, 0] - one) / variance
        area = (early.nanmean(dim=1) - other) * early.shape[1]
        self.area = self.area + (weight * area).nan_to_num(0, 0, 0)
        self.height = self.height + (weight * (path[:, 0] - other)).nan_to_num(0, 0, 0)


def lasting_effect(path: Tensor, rounds: int) -> Tensor:
    """The mean over an evaluation of an effect whose first rounds are `path[runs, length]`.

    A level plus a geometric transient is fitted at each rate of decay, and the forecasts are
    averaged by their evidence under Zellner's g-prior. A transient that noise could explain is
    shrunk away, which leaves the path's mean.
    """
    length, mean = path.shape[1], path.nanmean(dim=1, keepdim=True)
    curves = path.new_tensor(DECAYS)[:, None] ** torch.arange(rounds).to(path)
    centre = curves[:, :length].mean(dim=1)
    seen, ahead = curves[:, :length] - centre[:, None], curves[:, warm_up(rounds) :].mean(dim=1)
    deviations = (path - mean).nan_to_num()
    sizes = deviations @ seen.T / seen.square().sum(dim=1)
    explained = sizes.square() * seen.square().sum(dim=1) / deviations.square().sum(1, keepdim=True)
    explained = explained.nan_to_num().clamp(max=1 - 1e-6)
    g = (explained / (1 - explained) * (length - 2) / SIGNIFICANT - 1).clamp(min=0)
    share = g / (1 + g)
    evidence = -(length - 1) / 2 * torch.log1p(-share * explained) - g.log1p() / 2
    return mean[:, 0] + (evidence.softmax(dim=1) * share * sizes * (ahead - centre)).sum(dim=1)
