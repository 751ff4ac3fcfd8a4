"""Where a single run's trajectories ended up, if that is unlike a fresh start."""

import statistics

from torch import Tensor

from sparring.algorithms.memory import SHORTEST
from sparring.algorithms.trajectories import AGREEMENT, Trajectory, block, departed, deviation
from sparring.simulators.steady_state import Estimate, mean_error, student

NEAR = 0.15
"""Rounds count as played at a design within this root mean square distance, on the unit cube."""
QUIET = 4
"""By this factor, the end of a dead trajectory varies less than the whole of it."""


def distance(designs: Tensor, design: Tensor) -> float:
    """From `rounds × d` to one design."""
    return float((designs - design).square().mean().sqrt())


def finite(losses: Tensor) -> list[float]:
    return losses[losses.isfinite()].tolist()


def departure(trajectory: Trajectory, rounds: int, fresh: Estimate) -> Tensor | None:
    """The last losses of a trajectory that has died or drifted away from a `fresh` start.

    A level between that of its opening and that of the answer may be just the search's progress.
    """
    losses = trajectory.losses
    opening, late = losses[:, :rounds], losses[:, rounds:][:, -block(rounds) :]
    if rounds < SHORTEST or late.shape[1] < block(rounds) or not departed(opening, late):
        return None
    # The block may have begun before the death.
    last = late[:, -SHORTEST:]
    late = last if deviation(last) == 0 else late[:, -block(rounds) // 2 :]
    ends = [float(opening.nanmean()), fresh.mean]
    level, spread = float(late.nanmean()), float(deviation(late))
    explained = min(ends) - spread <= level <= max(ends) + spread
    alike = abs(level - fresh.mean) <= AGREEMENT * deviation(opening)
    return None if explained or alike else late[0]


def dead_end(trajectory: Trajectory) -> Tensor | None:
    """The last losses of a trajectory that has stopped, or stopped answering to the design."""
    losses, designs = trajectory.losses, trajectory.designs[0]
    whole, size = deviation(losses), max(SHORTEST, len(designs) // 4)
    if deviation(losses[:, -size:]) == 0 < whole:
        return losses[0, -size:]
    size = max(size, 2 * SHORTEST)
    varied = len(designs[-size:].unique(dim=0)) > 2
    return losses[0, -size:] if varied and QUIET * deviation(losses[:, -size:]) < whole else None


def long_run(paths: list[Trajectory], design: Tensor, rounds: int, fresh: Estimate) -> float | None:
    """The loss of the latest trajectory that outlasted an evaluation and disagrees with one."""
    for trajectory in reversed(paths):
        losses = trajectory.losses
        half = slice(max(rounds, losses.shape[1] // 2), None)
        gone = departure(trajectory, rounds, fresh)
        late = finite(losses[0, half] if gone is None else gone)
        if len(late) < SHORTEST:
            continue
        level, (error, freedom) = statistics.fmean(late), mean_error(late)
        gap, margin = abs(level - fresh.mean), student(max(freedom, 1)) * error
        if gone is not None:
            if gap > fresh.margin + margin:
                return level
        elif len(late) >= block(rounds) and distance(trajectory.designs[0, half], design) < NEAR:
            # One trajectory may be as far off by chance as the evaluations are.
            chance = fresh.margin + max(margin, fresh.margin)
            if gap > max(chance, AGREEMENT * float(deviation(losses))):
                return level
    return None
