"""The archive's losses as a search for the best mean should read them: with shocks pooled."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.protocol import Problem
from sparring.algorithms.surrogate import RETUNE_AFTER
from sparring.models.noise.outliers import spread
from sparring.models.noise.shocks import Shocks, Tail
from sparring.study.space.cube import Space

REFIT_EVERY = 3
"""A real search looks for shocks once in this many evaluations: it costs as much as a proposal."""


def shocks_in(problem: Problem, archive: Archive, rows: int | None = None) -> list[Shocks]:
    """Those of each run's first `rows`. Replicas that draw none are spared the search for them."""
    x, y = problem.space.features(archive.x[:, :rows]), archive.y[:, :rows].double()
    if problem.thorough or problem.shocks:
        return Shocks.of(x, y)
    return [Shocks(features, losses, losses, ()) for features, losses in zip(x, y, strict=True)]


def recheck(space: Space, archive: Archive, shocks: Shocks, tails: Sequence[Tail]) -> Query | None:
    """A repeat of an outlier, which tells a shock from a bad design; the most promising one."""
    for tail in tails:
        candidates = tail.rows & space.contains(archive.x[0, : len(tail.rows)])
        if tail.unsettled and candidates.any():
            row = shocks.typical.masked_fill(~candidates, torch.inf).argmin()
            return Query(archive.x[:, row], purpose="recheck")
    return None


class Pooling:
    """Keeps up with a growing archive. In a real run it depends on the data alone."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        self._problem, self._archive = problem, archive
        self._shocks: list[Shocks] = []
        self._calm = self._added = archive.y[:, :0]

    @property
    def active(self) -> bool:
        """Whether shocks recur in any run."""
        self._refresh()
        return any(shocks.hopes for shocks in self._shocks)

    def losses(self) -> Tensor:
        """`runs × n`, under one draw of where shocks strike, so that the search tests its fears."""
        archive = self._archive
        if not self.active:
            return archive.y
        # Until the next refit, a new row is clamped, and given its neighbour's share.
        known = self._calm.shape[1]
        low = self._calm.nan_to_num(torch.inf).amin(1, keepdim=True)
        high = self._calm.nan_to_num(-torch.inf).amax(1, keepdim=True)
        nearest = torch.cdist(archive.x[:, known:], archive.x[:, :known]).argmin(2)
        new = archive.y[:, known:].clamp(2 * low - high, high) + self._added.gather(1, nearest)
        return torch.cat([self._calm + self._added, new], dim=1).to(archive.y.dtype)

    def recheck(self, pending: Sequence[Query]) -> Query | None:
        """A real run repeats a large windfall, or large setbacks that have hit a good design."""
        self._refresh()
        if not self._problem.thorough or len(self._shocks) != 1:
            return None
        unseen = len(self._archive) - self._calm.shape[1]
        latest = [result.query for result in self._archive.results[::-1][:unseen]]
        if any(query.purpose == "recheck" for query in (*latest, *pending)):
            return None
        [shocks] = self._shocks
        promising, scale = shocks.typical <= shocks.y.nanmedian(), spread(shocks.y[None])[0]
        best = shocks.y.masked_fill(shocks.flagged, torch.nan).nan_to_num(torch.inf).min()
        large = [
            tail
            for tail in shocks.tails
            if (tail.rows & (shocks.y < best - scale)).any()
            or ((tail.excess > scale).sum() > 1 and (tail.rows & promising).any())
        ]
        return recheck(self._problem.space, self._archive, shocks, large)

    def _refresh(self) -> None:
        known, count = self._calm.shape[1], len(self._archive)
        if self._problem.thorough:
            count -= count % REFIT_EVERY
        elif count < known * (1 + RETUNE_AFTER):
            return
        if count > known:
            rng = np.random.default_rng(count)
            self._shocks = shocks_in(self._problem, self._archive, count)
            self._calm = torch.stack([shocks.calm for shocks in self._shocks])
            self._added = torch.stack([shocks.hoped(rng) for shocks in self._shocks])
