"""Empirical-Bayes estimates of each evaluated design's true loss. The lowest is recommended.

The best observation is a lucky draw when there is much noise, and a Gaussian process smooths a
real optimum away when there is little, since it cannot tell noise from roughness. So a loss is
read as smooth + rough + noise: the other designs predict the smooth part, the design's own
evaluations measure smooth + rough, and exact repeats tell how much is noise. Rare shocks are
taken out first, and their expectation is added at the end.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.elite import eligible
from sparring.algorithms.modelling import columns_of, shocks_in
from sparring.algorithms.priors import Priors
from sparring.algorithms.protocol import Problem
from sparring.models.gp.fit import GP
from sparring.models.gp.priors import fit_informed
from sparring.models.gp.scaling import winsorise
from sparring.models.noise.outliers import penalties

NOISE_SHARES = (1, 0.5, 0.1, 0.01, 1e-4)
"""The shares of the scatter about the model that might be noise. The rest would be roughness."""
ROUGH_CHANCE = 0.15
"""The prior chance that a faint scatter is not all noise."""
FAINT = 0.05
"""Scatter is faint below this share of the losses' variance."""
GUESS_WEIGHT = 1
"""How many repeats the model's guess at the noise is worth."""


@dataclass(frozen=True)
class Ranking:
    """Posterior moments, in units of loss."""

    mean: Tensor
    """`runs × n`; +inf where the evaluation failed or lies outside the space."""
    sd: Tensor
    """`runs × n`: the uncertainty of `mean`."""
    noise: Tensor
    """`runs`: the standard deviation of one evaluation of the best design."""
    model: GP | None = None
    """The smooth part of the losses, without shocks. An empty archive has none."""


@dataclass(frozen=True)
class _Repeats:
    """The successful rows of an archive, grouped by design. Every tensor is `runs × n`."""

    first: Tensor
    """The row that stands for this row's design."""
    succeeded: Tensor

    @classmethod
    def of(cls, archive: Archive) -> Self:
        succeeded = archive.y.isfinite()
        irrational = torch.arange(1, archive.x.shape[-1] + 1).double().sin().to(archive.x.device)
        keys = (archive.x * irrational).sum(-1).nan_to_num().masked_fill(~succeeded, torch.inf)
        ordered, rows = keys.sort(dim=1, stable=True)
        return cls(rows.gather(1, torch.searchsorted(ordered, keys)), succeeded)

    @property
    def leading(self) -> Tensor:
        rows = torch.arange(self.first.shape[1], device=self.first.device)
        return self.succeeded & (self.first == rows)

    def total(self, values: Tensor) -> Tensor:
        values = values.double().masked_fill(~self.succeeded, 0).cpu()  # CUDA adds in any order.
        totals = torch.zeros_like(values).scatter_add(1, self.first.cpu(), values)
        return totals.to(self.first.device).gather(1, self.first)

    def mean(self, values: Tensor) -> Tensor:
        """Exactly the common value, where a design's values agree."""
        origin = values.gather(1, self.first).nan_to_num()
        return origin + self.total(values - origin) / self.total(self.succeeded)


def rank(problem: Problem, archive: Archive) -> Ranking:
    """Weigh each design's own evaluations against what the other designs say of it."""
    if len(archive) == 0:
        return Ranking(archive.y, archive.y, archive.y.new_zeros(archive.runs))
    repeats = _Repeats.of(archive)
    rows = columns_of(problem, archive)[0]
    shocks = shocks_in(problem, rows)
    raw = torch.stack([run.calm for run in shocks]).masked_fill(~repeats.succeeded, torch.nan)
    losses = winsorise(raw)
    count, observed = repeats.total(repeats.succeeded), repeats.mean(losses)
    # A design whose every evaluation is extreme keeps its raw mean, and is not modelled.
    extreme = repeats.total((losses != raw) | penalties(raw)) == count

    features = problem.space.features(archive.x)
    modelled = observed.masked_fill(extreme | ~repeats.leading, torch.nan)
    priors = Priors(problem, archive).of(problem.goals.all[0], rows)
    gp = fit_informed(priors, features, modelled, problem.fit_settings)

    # The weighing is done on the model's warped scale, where the noise is most nearly even.
    warp, seen = gp.scaling, gp.scaling.apply(observed)
    predicted, variance = (each.gather(1, repeats.first) for each in gp.warped().leave_one_out())
    flagged = torch.stack([run.flagged for run in shocks])
    warped = warp.apply(losses).masked_fill(extreme | flagged | ~archive.evaluated, torch.nan)
    noise, rough = _split_scatter(gp, repeats, warped)
    scatter = noise.maximum(gp.posterior.kernel.noise[:, None])
    variance = variance + rough * scatter
    weight = variance / (variance + (1 - rough) * scatter / count)
    shrunk = seen + (1 - weight) * (predicted - seen)
    believed, stretch = warp.restore(shrunk, torch.ones_like(seen))

    mean = torch.where(extreme, repeats.mean(raw), believed.where(weight < 1, observed))
    mean += torch.stack([run.expected for run in shocks])
    excluded = ~eligible(problem.space, archive)
    mean, noise = mean.masked_fill(excluded, torch.inf), noise * stretch
    sd = (weight * noise / count).sqrt().masked_fill(excluded, 0)
    at_best = noise.gather(1, mean.argmin(1, keepdim=True))[:, 0].nan_to_num().sqrt()
    return Ranking(mean.to(archive.y), sd.to(archive.y), at_best.to(archive.y), gp)


def _split_scatter(gp: GP, repeats: _Repeats, losses: Tensor) -> tuple[Tensor, Tensor]:
    """The noise's variance in warped losses, and the scatter's rough share: `runs × 1` each."""
    scatter = gp.posterior.kernel.noise[:, None].double()
    repeats = replace(repeats, succeeded=losses.isfinite())
    freedom = (1 - 1 / repeats.total(repeats.succeeded)).where(repeats.succeeded, 0)
    freedom = freedom.sum(1, keepdim=True).round()
    measured = (losses - repeats.mean(losses)).square().nansum(1, keepdim=True) / freedom
    # A geometric mean, so that repeats which agree exactly overrule any guess.
    weight = freedom / (freedom + GUESS_WEIGHT)
    noise = measured.nan_to_num() ** weight * scatter ** (1 - weight)

    level = losses.nanmedian(1, keepdim=True).values
    constant = ((losses == level) | ~repeats.succeeded).all(1, keepdim=True)
    noise = noise.masked_fill(constant & (repeats.succeeded.sum(1, keepdim=True) > 1), 0)
    rough_share = _rough_share(scatter, measured.nan_to_num(), freedom)
    return noise, rough_share.masked_fill(noise == 0, 1)


def _rough_share(scatter: Tensor, measured: Tensor, freedom: Tensor) -> Tensor:
    """Its posterior mean, given the variance among repeats and its degrees of freedom.

    A repeat or two often agree by chance, and must not make the luckiest draw look real.
    """
    shares, chance = scatter.new_tensor(NOISE_SHARES), ROUGH_CHANCE * FAINT / (FAINT + scatter)
    prior = torch.where(shares == 1, 1 - chance, chance / (len(shares) - 1))
    likelihood = -freedom / 2 * (shares.log() + measured / (shares * scatter))
    return (prior.log() + likelihood).softmax(1) @ (1 - shares[:, None])
