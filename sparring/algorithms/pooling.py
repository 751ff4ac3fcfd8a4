"""The archive's losses as a search for the best mean should read them: with shocks pooled."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.protocol import Problem
from sparring.algorithms.surrogate import RETUNE_AFTER
from sparring.gp.outliers import spread
from sparring.gp.shocks import Shocks, Tail
from sparring.study.space.cube import Space


def shocks_in(problem: Problem, archive: Archive) -> list[Shocks]:
    """One for each run. Replicas that draw no shocks are spared the search for them."""
    x, y = problem.space.features(archive.x), archive.y.double()
    if problem.thorough or problem.shocks:
        return Shocks.of(x, y)
    return [Shocks(features, losses, losses, ()) for features, losses in zip(x, y, strict=True)]


def recheck(space: Space, archive: Archive, shocks: Shocks, tails: Sequence[Tail]) -> Query | None:
    """A repeat of an outlier, which tells a shock from a bad design; the most promising one."""
    for tail in tails:
        candidates = tail.rows & space.contains(archive.x[0])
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
        return any(shocks.exposures for shocks in self._shocks)

    def losses(self) -> Tensor:
        """`runs × n`, under one draw of where shocks strike, so that the search tests its fears."""
        archive = self._archive
        if not self.active:
            return archive.y
        # A race does not refit for each new row. It clamps it, and gives it its neighbour's share.
        known = self._calm.shape[1]
        low = self._calm.nan_to_num(torch.inf).amin(1, keepdim=True)
        high = self._calm.nan_to_num(-torch.inf).amax(1, keepdim=True)
        nearest = torch.cdist(archive.x[:, known:], archive.x[:, :known]).argmin(2)
        new = archive.y[:, known:].clamp(2 * low - high, high) + self._added.gather(1, nearest)
        return torch.cat([self._calm + self._added, new], dim=1).to(archive.y.dtype)

    def recheck(self, pending: Sequence[Query]) -> Query | None:
        """A real run repeats an outlier if large ones have struck twice, once at a good design."""
        if not self._problem.thorough or self._archive.runs > 1:
            return None
        if any(query.purpose == "recheck" for query in pending) or not self._archive.y.numel():
            return None
        self._refresh()
        [shocks] = self._shocks
        promising = shocks.typical <= shocks.y.nanmedian()
        large = [
            tail
            for tail in shocks.tails
            if (tail.excess.abs() > spread(shocks.y[None])[0]).sum() > 1
            and (tail.rows & promising).any()
        ]
        return recheck(self._problem.space, self._archive, shocks, large)

    def _refresh(self) -> None:
        known, count = self._calm.shape[1], len(self._archive)
        if count > known * (1 if self._problem.thorough else 1 + RETUNE_AFTER):
            rng = np.random.default_rng(count)
            self._shocks = shocks_in(self._problem, self._archive)
            self._calm = torch.stack([shocks.calm for shocks in self._shocks])
            self._added = torch.stack([shocks.hoped(rng) for shocks in self._shocks])
