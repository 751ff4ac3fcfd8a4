"""A repeat of an outlier, which tells a rare shock from a property of its design."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.models.noise.outliers import spread
from sparring.models.noise.shocks import PERSISTENT, Shocks, Tail
from sparring.study.space.cube import Space


def recheck(space: Space, archive: Archive, shocks: Shocks, tails: Sequence[Tail]) -> Query | None:
    """A repeat of the most promising design in the first of a single run's unexplained tails."""
    for tail in tails:
        candidates = tail.rows & space.contains(archive.x[0, : len(tail.rows)])
        if tail.needs_repeat and candidates.any():
            row = shocks.typical.masked_fill(~candidates, torch.inf).argmin()
            return Query(archive.x[:, row], purpose="recheck")
    return None


def retest(space: Space, archive: Archive, tests: Shocks, best: Tensor) -> Query | None:
    """A repeat of the failed test nearest to the `best` design, in case it was chance."""
    failed = (tests.y > 0) & space.contains(archive.x[0])
    repeats = int(failed.sum()) - len(archive.x[0, failed].unique(dim=0))
    if not failed.any() or repeats >= PERSISTENT:
        return None
    row = (archive.x[0] - best).norm(dim=1).masked_fill(~failed, torch.inf).argmin()
    return Query(archive.x[:, row], purpose="recheck")


def misleading(shocks: Shocks) -> list[Tail]:
    """The tails that could mislead: over a limit, far below the rest, or high at a good design."""
    promising, scale = shocks.typical <= shocks.y.nanmedian(), spread(shocks.y[None])[0]
    best = shocks.y.masked_fill(shocks.flagged, torch.nan).nan_to_num(torch.inf).min()
    return [
        tail
        for tail in shocks.tails
        if tail.presumed
        or (tail.rows & (shocks.y < best - scale)).any()
        or ((tail.excess > scale).sum() > 1 and (tail.rows & promising).any())
    ]
