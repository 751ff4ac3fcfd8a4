"""What repeats of a design say of the noise: whether there is any, and how much is roughness.

A Gaussian process takes for noise whatever is too rough for its kernel, and so smooths a real
optimum away. Roughness comes back when a design is repeated, and noise does not.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sparring.models.gp.fit import fit_gp
from sparring.models.noise.shocks import Shocks

NOISE_SHARES = (1, 0.5, 0.1, 0.01, 1e-4)
"""The shares of the scatter about a model that might be noise. The rest would be roughness."""
ROUGH_CHANCE = 0.15
"""The prior chance that a faint scatter is not all noise."""
FAINT = 0.05
"""Scatter is faint below this share of the values' variance."""
TYING = 0.25
"""Values are taken for counts if this share of the designs ties with another."""
SMOOTH = 0.05
"""The share of the values' spread below which a model's misses hide no noise that matters."""
COINCIDENCE, FEWEST_REPEATS = 0.01, 4
"""Otherwise so many repeats must agree, with less than this chance of doing so by luck."""


@dataclass(frozen=True)
class Repeats:
    """The rows that have a value, grouped by design. Every tensor is `runs × n`."""

    first: Tensor
    """The earliest row with a value at this row's design."""
    used: Tensor

    @classmethod
    def of(cls, x: Tensor, y: Tensor) -> Self:
        """A row without a value belongs to its design's group, but does not count in it."""
        irrational = torch.arange(1, x.shape[-1] + 1).double().sin().to(x.device)
        keys, used = (x * irrational).sum(-1).nan_to_num(), y.isfinite()
        ordered, rows = keys.masked_fill(~used, torch.inf).sort(dim=1, stable=True)
        places = torch.searchsorted(ordered, keys).clamp_max(y.shape[1] - 1)
        own = torch.arange(y.shape[1], device=y.device)
        return cls(rows.gather(1, places).where(ordered.gather(1, places) == keys, own), used)

    @property
    def count(self) -> Tensor:
        return self.total(self.used)

    @property
    def again(self) -> Tensor:
        """Whether each row repeats an earlier one."""
        return self.used & (self.first != torch.arange(self.first.shape[1]).to(self.first))

    def total(self, values: Tensor) -> Tensor:
        values = values.double().masked_fill(~self.used, 0).cpu()  # CUDA adds in any order.
        totals = torch.zeros_like(values).scatter_add(1, self.first.cpu(), values)
        return totals.to(self.first.device).gather(1, self.first)

    def mean(self, values: Tensor) -> Tensor:
        """Exactly the common value, where a design's values agree."""
        origin = values.gather(1, self.first).nan_to_num()
        return origin + self.total(values - origin) / self.count

    def standard_error(self, values: Tensor) -> Tensor:
        """That of `mean`, which is NaN for a design with a single row."""
        squares = self.total((values - self.mean(values)).square())
        return (squares / (self.count - 1) / self.count).sqrt()

    def agree(self, values: Tensor) -> Tensor:
        """`runs`: whether no repeat gave another value than the first run of its design."""
        return ~(self.again & (values != values.gather(1, self.first))).any(1)

    def often_tie(self, values: Tensor) -> Tensor:
        """`runs × 1`: whether different designs often give the same value, as with a count."""
        ordered = values.where(self.used & ~self.again, torch.nan).sort(1).values
        ties = (ordered.diff(dim=1) == 0).sum(1, keepdim=True)
        return TYING * ordered.isfinite().sum(1, keepdim=True) < ties

    def roughness(self, levels: Tensor, scatter: Tensor) -> Tensor:
        """`runs × 1`: the posterior mean of the share of a model's `scatter` that is not noise.

        A repeat or two often come close by chance, and counts often tie. Neither must make the
        luckiest draw look real.
        """
        squares = (levels - self.mean(levels)).square().where(self.used, 0).sum(1, keepdim=True)
        shares, chance = squares.new_tensor(NOISE_SHARES), ROUGH_CHANCE * FAINT / (FAINT + scatter)
        prior = torch.where(shares == 1, 1 - chance, chance / (len(shares) - 1))
        misfit = self.again.sum(1, keepdim=True) * shares.log() + squares / (shares * scatter)
        rough = (prior.log() - misfit / 2).softmax(1) @ (1 - shares[:, None])
        rough = rough.masked_fill((squares == 0) & self.again.any(1, keepdim=True), 1)
        return rough.masked_fill(self.often_tie(levels), 0)


def is_noiseless(shocks: Shocks, evaluated: Tensor) -> bool:
    """Whether a goal of one run has no noise, judged by its rows for which `evaluated` is true.

    Its repeats must agree exactly, and not by luck. No outlier may be left that could be a shock.
    """
    x, y = shocks.x[None], shocks.y.where(evaluated, torch.nan)[None]
    if not Repeats.of(x, y).agree(y) or any(tail.could_be_noise for tail in shocks.tails):
        return False
    y = y.masked_fill(shocks.flagged, torch.nan)  # A penalty repeats itself, noise or not.
    repeats = Repeats.of(x, y)
    if not (again := repeats.again).any():
        return False
    first = repeats.used & ~again
    designs, values = x[first], y[first]
    ties = _chance_of_ties(x[again], y[again], designs, values)
    if len(ties) >= FEWEST_REPEATS and ties.prod() < COINCIDENCE:
        return True
    # A coin flip on top of a smooth cost ties nowhere, but it leaves scatter around a model.
    if len(distinct := values.unique()) <= 2:
        return False
    scale = (values - values.median()).abs().median()
    if ties.prod() >= COINCIDENCE:
        scale = scale.minimum(distinct.diff().min())
    predicted, _ = fit_gp(designs[None], values[None]).leave_one_out()
    return bool((values - predicted).abs().median() < SMOOTH * scale)


def _chance_of_ties(x: Tensor, y: Tensor, designs: Tensor, values: Tensor) -> Tensor:
    """For each repeat, the highest share of the other designs nearest to it that had its value.

    A count or a coin flip often repeats itself. How often shows in such ties between designs.
    """
    order = torch.cdist(x, designs).argsort(1)[:, 1:]
    ties = (values[order] == y[:, None]).cpu().cumsum(1)
    shares = ties / torch.arange(2, ties.shape[1] + 2)
    return shares.amax(1) if ties.shape[1] else torch.ones(len(ties))
