"""The best designs by a single run's model, be they tried or not, and their rivals."""

import math

import torch
from torch import Tensor

from sparring.algorithms.bayesian.situation import PENALTY
from sparring.algorithms.maximise import THOROUGH, Criterion, Effort, maximise
from sparring.algorithms.scalarisation import achievement, aims
from sparring.models.choice import front, reference_point, span
from sparring.models.estimates import Estimates
from sparring.models.outcomes import OutcomeModel

AIMS = 9
"""How many points of a front are searched for."""
POOL = 6
"""Rivals are drawn from so many times as many designs."""
TEMPERATURE = 0.6
"""In standard deviations of an evaluation. A higher one wastes real rounds on poor designs."""
CONTENDERS, DRAWS = 64, 128
"""A gain is sought among so many rivals and as many random designs, in so many posterior draws."""


def optima(
    model: OutcomeModel,
    starts: Tensor,
    rng: torch.Generator,
    chance: float,
    allowed: Criterion = lambda x: x[..., 0].isfinite(),
) -> Estimates:
    """The front among designs with this chance of meeting the limits, from `k × d` starts."""

    def best_of(designs: Tensor) -> Estimates:
        known = model.at(designs).only(allowed(designs))
        return known.take(front(model.goals, known, chance)[0].nonzero().T)

    first = best_of(starts[None])
    merit = merit_along(model, first, AIMS, chance, allowed)
    found = maximise(merit, model.space, first.designs, THOROUGH, rng)
    return best_of(torch.cat([first.designs, found], dim=1))


def merit_along(
    model: OutcomeModel,
    first: Estimates,
    points: int,
    chance: float,
    allowed: Criterion,
    caution: float = 0,
) -> Criterion:
    """A criterion for each of some `points` along the usable `first` front, or for one objective.

    Each objective is read `caution` standard errors worse than its mean.
    """
    low, count = span(first.losses, first.usable)[0], len(model.objectives)
    extent = (reference_point(model.goals, first.losses, first.usable) - low).abs().clamp_min(1e-12)
    handicaps = aims(points, count).to(low) if count > 1 else low.new_zeros(1, 1)

    def merit(designs: Tensor) -> Tensor:
        known = model.at(designs)
        shares = ((known.losses + caution * known.errors - low) / extent)[:, :, None]
        shortfall = (math.log(chance) + 1e-3 - known.log_chance).relu()
        merits = -achievement(shares, handicaps).asinh() - PENALTY * shortfall[..., None]
        return merits.where(allowed(designs)[..., None], -torch.inf)

    return merit


def rivals(model: OutcomeModel, best: Estimates, count: int, rng: torch.Generator) -> Tensor:
    """`count × d` designs that one evaluation could show to be as good as the `best`.

    They are a Boltzmann sample without replacement, by the Gumbel trick. A design's energy is how
    far it lies behind that front and beyond the limits, in standard deviations of an evaluation.
    """
    space, reached = model.space, model.space.features(best.designs)

    def priority(designs: Tensor) -> Tensor:
        x, behind, beyond = space.features(designs), [], designs.new_zeros(())
        for process in model.objectives:
            level, variance = process.predict(x)
            gaps = level[..., None] - process.mean(reached)[:, None]
            behind.append(gaps / (variance + process.noise).sqrt()[..., None])
        for process in model.limits:
            level, variance = process.predict(x)
            beyond = beyond + (-process.margin(level, variance + process.noise)).relu()
        gumbel = -(-space.uniform(x.shape[:2], rng).log()).log()
        return gumbel - (torch.stack(behind).amin(0).amax(2).relu() + beyond) / TEMPERATURE

    effort = Effort(POOL * count, count, generations=0, brood=1, finest=1, leaders=count)
    return maximise(priority, space, best.designs, effort, rng)[0]


def expected_gain(model: OutcomeModel, best: Estimates, rng: torch.Generator) -> float:
    """The expected value of perfect information (Howard, 1966), which no search can exceed.

    It is how far the `best` designs fall short of any that meets the limits in a draw from the
    posterior. Other objectives count in the first one's units, in proportion to their spreads.
    """
    space, count = model.space, len(model.objectives)
    anywhere = space.sample((CONTENDERS,), rng)
    designs = torch.cat([anywhere, rivals(model, best, CONTENDERS, rng), best.designs[0]])
    x, draws = space.features(designs)[None], []
    for process in model.processes:
        mean, _, covariance = process.against(x)(x)
        variances, axes = torch.linalg.eigh(covariance[0])  # Designs may coincide.
        levels = mean + space.normal((DRAWS, len(designs)), rng) * variances.relu().sqrt() @ axes.T
        draws.append(process.expected(levels.view(1, -1)).view_as(levels))
    losses, excess = torch.stack(draws, dim=2).tensor_split([count], dim=2)
    spreads = losses[:, :CONTENDERS].mean(0).std(0)
    gaps = (losses[:, 2 * CONTENDERS :, None] - losses[:, None]) * spreads[0] / spreads
    gains = gaps.nan_to_num(0, 0, 0).amax(3).amin(1).relu() * (excess <= 0).all(2)
    return float(gains.amax(1).mean())
