"""How long a chain remembers, measured from the losses of consecutive rounds at one design.

A path begins away from the level at which it settles, because the design has changed or by
chance. Its memory is the area under that deviation, in units of the first round's. That is
1 / (1 − a) if a share a of the deviation survives each round. Only losses are read, so a counter
or anything else in the state that does not matter cannot mislead it.
"""

from dataclasses import dataclass

from torch import Tensor

SHORTEST = 4
"""The fewest rounds in a path that say anything."""


@dataclass
class Memory:
    """A regression of the area on the first deviation, over all the paths of each run."""

    area: Tensor
    """`runs`."""
    height: Tensor
    """`runs`."""
    paths: int = 0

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
