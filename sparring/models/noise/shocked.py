"""Any process, with rare shocks in its mean and the uncertainty of their rate in its variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.nn.functional import normalize

from sparring.models.choice import FEASIBLE, SURE
from sparring.models.gp.kernel import HYPERPRIOR
from sparring.models.gp.scaling import Scaling
from sparring.models.gp.subset import choose_rows, take
from sparring.models.noise.shocks import Shocks
from sparring.models.observations import Column
from sparring.models.process import Moments, Process

DRAWS, MOST_ROWS = 512, 512


def with_shocks(
    fit: Callable[[Column], Process], rows: Column, shocks: Sequence[Shocks], *, optimistic: bool
) -> Process:
    """Fit to the rows with each run's shocks taken out, and their expectation added to every row.

    An `optimistic` process takes a favourable posterior draw of that expectation for the truth,
    which leads a search to test the draw.
    """
    if not (struck := torch.stack([each.by_chance for each in shocks])).any():
        return fit(rows)
    rng = np.random.default_rng(rows.y.shape[1])
    added = torch.stack([s.optimistic_sample(rng) if optimistic else s.expected for s in shocks])
    y = torch.stack([each.cleaned for each in shocks]) + added
    process = fit(Column(rows.x, y, rows.outcomes.masked_fill(struck[..., None], torch.nan)))
    if not added.any():
        return process
    x = rows.x.nan_to_num()
    kept = choose_rows(x, y, MOST_ROWS)
    roots = torch.stack([_root(*each, rng) for each in zip(shocks, kept, strict=True)])
    return ShockedProcess(process, take(x, kept), added.gather(1, kept), roots * (not optimistic))


def _root(shocks: Shocks, rows: Tensor, rng: np.random.Generator) -> Tensor:
    """`rows × draws`, whose inner products are the covariances of the expected shock.

    Its posterior is skewed, so they are scaled for a Gaussian to agree with it at the chances that
    decide an answer.
    """
    errors, tail = -shocks.expected[rows].repeat(DRAWS, 1), (FEASIBLE + SURE) / 2
    for each in shocks.recurring:
        errors += each.sample(rows, DRAWS, rng, extra=bool(each.sizes[0] > 0))
    sd = errors.quantile(tail, dim=0).relu() / NormalDist().inv_cdf(tail)
    return (sd * normalize(errors, dim=0)).T


@dataclass(frozen=True)
class ShockedProcess(Process):
    """A design gets the expected shock of the nearest of some rows, the less surely the further."""

    base: Process
    x: Tensor
    """`runs × k × f`."""
    added: Tensor
    """`runs × k`: the expected shocks, which the base's values include."""
    roots: Tensor
    """`runs × k × draws`: a square root of their covariance."""

    @property
    def scaling(self) -> Scaling:
        return self.base.scaling

    @property
    def noise(self) -> Tensor:
        return self.base.noise

    @property
    def informed(self) -> Tensor:
        return self.base.informed

    def expected(self, levels: Tensor) -> Tensor:
        return self.base.expected(levels)

    def mean(self, x: Tensor) -> Tensor:
        return self.base.mean(x)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.base.predict(x)
        return mean, variance + self._errors(x, mean)[1].square().to(variance)

    def against(self, points: Tensor) -> Moments:
        """The base's: one more run tells next to nothing of the rate of a rare shock."""
        return self.base.against(points)

    def updates(self, points: Tensor) -> Moments:
        return self.base.updates(points)

    def joint(self, x: Tensor) -> MultivariateNormal:
        found = self.base.joint(x)
        rows, errors = self._errors(x.reshape(1, -1, x.shape[-1]), found.mean.reshape(1, -1))
        root = normalize(self.roots[0, rows[0]]) * errors.T
        root = root.unflatten(0, x.shape[:-1]).to(x)
        return MultivariateNormal(found.mean, found.lazy_covariance_matrix + root @ root.mT)

    def extended(self, rows: Column) -> Self | None:
        y = rows.y + self.added.gather(1, torch.cdist(rows.x.nan_to_num(), self.x).argmin(2))
        base = self.base.extended(replace(rows, y=y))
        return replace(self, base=base) if base else None

    def believing(self, x: Tensor, where: Tensor) -> Self:
        return replace(self, base=self.base.believing(x, where))

    def _errors(self, x: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Each design's nearest row, and the standard error of its expected shock, in levels.

        That row's error is added again for each lengthscale of distance. A warp bends, so the
        error is carried into levels at two standard errors above the mean.
        """
        distances, rows = torch.cdist(x.nan_to_num(), self.x).min(2)
        factor = 1 + distances / (HYPERPRIOR.lengthscale * x.shape[2] ** 0.5)
        errors = factor * self.roots.norm(dim=2).gather(1, rows)
        values, warp = self.scaling.restore(levels, 0 * levels)[0], self.scaling.apply
        return rows, (warp(values + 2 * errors) - warp(values)) / 2
