"""The search among free rollouts, and the Gaussian process that sums them up.

Each rollout is in one of a few dozen scenarios: a draw of the surrogates from their posterior, with
its own random numbers. So the process estimates the loss that is expected over what is not known of
the agents, and a design that is good only if they behave in one way does not look good.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sparring.models.gp.fit import GP, FitSettings, fit_gp
from sparring.study.space.cube import Space

Losses = Callable[[Tensor, Tensor], Tensor]
"""From `m × d` designs and their `m` scenarios to the losses of an evaluation of each."""

GENERATIONS = 3
PER_SCENARIO = 6
ELITE = 0.2
KEPT = 0.7
"""The better share of the rollouts that the last fit sees. A cliff far away would blur it."""
KEPT_NOISE = 8
"""It also sees all within so many times the noise of the best: they show the valley's sides."""
FITTING = FitSettings(steps=25, starts=(0.1,))


@dataclass(frozen=True)
class Emulator:
    space: Space
    x: Tensor
    """`n × d`: the designs of the rollouts."""
    y: Tensor
    """`n`: their losses."""
    coarse: "_Coarse"
    fine: GP
    """Of the better rollouts alone, and with no warp, so that it estimates their mean."""

    @classmethod
    def search(cls, space: Space, losses: Losses, size: int, seed: int) -> Self:
        """Spend `size` rollouts: some over the whole space, then ever nearer to the best."""
        rng, brood = space.generator(seed), max(size // GENERATIONS, 1)
        scenarios = torch.arange(brood * GENERATIONS, device=space.device) % max(
            size // PER_SCENARIO, 1
        )
        x = space.sobol(brood, seed)
        coarse = _Coarse.fit(space, x, y := losses(x, scenarios[:brood]))
        for _ in range(GENERATIONS - 1):
            elite = x[_predicted(coarse.gp, space, x)[0].argsort()[: max(round(ELITE * brood), 2)]]
            pool = neighbours(space, elite, 2 * brood, rng)
            mean, variance = _predicted(coarse.gp, space, pool)
            children = pool[(mean - variance.sqrt()).argsort()[:brood].sort().values]
            y = torch.cat([y, losses(children, scenarios[len(x) : len(x) + brood])])
            coarse = _Coarse.fit(space, x := torch.cat([x, children]), y)
        better = y.masked_fill(_predicted(coarse.gp, space, x)[0] > coarse.limit, torch.nan)
        return cls(space, x, y, coarse, _fit_without_levels(space, x, better, scenarios))

    def predict(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The expected loss at `m × d` designs, and the variance of one evaluation about it."""
        warped, fine = (
            _predicted(gp, self.space, designs)[0] for gp in (self.coarse.gp, self.fine)
        )
        poor = torch.maximum(self.coarse.centre + self.coarse.spread * warped.sinh(), fine)
        noise = self.fine.noise.square().expand(len(designs))
        return torch.where(warped > self.coarse.limit, poor, fine), noise


@dataclass(frozen=True)
class _Coarse:
    """A fit to all the rollouts, on a scale that tames the worst. It only says where to look."""

    gp: GP
    centre: Tensor
    spread: Tensor
    limit: Tensor
    """The better rollouts are those that it puts below this."""

    @classmethod
    def fit(cls, space: Space, x: Tensor, y: Tensor) -> Self:
        low, centre, high = y.nanquantile(y.new_tensor([0.05, 0.25, 0.5]))
        spread = (high - low).clamp(min=1e-9 * y.nan_to_num().abs().max() + 1e-300)
        gp = fit_gp(space.features(x)[None], ((y - centre) / spread).asinh()[None], FITTING)
        mean = _predicted(gp, space, x)[0]
        within_noise = (mean.min().sinh() + KEPT_NOISE * gp.noise[0]).asinh()
        return cls(gp, centre, spread, torch.maximum(mean.quantile(KEPT), within_noise))


def neighbours(space: Space, designs: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """`count × d` designs scattered about these, about as widely as they lie apart."""
    parents = designs[torch.arange(count, device=designs.device) % len(designs)]
    radius = designs.std(dim=0, correction=0).clamp(0.08, 0.2)
    radius = torch.maximum(radius, radius.new_tensor([0.5 / (n or 100) for n in space.levels]))
    return space.project(parents + radius * space.normal(parents.shape, rng))


def _fit_without_levels(space: Space, x: Tensor, y: Tensor, scenarios: Tensor) -> GP:
    """A fit to the losses less what each scenario adds at any design, which backfitting finds."""
    features = space.features(x)[None]
    gp = fit_gp(features, y[None], FITTING)
    residuals = y - gp.leave_one_out()[0][0]
    own = scenarios == scenarios.unique()[:, None]
    # A row's level comes from its scenario's other rows, as far as theirs foretell its own.
    known = own & residuals.isfinite()
    totals, counts = ((known * each).sum(dim=1)[scenarios] for each in (residuals.nan_to_num(), 1))
    others = (totals - residuals.nan_to_num()) / (counts - 1).clamp(min=1)
    share = (others * residuals).nansum() / others.square().sum().clamp(min=1e-300)
    y = y - share.clamp(0, 1) * (others - others[y.isfinite()].mean())
    return fit_gp(features, y[None], FITTING, gp.posterior.kernel)


def _predicted(gp: GP, space: Space, designs: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = gp.predict(space.features(designs)[None])
    return mean[0], variance[0]
