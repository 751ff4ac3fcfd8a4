"""The posterior of the objective's mean as a function of the design: a response surface.

No value is clamped, since a rare bad run is part of the mean. A single Gaussian process is too
sure of itself away from the data, so two are averaged. One is on the values' own scale, where the
mean is unbiased. The other is on the likeliest logarithmic scale, where costs can explode.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sparring.models.gp.posterior import Posterior
from sparring.models.gp.rprop import ascend
from sparring.models.gp.scaling import Scaling
from sparring.models.gp.trend import TrendKernel
from sparring.models.gp.warping import Warp

BENDS = (1e-3, 2.0, 8.0)
"""The warps to choose from. The first is all but straight."""
TUNING_ROWS = 200
STEPS = 25
DRAWS = 1000
"""From each of the two processes."""
STRATA = 16
"""The residuals are summed up by their means in so many quantile groups."""
MOST_INTERNALS = 12
NEGLIGIBLE = 1e-4
"""A term whose spread is below this share of the objective's is rounding error."""


@dataclass(frozen=True)
class Process:
    """A Gaussian process on one scale."""

    posterior: Posterior
    warp: Warp

    def draw(self, x: Tensor, rng: torch.Generator) -> Tensor:
        """`DRAWS × m` joint draws of the mean at `m × f`.

        They are widened if the held-out errors are larger than the process expects. They leave the
        warp by the smearing estimate (Duan, 1983), since its inverse alone would give the median.
        """
        posterior, x = self.posterior, x[None]
        predicted, variance = posterior.leave_one_out()
        errors = ((posterior.y - predicted) / (variance + posterior.kernel.noise).sqrt())[0]
        explained = posterior.kernel(x, posterior.x) @ posterior.whitener.mT
        variances, axes = torch.linalg.eigh((posterior.kernel(x, x) - explained @ explained.mT)[0])
        root = axes * (variances.relu() * errors.square().mean().clamp_min(1)).sqrt()
        normal = torch.randn(DRAWS, len(root), generator=rng, dtype=root.dtype)
        levels = posterior.predict(x)[0] + normal @ root.T

        strata = errors.sort().values.tensor_split(min(STRATA, len(errors)))
        residuals = torch.stack([each.mean() for each in strata]) * posterior.kernel.noise.sqrt()
        return self._restore(levels + residuals[:, None, None]).mean(0)

    def held_out_errors(self) -> Tensor:
        """`n`: each row's value, less its prediction from the other rows."""
        predicted, _ = self.posterior.leave_one_out()
        return (self._restore(self.posterior.y) - self._restore(predicted))[0]

    def _restore(self, levels: Tensor) -> Tensor:
        return self.warp.restore(levels, levels.new_zeros(()))[0]


@dataclass(frozen=True)
class Term:
    """One part of the objective, as a function of some of the features."""

    columns: list[int]
    sign: float
    """Times the values, it puts their long tail on top, where a warp can shorten it."""
    plain: Process
    warped: Process

    @classmethod
    def fit(cls, x: Tensor, y: Tensor, columns: list[int]) -> Self:
        """To features `n × f` and values `n`."""
        sign = math.copysign(1, (y - y.mean()).pow(3).sum())
        x, y, bends = x[None, :, columns], sign * y[None], y.new_tensor(BENDS)[:, None, None]
        warps = [Warp.bent(y, bend) for bend in bends]
        few = slice(None, None, math.ceil(y.shape[1] / TUNING_ROWS))
        tuned = _tune(x[:, few], torch.cat([warp.apply(y[:, few]) for warp in warps]))
        jacobians = torch.stack([warp.slope(y[:, few]).log().sum() for warp in warps])
        likeliest = int((tuned.log_evidence() + jacobians).argmax())

        def process(index: int) -> Process:
            kernel, warp = TrendKernel(tuned.kernel.logs[index, None]), warps[index]
            return Process(Posterior.of(kernel, x, warp.apply(y)), warp)

        return cls(columns, sign, process(0), process(likeliest))

    def changes(self, x: Tensor, rng: torch.Generator) -> Tensor:
        """`2 · DRAWS × m` draws of the mean at each of `m × f`, less that at the first."""
        distinct, places = x[:, self.columns].unique(dim=0, return_inverse=True)
        means = torch.cat([process.draw(distinct, rng) for process in (self.plain, self.warped)])
        means = means[torch.randperm(len(means), generator=rng)][:, places]
        return self.sign * (means - means[:, :1])


@dataclass(frozen=True)
class Internal:
    """A quantity that was reported beside the objective."""

    values: Tensor
    """`n`."""
    columns: list[int]
    """The features that it depends on."""


@dataclass(frozen=True)
class Response:
    """The objective's mean, as a sum of independent terms."""

    terms: list[Term]

    @classmethod
    def fit(cls, x: Tensor, y: Tensor, internals: Sequence[Internal]) -> Self:
        """To features `n × f` and values `n` that vary.

        An internal with few causes is learnt from far fewer rows than the objective is. So the
        objective is split by internals, unless that is worse at predicting held-out rows by more
        than two standard errors, as it is where the study has their causes wrong.
        """
        whole = cls([Term.fit(x, y, [*range(x.shape[1])])])
        if not internals or len(y) < 2 * (len(internals) + 1):
            return whole
        split = cls([Term.fit(x, part.values, part.columns) for part in _split(x, y, internals)])
        excess = split.held_out_errors().square() - whole.held_out_errors().square()
        return whole if excess.mean() > 2 * excess.std() / math.sqrt(len(y)) else split

    def changes(self, x: Tensor) -> Tensor:
        """Draws, one a row, of the mean at each of `m × f`, less that at the first."""
        rng = torch.Generator().manual_seed(0)
        return torch.stack([term.changes(x, rng) for term in self.terms]).sum(0)

    def held_out_errors(self) -> Tensor:
        """`n`: each row's value, less its prediction from the other rows."""
        return torch.stack([term.sign * term.plain.held_out_errors() for term in self.terms]).sum(0)


def _split(x: Tensor, y: Tensor, internals: Sequence[Internal]) -> list[Internal]:
    """Parts that add up to `y`: multiples of the internals, by least squares, and what is left."""
    table = torch.stack([internal.values for internal in internals])
    table = Scaling.of(table).apply(table)
    slopes = torch.linalg.pinv(table.T, rtol=NEGLIGIBLE) @ (y - y.mean())
    parts = [
        Internal(slopes[index] * table[index], internals[index].columns)
        for index in slopes.abs().argsort(descending=True)[:MOST_INTERNALS].tolist()
    ]
    parts.append(Internal(y - sum(part.values for part in parts), [*range(x.shape[1])]))
    return [part for part in parts if part.values.std() > NEGLIGIBLE * y.std()]


def _tune(x: Tensor, levels: Tensor) -> Posterior:
    """At the most probable hyperparameters for each row of `k × n`, with features `1 × n × f`."""
    x = x.repeat(len(levels), 1, 1)
    logs = ascend(
        gradient=lambda logs: Posterior.of(TrendKernel(logs), x, levels).evidence_gradient(),
        start=TrendKernel.typical(x, noise=0.1).logs,
        project=lambda logs: TrendKernel(logs).bounded().logs,
        steps=STEPS,
        first_step=0.4,
    )
    return Posterior.of(TrendKernel(logs), x, levels)
