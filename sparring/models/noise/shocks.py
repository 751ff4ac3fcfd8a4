"""Tell rare shocks from bad regions and from accidents, and count the shocks in full.

A Gaussian process needs its outliers clamped or warped, and then it models the typical run. Yet a
shock that strikes one run in ten is part of the mean. So shocks are taken out of the rows that
they struck, and their expectation, pooled over neighbouring designs, is added to every row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import or_
from typing import Self

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from sparring.models.gp.scaling import ABSURD, GROSS
from sparring.models.noise.outliers import FAR, find_outliers, spread
from sparring.models.noise.shock_posterior import ShockPosterior

NORMAL_SHARE = 0.25
"""A repeat that gives less than this share of an outlier's excess is a normal run."""
OPTIMISTIC_DRAWS = 8
"""A search follows the most favourable of so many posterior draws of where shocks strike."""
SKEWED, SHOULDER = 2.0, 0.4
"""In `Outliers.distance`. A tail that begins this near is a skew, and counts from its shoulder."""
PERSISTENT = 2
"""If this many repeats give the outlier again, and none is normal, it belongs to its designs."""


@dataclass(frozen=True)
class Tail:
    """A run's outliers of one sign and of one order of size."""

    rows: Tensor
    """`n`: whether each row is one of them."""
    excess: Tensor
    """`n`: how far each of them lies from the typical value; 0 elsewhere, NaN in a failed row."""
    designs: int
    has_normal_repeat: bool
    """Whether one of their designs has also had an ordinary run."""
    outlier_repeats: int
    """The repeats of their designs that were outliers again."""
    scattered: bool
    """Whether they lie among the ordinary rows, so that no simple boundary parts the two."""
    absurd: bool
    """Whether they dwarf all the ordinary values, as a sentinel or an overflow does."""
    presumed: bool
    """Whether they endanger a limit, and so are taken for shocks until a repeat says otherwise."""

    @property
    def count(self) -> int:
        return int(self.rows.sum())

    @property
    def recurs(self) -> bool:
        """Whether these are shocks that strike by chance, and must be expected again."""
        if self.has_normal_repeat:
            return self.count > 1 or self.presumed
        if self.scattered:
            return self.outlier_repeats < PERSISTENT
        return self.presumed and not self.outlier_repeats

    @property
    def by_chance(self) -> bool:
        """Whether they say nothing of the runs that they struck: shocks, or a lone accident."""
        return self.recurs or self.has_normal_repeat

    @property
    def counts(self) -> bool:
        """Whether they are part of the mean. An absurd value that came once is taken for a bug."""
        return self.recurs or (self.has_normal_repeat and not self.absurd)

    @property
    def could_be_noise(self) -> bool:
        """False for a penalty that repeats have given again, and for an accident."""
        is_persistent = self.outlier_repeats > 0 and not self.by_chance
        return self.recurs or not (is_persistent or self.absurd)

    @property
    def needs_repeat(self) -> bool:
        """Whether to repeat one of them. Scattered ones are tried again as their number doubles."""
        wanted = self.designs.bit_length() if self.scattered else 1
        return not self.has_normal_repeat and self.outlier_repeats < wanted


@dataclass(frozen=True)
class Shocks:
    """The outliers of a single run, and what they mean for its designs."""

    x: Tensor
    """`n × f`."""
    y: Tensor
    """`n`, in float64."""
    typical: Tensor
    """`n`."""
    tails: tuple[Tail, ...]

    @classmethod
    def of(cls, x: Tensor, y: Tensor, *, is_limit: bool = False) -> list[Self]:
        """One for each run of features `runs × n × f` and values `runs × n`."""
        y = y.double().where(y.isfinite(), torch.nan)
        found = find_outliers(x, y)
        runs = zip(x, y, found.typical, strict=True)
        return [
            cls(*run, tuple(_tails(*run, distance, is_limit)))
            for run, distance in zip(runs, found.distance, strict=True)
        ]

    @cached_property
    def recurring(self) -> list[ShockPosterior]:
        """One for each tail that recurs."""
        return [self.posterior(tail) for tail in self.tails if tail.recurs]

    def posterior(self, tail: Tail) -> ShockPosterior:
        """A limited outcome is often level, so the rank of its typical values would be noise."""
        typical = None if tail.presumed else self.typical
        return ShockPosterior.fit(self.x, typical, tail.excess, limited=tail.presumed)

    @property
    def flagged(self) -> Tensor:
        """`n`: whether each row is an outlier."""
        return self._union(self.tails)

    @property
    def by_chance(self) -> Tensor:
        """`n`: whether each row is an outlier by chance."""
        return self._union([tail for tail in self.tails if tail.by_chance])

    @property
    def wild(self) -> Tensor:
        """`n`: whether each row is a penalty or an accident, whose size means nothing."""
        return self._union([tail for tail in self.tails if tail.absurd and not tail.recurs])

    @property
    def cleaned(self) -> Tensor:
        """`n`: the values, with the typical one in place of each outlier that came by chance."""
        return self.typical.where(self.by_chance, self.y)

    @property
    def expected(self) -> Tensor:
        """`n`: what shocks add to the mean at each row's design."""
        return sum((each.mean for each in self.recurring), torch.zeros_like(self.y))

    def optimistic_sample(self, rng: np.random.Generator) -> Tensor:
        """As `expected`, but the most favourable of a few draws. A single windfall counts too."""
        lone = (t for t in self.tails if t.counts and not t.recurs and t.excess.nansum() < 0)
        draws = self.y.new_zeros(OPTIMISTIC_DRAWS, len(self.y))
        for each in (*self.recurring, *map(self.posterior, lone)):
            draws += each.sizes.sum() * each.sample_shares(slice(None), OPTIMISTIC_DRAWS, rng)
        return draws[(self.cleaned + draws).nan_to_num(torch.inf).amin(1).argmin()]

    def _union(self, tails: Sequence[Tail]) -> Tensor:
        return reduce(
            or_, (tail.rows for tail in tails), torch.zeros_like(self.y, dtype=torch.bool)
        )


def _tails(
    x: Tensor, y: Tensor, typical: Tensor, distance: Tensor, is_limit: bool
) -> Iterator[Tail]:
    flagged = distance > 1
    ordinary = y.isfinite() & ~flagged
    if not (flagged.any() and ordinary.any()):
        return
    misses, width = y - typical, y[ordinary].max() - y[ordinary].min()
    usual = FAR * spread(y[None])
    _, design = x.nan_to_num().unique(dim=0, return_inverse=True)
    for rows in (*_orders(misses * flagged), *_orders(-misses * flagged)):
        twins = (design[rows, None] == design) & y.isfinite()
        share = misses / misses[rows, None]
        twins[torch.arange(len(twins), device=x.device), rows.nonzero()[:, 0]] = False
        again = rows | (twins & (share >= NORMAL_SHARE)).any(0)
        designs = len(design[rows].unique())
        absurd = bool(0 < ABSURD * width < misses[rows].abs().min())
        # Where ordinary runs break a limit anyway, a worse one is more likely a steep rise.
        is_trend = designs == 1 and bool((typical[rows] > 0).all())
        tail = Tail(
            rows,
            excess=misses * rows,
            designs=designs,
            has_normal_repeat=bool((twins & (share < NORMAL_SHARE)).any()),
            outlier_repeats=int(again.sum()) - designs,
            scattered=designs > 1 and _overlap(x[rows], x[ordinary & ~again]),
            absurd=absurd,
            presumed=is_limit and not (absurd or is_trend) and bool(misses[rows][0] > 0),
        )
        if is_limit and distance[rows].max() < SKEWED and misses[rows].abs().max() < usual:
            continue  # Trimming can make ordinary noise look like a tail.
        if tail.recurs and distance[rows].min() < SKEWED:
            rows = rows | (ordinary & (distance > SHOULDER) & (misses * misses[rows][0] > 0))
            tail = replace(tail, rows=rows, excess=misses * rows)
        yield tail


def _orders(sizes: Tensor) -> Iterator[Tensor]:
    """Masks `n` of the positive sizes, in groups that a gross gap parts."""
    ordered = sizes[sizes > 0].sort().values
    starts = torch.cat([ordered[:1], ordered[1:][ordered[1:] > GROSS * ordered[:-1]]]).tolist()
    for start, end in zip(starts, [*starts[1:], torch.inf], strict=False):
        yield (sizes >= start) & (sizes < end)


def _overlap(these: Tensor, those: Tensor) -> bool:
    """Whether no plane, slab or ellipsoid along the axes parts two sets of points.

    That is so if their convex hulls meet, once each point is given its squares as coordinates.
    """
    points = torch.cat([these, those]).double().cpu().numpy()
    points = points - points[: len(these)].mean(0)
    side = np.where(np.arange(len(points)) < len(these), 1.0, -1.0)
    lifted = np.column_stack([points, points**2, np.ones(len(points))]) * side[:, None]
    system = np.vstack([lifted.T, side > 0])
    _, gap = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(points))
    return bool(gap < 1e-12)
