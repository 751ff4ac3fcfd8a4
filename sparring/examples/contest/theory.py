"""The contest among risk-neutral, rational contestants (Wang and Zhang, section 7.1).

Abilities are uniform on [1, 2], and effort costs effort ÷ ability. So a contestant's *rank*, the
chance of being abler than one rival, is its ability less 1.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

from scipy.optimize import brentq

CONTESTANTS = 3
PRIZE = 120


@dataclass(frozen=True)
class Optimum:
    cutoff: float
    reserve: float
    shared_prize: float
    total_effort: float


def optimum(liability: float) -> Optimum:
    """The best contest whose entry fee may be as high as `liability`, in closed form."""
    pot = PRIZE + CONTESTANTS * liability
    rank = math.sqrt(CONTESTANTS * liability / pot)
    return Optimum(
        cutoff=1 + rank,
        reserve=(1 + rank) * (CONTESTANTS - 1) * liability,  # equation 18
        shared_prize=pot / CONTESTANTS if liability else 0,
        total_effort=1.5 * pot * (1 - rank**4) - 3 * liability * (1 - rank**2),  # equation 19
    )


@dataclass(frozen=True)
class Equilibrium:
    """Those abler than `cutoff` enter and beat the reserve. The others make no effort."""

    entry_fee: float
    reserve: float
    cutoff: float
    idle_entry: float
    """The chance that one of those others enters all the same, in hope of the shared prize."""

    def effort(self, ability: float) -> float:
        """A little more effort must cost what it adds to the winnings: e′(t) = t · W′(t)."""
        if ability <= self.cutoff:
            return 0.0
        pot = PRIZE + CONTESTANTS * self.entry_fee
        absent = (self.cutoff - 1) * (1 - self.idle_entry)

        def integral(t: float) -> float:
            return pot * (2 * t**3 / 3 - t**2) - self.entry_fee * absent * t**2

        return self.reserve + integral(ability) - integral(self.cutoff)

    @property
    def total_effort(self) -> float:
        """The expected sum. Effort is cubic above the cutoff, so two Gauss points are exact."""
        middle, half = (2 + self.cutoff) / 2, (2 - self.cutoff) / 2
        points = (middle - half / math.sqrt(3), middle + half / math.sqrt(3))
        return CONTESTANTS * half * sum(map(self.effort, points))


@lru_cache(maxsize=64)
def equilibrium(entry_fee: float, reserve: float, shared_prize: float) -> Equilibrium:
    """The symmetric equilibrium of any design.

    An idle entrant gets the shared prize if both rivals are below the cutoff. Where that is worth
    less than the fee, none enters, and where it is worth more, all do. In between, just so many
    enter that their fees draw the cutoff to where it is worth the fee exactly.
    """

    def gain(rank: float, idle_entry: float) -> float:
        """What beating the reserve brings the contestant at the cutoff, before its own fee."""
        pot = PRIZE + entry_fee * (1 + (CONTESTANTS - 1) * idle_entry)
        return rank**2 * pot - reserve / (1 + rank)

    def cutoff_rank(idle_entry: float) -> float:
        def advantage(rank: float) -> float:
            forgone = rank**2 * shared_prize if idle_entry else entry_fee
            return gain(rank, idle_entry) - forgone

        return brentq(advantage, 0, 1) if advantage(1) > 0 else 1.0

    if (rank := cutoff_rank(0)) ** 2 * shared_prize <= entry_fee:
        return Equilibrium(entry_fee, reserve, 1 + rank, 0)
    if (rank := cutoff_rank(1)) ** 2 * shared_prize >= entry_fee:
        return Equilibrium(entry_fee, reserve, 1 + rank, 1)
    rank = math.sqrt(entry_fee / shared_prize)
    idle_entry = (entry_fee - gain(rank, 0)) / ((CONTESTANTS - 1) * entry_fee * rank**2)
    return Equilibrium(entry_fee, reserve, 1 + rank, idle_entry)
