"""What an archive says is best, and how good that really is.

The value that made a design look best is partly luck, so an estimate comes from fresh runs. These
functions take the archive of a single run.
"""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.elite import eligible
from sparring.algorithms.protocol import Problem
from sparring.algorithms.ranking import rank
from sparring.algorithms.recommendation import Conclusion, measurements, recommend
from sparring.gp.fit import fit_gp
from sparring.simulators.steady_state import Estimate, steady_mean, student

BORROWED_FREEDOM = 2
"""The degrees of freedom that the search's knowledge of the noise adds to an interval."""
MOST_BORROWED = 10
"""Noise that the search saw is not believed beyond this multiple of the fresh runs' own."""
MODELLED = 15
"""From this many losses, a model can tell their noise from their trend."""
SMOOTH = 0.05
"""The share of the losses' spread below which a model's misses hide no noise that matters."""


def conclude(problem: Problem, archive: Archive) -> Conclusion:
    design, loss, fresh = _conclude(problem, archive)
    return Conclusion(design, loss.mean, loss.interval, fresh)


def _conclude(problem: Problem, archive: Archive) -> tuple[Tensor, Estimate, int]:
    """The recommended design, its expected loss, and the number of fresh rounds behind that."""
    if not problem.chain and noiseless(problem, archive):
        row = _lowest(problem, archive)
        return archive.x[0, row], Estimate(archive.y[0, row].item(), 0.0), 0
    measured = measurements(archive)
    fresh = [loss for result in measured for loss in _finite(result.losses)]
    if not fresh and len(archive) >= (problem.space.size or math.inf) and not problem.chain:
        # The budget went on trying a small space whole, and a model must not smooth its best away.
        row, ranking = _lowest(problem, archive), rank(problem, archive)
        luck = (ranking.mean[0, row] - archive.y[0, row]).abs() + 2 * ranking.noise[0]
        return archive.x[0, row], Estimate(archive.y[0, row].item(), luck.item()), 0
    design = measured[0].query.design[0] if fresh else recommend(problem, archive)[0]
    if len(fresh) < 2:
        return design, _unconfirmed(problem, archive, design, fresh), 0
    searched = len(archive) - len(measured)
    before = replace(archive, x=archive.x[:, :searched], y=archive.y[:, :searched])
    noise = max(rank(problem, before).noise.item(), _hidden_by_ties(fresh, _finite(archive.y)))
    return design, guarded_mean(fresh, noise), len(fresh)


def _lowest(problem: Problem, archive: Archive) -> Tensor:
    """The row of the best evaluation that was really made."""
    made = eligible(problem.space, archive)[0]
    made[archive.iterates] = False
    return archive.y[0].masked_fill(~made, torch.inf).argmin()


def _unconfirmed(
    problem: Problem, archive: Archive, design: Tensor, fresh: list[float]
) -> Estimate:
    """For want of fresh runs. Among few losses, all their spread might be noise."""
    visits = [result for result in archive.results if result.query.design[0].equal(design)]
    if visits and len(rounds := _finite(visits[-1].losses)) > 1:
        return steady_mean(rounds)
    ranking, losses = rank(problem, archive), _finite(archive.y)
    distance = (archive.x[0] - design).norm(dim=-1)
    row = distance.masked_fill(ranking.mean[0].isinf(), torch.inf).argmin()
    mean = fresh[0] if fresh else ranking.mean[0, row].item()
    if len(losses) >= MODELLED:
        return Estimate(
            mean, student(len(losses) - 1) * math.hypot(ranking.sd[0, row], ranking.noise[0])
        )
    spread = statistics.stdev(losses) if len(losses) > 1 else abs(mean)
    return Estimate(mean, student(max(len(losses) - 1, 1)) * spread)


def guarded_mean(fresh: Sequence[float], noise: float) -> Estimate:
    """Student's interval, with the standard deviation no less than the `noise` seen elsewhere.

    A few draws of skewed noise tend to miss its long tail, and then both their mean and their
    spread are too low. The search has drawn many more.
    """
    own = statistics.stdev(fresh)
    sd = max(own, min(noise, MOST_BORROWED * own) if own else noise)
    quantile = student(len(fresh) - 1 + BORROWED_FREEDOM)
    return Estimate(statistics.mean(fresh), quantile * sd / math.sqrt(len(fresh)))


def _hidden_by_ties(fresh: Sequence[float], seen: Sequence[float]) -> float:
    """The noise of runs that agree by chance, had one more given the nearest other value seen."""
    others = set(seen) - set(fresh)
    if len(set(fresh)) > 1 or not others:
        return 0.0
    return statistics.stdev([*fresh, min(others, key=lambda other: abs(other - fresh[0]))])


def noiseless(problem: Problem, archive: Archive) -> bool:
    """Whether repeated evaluations have agreed exactly, too often for it to be chance."""
    seen = defaultdict(list)
    for result in archive.results:
        if result.query.rounds is None and result.loss.isfinite():
            seen[tuple(result.query.design[0].tolist())].append(result.loss.item())
    repeats = sum(len(losses) - 1 for losses in seen.values())
    if not repeats or any(len(set(losses)) > 1 for losses in seen.values()):
        return False
    # A count or a coin flip often repeats itself. How often shows in ties between designs.
    ties = Counter(losses[0] for losses in seen.values()).values()
    chance = sum(count * (count - 1) for count in ties) / max(len(seen) * (len(seen) - 1), 1)
    # A coin flip on top of a smooth cost ties nowhere, but it leaves scatter around a model.
    return chance**repeats < 0.01 and (repeats >= 4 or _smooth(problem, archive))


def _smooth(problem: Problem, archive: Archive) -> bool:
    """Whether each design's loss follows closely from those of the other designs."""
    _, rows = np.unique(archive.x[0].cpu().numpy(), axis=0, return_index=True)
    y = archive.y[:, rows]
    predicted, _ = fit_gp(problem.space.features(archive.x[:, rows]), y).leave_one_out()
    miss, spread = ((y - guess).abs().nanmedian() for guess in (predicted, y.nanmedian()))
    return bool(miss <= SMOOTH * spread)


def _finite(losses: Tensor) -> list[float]:
    return losses[losses.isfinite()].tolist()
