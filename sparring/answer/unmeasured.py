"""What a few evaluations of a chain may have missed, but the rest of the run has seen.

Each function gives values that the interval of their mean must reach. `windows` holds their losses
after the warm-up, `evaluations × rounds`.
"""

import math
import statistics
from itertools import chain

import torch
from torch import Tensor

from sparring.algorithms.archive import QueryResult
from sparring.algorithms.trajectories import Trajectory, deviation
from sparring.answer.long_run import NEAR, dead_end, departure, finite
from sparring.simulators.steady_state import Estimate, mean_error, student, warm_up

SHOCK = 6
"""A shock stands out from both neighbouring rounds by this many measured standard deviations."""
UNSEEN = 2
"""After n trajectories, deaths may cost UNSEEN / (n + 1) more of an evaluation than they were seen
to. This is the rule of three, for deaths that leave a third of the measured rounds alive."""


def with_other_starts(
    paths: list[Trajectory], whole: list[QueryResult], fresh: Estimate, rounds: int
) -> list[float]:
    """The interval that the search's trajectories suggest, by their rounds near the design."""
    design, first = whole[0].query.design[0], warm_up(rounds)
    nearby = []
    for path in paths:
        near = (path.designs[0] - design).square().mean(dim=1) < NEAR**2
        losses = finite(path.losses[0, first:][near[first:]])
        if len(losses) > 1 and all(path.results[0] is not result for result in whole):
            nearby.append(losses)
    if not nearby:
        return []
    # Rounds that the search met and the evaluations did not, such as a rare shock.
    noise = statistics.stdev(chain(*nearby)) / math.sqrt(rounds - first)
    gaps = [statistics.fmean(losses) - fresh.mean for losses in nearby]
    chance = [3 * math.hypot(mean_error(losses)[0], fresh.margin / 4) for losses in nearby]
    margin = 2 * noise
    if any(abs(gap) > most for gap, most in zip(gaps, chance, strict=True)):
        between = math.sqrt(statistics.fmean(gap**2 for gap in gaps) / 2)
        margin = max(margin, student(len(gaps) + len(whole)) * between)
    return [*Estimate(fresh.mean, margin / math.sqrt(len(whole))).interval]


def absorbing_state_bounds(
    paths: list[Trajectory], windows: Tensor, fresh: Estimate, rounds: int
) -> list[float]:
    """Where the mean would lie if trajectories were absorbed more often than measured, or less."""
    ends = [end for path in paths if (end := _death(path, rounds, fresh)) is not None]
    if not ends:
        return []
    level, spread = float(ends[-1].nanmean()), float(deviation(ends[-1][None]))
    starts = [
        path.losses[0, warm_up(rounds) : rounds] for path in paths if not path.results[0].query.twin
    ]
    seen, early = torch.cat([*starts, windows[0]]), torch.cat([p.losses[0, :rounds] for p in paths])

    def dead(losses: Tensor) -> Tensor:
        return (losses - level).abs() <= 3 * spread

    excess = float(dead(seen).double().mean() - dead(windows).double().mean())
    unseen = UNSEEN / (len(seen) / windows.shape[1])
    bounds = [(level, max(excess, 0) + unseen)]
    if dead(windows).any() and (alive := finite(early[~dead(early)])):
        bounds.append((statistics.fmean(alive), max(-excess, 0) + unseen))
    return [fresh.mean + min(share, 1) * (bound - fresh.mean) for bound, share in bounds]


def _death(path: Trajectory, rounds: int, fresh: Estimate) -> Tensor | None:
    """The last losses of a trajectory that has died. One that grows louder has not."""
    late = departure(path, rounds, fresh)
    if late is not None and deviation(late[None]) <= 2 * deviation(path.losses[:, :rounds]):
        return late
    return dead_end(path)


def with_ties(windows: Tensor, seen: list[float]) -> list[float]:
    """Rounds may agree by chance. By the rule of three, a few more might have had another value."""
    losses = finite(windows)
    others = set(seen) - set(losses)
    if len(set(losses)) > 1 or not others:
        return []
    [tie], share = set(losses), 3 / (len(losses) + 3)
    sides = [other for other in others if other < tie], [other for other in others if other > tie]
    return [tie + share * (statistics.fmean(side) - tie) for side in sides if side]


def with_shocks(results: list[QueryResult], windows: Tensor, fresh: Estimate) -> list[float]:
    """Where the mean would lie if shocks came as often as they may have in the rest of the run."""
    held = [result.losses[0].unfold(0, 3, 1) for result in results if result.cost >= 3]
    if not held:
        return []
    triples = torch.cat(held)
    excess = triples[:, 1] - triples.median(dim=1).values
    shocks = excess[excess.abs() > SHOCK * deviation(windows.flatten()[None])]
    sides = shocks[shocks > 0], shocks[shocks < 0]
    most = [side.sum() * (1 + 3 / math.sqrt(len(side))) for side in sides if len(side)]
    return [fresh.mean + float(total) / len(triples) for total in most]
