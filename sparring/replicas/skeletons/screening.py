"""Rank correlation and stepwise selection: for skeletons without an LLM, and as hints to one."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import stats

Array = NDArray[np.float64]
Key = TypeVar("Key")

FALSE_ALARMS = 0.05
"""The chance that a step admits any unrelated column. It is kept low because screening sees the
held-out rows too."""
MOST_CAUSES = 12


def correlation(first: Array, second: Array) -> float:
    """Spearman's, over the rows that have both; 0 where it is undefined."""
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < 3 or np.ptp(first[both]) == 0 or np.ptp(second[both]) == 0:
        return 0.0
    return float(np.corrcoef(stats.rankdata(first[both]), stats.rankdata(second[both]))[0, 1])


def forward_select(effect: Array, candidates: Mapping[Key, Array]) -> list[Key]:
    """The candidates (each `n × columns`) that explain `effect[n]`, by forward stepwise F-tests."""
    rows = np.isfinite(effect)
    if rows.sum() < 3 or np.ptp(effect[rows]) == 0:
        return []
    target = stats.rankdata(effect[rows])
    terms = {key: _parabola(columns[rows]) for key, columns in candidates.items()}
    basis: Array = np.ones((len(target), 1))
    chosen: list[Key] = []
    while terms and len(chosen) < MOST_CAUSES:
        before = _misfit(basis, target)
        chances = {
            key: _chance(before, _misfit(np.hstack([basis, term]), target))
            for key, term in terms.items()
        }
        best = min(chances, key=chances.__getitem__)
        if chances[best] > FALSE_ALARMS / len(terms):
            break
        chosen.append(best)
        basis = np.hstack([basis, terms.pop(best)])
    return chosen


def _parabola(columns: Array) -> Array:
    """Centred ranks and their squares. A gap counts as the middle rank."""
    ranks = stats.rankdata(columns, axis=0, nan_policy="omit")
    seen = np.isfinite(ranks).sum(0)
    centred = np.nan_to_num((ranks - (seen + 1) / 2) / np.maximum(seen, 1))
    return np.hstack([centred, centred**2])


def _misfit(basis: Array, target: Array) -> tuple[float, int]:
    """The residual sum of squares, and its degrees of freedom."""
    weights, _, rank, _ = np.linalg.lstsq(basis, target, rcond=1e-9)
    return float(np.sum((target - basis @ weights) ** 2)) + 1e-9, len(target) - int(rank)


def _chance(before: tuple[float, int], after: tuple[float, int]) -> float:
    """The p-value of the fall in misfit."""
    added, left = before[1] - after[1], after[1]
    if added < 1 or left < 2:
        return 1.0
    return float(stats.f.sf((before[0] - after[0]) / added / (after[0] / left), added, left))
