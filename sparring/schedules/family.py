"""The family of replica mixtures that schedules are raced on (Zhang et al., 2025, A.2.1)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import rel_entr

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

CONCENTRATIONS = (1.0, 4.0, 16.0)  # the ladder of τ
FLOOR = 0.1  # δK
CLOSENESS = 0.5  # α
FIDELITY = 0.5  # β
STRATA = 4


@dataclass(frozen=True)
class Family:
    """Mixtures of an ensemble's members. Each mixture is one replica."""

    mixtures: Floats
    """`m × K`, each row on the simplex."""
    distance: Floats
    """`m`: the Kullback–Leibler divergence from the ensemble's own weights."""
    importance: Floats
    """`m`, summing to one."""

    @classmethod
    def draw(cls, weights: Floats, errors: Floats, size: int, seed: int) -> Self:
        rng = np.random.default_rng(seed)
        centre = (1 - FLOOR) * weights + FLOOR / len(weights)
        mixtures = np.stack(
            [rng.dirichlet(tau * centre) for tau in rng.choice(CONCENTRATIONS, size)]
        )
        distance = rel_entr(mixtures, centre).sum(axis=1)
        relative_error = mixtures @ (errors / (errors.max() or 1.0)) + 1e-6
        importance = np.exp(-CLOSENESS * distance) * relative_error**-FIDELITY
        return cls(mixtures, distance, importance / importance.sum())

    def __len__(self) -> int:
        return len(self.mixtures)

    def split(self, members: Indices, share: float, seed: int) -> tuple[Indices, Indices]:
        """Divide members so that the first part has about `share` of each stratum's importance."""
        rng = np.random.default_rng(seed)
        ordered = members[self.distance[members].argsort()]
        before = np.cumsum(self.importance[ordered]) - self.importance[ordered]
        strata = (STRATA * before / self.importance[ordered].sum()).astype(int)
        first: list[int] = []
        for stratum in (ordered[strata == index] for index in np.unique(strata)):
            weights = self.importance[stratum] / self.importance[stratum].sum()
            order = rng.choice(len(stratum), len(stratum), replace=False, p=weights)
            count = np.searchsorted(np.cumsum(weights[order]), share) + 1
            first.extend(stratum[order[: min(count, max(len(stratum) - 1, 1))]])
        return np.sort(first), np.setdiff1d(members, first)
