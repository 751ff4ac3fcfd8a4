"""The settings of the Bayesian optimisers. The defaults are a real run's; a race's are cheaper."""

from dataclasses import dataclass, replace
from typing import Self

from sparring.models.gp.fit import FitSettings


@dataclass(frozen=True)
class Search:
    """How many designs `maximise` looks at."""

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
class BlockSearch:
    """How many designs `block_search` looks at."""

    anywhere: int = 64
    """Starting points beside the anchors, from the whole space."""
    climbers: int = 3
    moves: int = 64
    """For each climber, in each round."""
    reaches: tuple[float, ...] = (0.6, 0.4, 0.2, 0.1, 0.05)
    """The longest typical step of each round."""
    paired: float = 0.3
    """The share of moves that take a second block along, as a binding constraint demands."""
    combined: tuple[int, ...] = (2, 3, 4, 6, 9, 14)
    """How many of the best moves are tried together."""


@dataclass(frozen=True)
class BOSettings:
    initial_designs: int = 10
    """The most random designs to try before trusting a model."""
    anchors: int = 4
    """How many of the best designs the search looks around."""
    remembered_failures: int = 64
    search: Search = Search(1024, 1024, 12, radii=(0.3, 0.1), refinements=240, gradient_steps=20)

    def raced(self) -> Self:
        return replace(self, search=Search(32, 48, 2, radii=(0.15, 0.06), refinements=20))


@dataclass(frozen=True)
class AnalyticSettings(BOSettings):
    noise_margin: float = 1.0
    """A gain counts from this many standard deviations of the noise."""
    beta: float = 4.0
    """For bo-ucb: the bound lies √β standard deviations from the mean."""
    least_gain: float = 0.01
    """For bo-pi: without it, the surest step on a noiseless system is a vanishing one."""


@dataclass(frozen=True)
class TrustRegionSettings(BOSettings):
    initial_designs: int = 6
    search: Search = Search(96, 160, 4, radii=(0.15, 0.06, 0.02), refinements=40)
    """Climbing the acquisition to its very top costs more, and found no better designs."""
    descent: Search = Search(16, 96, 3, radii=(0.1, 0.04, 0.015, 0.005), refinements=48)
    """For the lowest point of the model's mean."""
    reach: float = 0.4
    """From the best design to the sides of the region."""
    approach: float = 0.75
    """A step covers at most this share of the way to a bound, until that is `last_step` away."""
    last_step: float = 0.08
    inflations: tuple[float, ...] = (1.0, 2.5, 1.0, 2.5, 0.0)
    """Proposals take these in turn: by what factor a result is expected to move the model more than
    the model says. A bold one looks several evaluations ahead; 0 tries the model's own optimum."""
    rivals: int = 24
    """The designs that might overtake the model's optimum, chosen from five times as many."""
    rival_inflation: float = 1.2
    moves: tuple[float, ...] = (-0.3, -0.1, -0.03, 0.03, 0.1, 0.3)
    """The steps by which each input alone might improve on the model's optimum."""
    crowd: int = 4
    """The search has converged if this many designs lie within `crowd_radius` of its next."""
    crowd_radius: float = 0.02

    def raced(self) -> Self:
        descent = Search(4, 24, 2, radii=(0.04,), refinements=24)
        return replace(super().raced(), descent=descent)


@dataclass(frozen=True)
class ReplicaSettings:
    fewest_rows: int = 5
    """The first leap comes after this many evaluations."""
    leap_every: int = 2
    optimisms: tuple[float, ...] = (0.0, 1.5)
    """Leaps take these in turn: how many standard deviations below its mean a design may be."""
    anchors: int = 8
    """How many of the best designs a leap's search may start from."""
    search: BlockSearch = BlockSearch(
        climbers=2, reaches=(0.6, 0.4, 0.3, 0.2, 0.1, 0.07, 0.05, 0.03)
    )

    def raced(self) -> Self:
        search = BlockSearch(anywhere=32, climbers=1, moves=32, reaches=(0.6, 0.3, 0.15, 0.05))
        return replace(self, search=search)


@dataclass(frozen=True)
class OutcomeSettings:
    initial_designs: int = 10
    search: Search = Search(256, 256, 6, radii=(0.2, 0.08, 0.03, 0.01), refinements=96)
    reaches: tuple[float, ...] = (0.25, 0.1, 0.25, 0.1, 1.0)
    """Proposals take these in turn: how far they may stray from the box that holds the front."""


@dataclass(frozen=True)
class GraphSettings:
    skeletons: int = 3
    """The most skeletons whose structures are compared."""
    fewest_reports: int = 6
    """An internal with fewer counts as hidden."""
    fewest_rows: int = 10
    growth: float = 1.1
    """By what factor the archive grows from one selection of a structure to the next."""
    margin: float = 1.0
    """In standard errors. A structure's held-out error must be this far below the baseline's; with
    reported internals, which teach it more from each row to come, at most this far above."""
    clip: float = 3.0
    """In standard deviations: losses and predictions are clipped here before they are compared."""
    voters: int = 3
    """The runs of a race that choose the structure for them all."""
    fit: FitSettings = FitSettings(rows=200, tuning_rows=128, steps=30)  # noqa: RUF009
    anchors: int = 3
    """The search starts from this many of the best designs, and as many of the latest."""
    optimisms: tuple[float, ...] = (0.0, 2.0, 5.0)
    """Proposals take these in turn: the standard deviations by which internals beat their means."""
    search: BlockSearch = BlockSearch()

    def raced(self) -> Self:
        fit = FitSettings(rows=112, tuning_rows=56, steps=8)
        search = BlockSearch(anywhere=2, climbers=1, moves=32, reaches=(0.4,))
        return replace(self, growth=1.6, fit=fit, search=search)
