"""Whether a simulator has no noise, so that repeats of a design would be wasted."""

import math
from collections import Counter, defaultdict

import numpy as np
import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.modelling import columns_of, shocks_in
from sparring.algorithms.protocol import Problem
from sparring.models.gp.fit import fit_gp

SMOOTH = 0.05
"""The share of the losses' spread below which a model's misses hide no noise that matters."""


def noiseless(problem: Problem, archive: Archive) -> bool:
    """Whether a single run's repeats have agreed exactly, too often for it to be chance.

    No outlier anywhere may be left that could have been a shock.
    """
    seen = defaultdict(list)
    for result in archive.results:
        if result.query.rounds is None and result.loss.isfinite():
            seen[tuple(result.query.design[0].tolist())].append(result.loss.item())
    if {len(losses) for losses in seen.values()} <= {1}:
        return False
    if any(len(set(losses)) > 1 for losses in seen.values()):
        return False
    [shocks] = shocks_in(problem, columns_of(problem, archive)[0])
    if not all(tail.lasting or (tail.absurd and not tail.recurs) for tail in shocks.tails):
        return False

    # A penalty repeats itself whether or not the ordinary runs do.
    outliers = set(shocks.y[shocks.flagged].tolist())
    repeats = sum(len(losses) - 1 for losses in seen.values() if losses[0] not in outliers)
    rows = zip(map(tuple, archive.x[0].tolist()), archive.y[0].tolist(), strict=True)
    ordinary = {x: y for x, y in rows if math.isfinite(y) and y not in outliers}
    # A count or a coin flip often repeats itself. How often shows in ties between designs.
    ties = Counter(ordinary.values()).values()
    chance = sum(n * (n - 1) for n in ties) / max(len(ordinary) * (len(ordinary) - 1), 1)
    if chance**repeats >= 0.01:
        return False
    # A coin flip on top of a smooth cost ties nowhere, but it leaves scatter around a model.
    return repeats >= 4 or _smooth(shocks.x, shocks.y.masked_fill(shocks.flagged, torch.nan))


def _smooth(x: Tensor, y: Tensor) -> bool:
    """Whether each design's loss follows closely from those of the other designs."""
    _, rows = np.unique(x.cpu().numpy(), axis=0, return_index=True)
    x, y = x[None, rows], y[None, rows]
    predicted, _ = fit_gp(x, y).leave_one_out()
    miss, spread = ((y - guess).abs().nanmedian() for guess in (predicted, y.nanmedian()))
    return bool(miss <= SMOOTH * spread)
