"""What a smaller or a larger budget would gain, by running the schedule on the replicas.

Replicas extrapolate: they promise gains below a floor that the real system has, and miss a narrow
optimum. So their gains are pulled, on a log scale, half-way to what the data's own tail suggests.
Where many designs are nearly as good as the best, little is left to find.
"""

import math

import numpy as np
import torch

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.algorithms.scalarisation import SingleLoss
from sparring.journal.records import ExpectedGain
from sparring.models.observations import joined
from sparring.schedules.batch import CHAIN_EVALUATIONS, CHAIN_ROUNDS
from sparring.schedules.race import Race
from sparring.schedules.schedule import Schedule

SHARES = (1, 0.5, 0.25)
"""Of the budget. The longest comes first, since a race takes the others from its beginning."""
LOW, TYPICAL, HIGH = 0.04, 0.4, 1.4
"""The 10%, 50% and 90% points of real gain ÷ forecast gain, rounded from the tuning problems."""
UNSEEN = 0.25
"""The band reaches at least this share of the data's tail: replicas that see no gain may err."""
LEAST_ROWS = 20
"""Fewer can be fitted well and still hide most of the gain: the band then misses half the time."""
FEWEST_REPLICAS = 3
NONE_FEASIBLE = "on the replicas, the best design known or the run's answer seldom meets the limits"


def forecast_budgets(problem: Problem, budget: int) -> list[int]:
    """Those that a race runs in full, and that hold an evaluation."""
    longest = max(CHAIN_ROUNDS, CHAIN_EVALUATIONS * problem.rounds) if problem.chain else math.inf
    budgets = dict.fromkeys(round(share * budget) for share in SHARES)
    return [each for each in budgets if problem.rounds <= each <= longest]


def why_no_forecast(problem: Problem, budget: int, rows: int, distrust: str | None) -> str | None:
    """`rows` are those that the replicas were fitted to."""
    if problem.surrogates:
        return "a race does not show what surrogate agents would learn from more rounds"
    if not distrust and not forecast_budgets(problem, budget):
        return "a race cannot run this budget, or a quarter of it, round for round"
    if rows < LEAST_ROWS:
        return (
            f"the replicas have seen {rows} evaluations, and a forecast needs {LEAST_ROWS}. "
            "With that many, run `sparring replicas` and `sparring schedule` again"
        )
    return distrust and f"the fit is too poor to tell: {distrust}"


def forecast_gains(race: Race, schedule: Schedule, start: Archive) -> list[ExpectedGain]:
    """Over the best design in `start`, the real archive that the race began from.

    Only replicas on which the designs meet the limits count. With too few, there is no forecast.
    """
    budgets = forecast_budgets(race.problem, schedule.budget)
    traces = [race.trace(Schedule.of(schedule.phases, budget)) for budget in budgets]
    counted = torch.stack([trace.feasible for trace in traces]).all(0).numpy()
    if counted.sum() < FEWEST_REPLICAS:
        return []
    gains = np.stack([(trace.best[:, 0] - trace.final).numpy() for trace in traces[::-1]])
    means = np.maximum.accumulate(race.mean(gains.T, race.members[counted]).clip(min=0)).tolist()
    losses = np.quantile(
        gains[:, counted], 0.1, axis=1
    ).tolist()  # Negative, where noise may mislead.
    budgets, promised = budgets[::-1], means[-1]
    if budgets[-1] == schedule.budget:
        budgets, means, losses = [*budgets, 2 * budgets[-1]], _extended(means), losses + losses[-1:]
    tail = _tail(race.problem, start)
    scale = math.sqrt(tail / promised) if promised and tail else 1.0
    return [
        ExpectedGain(
            budget=budget,
            gain=scale * TYPICAL * mean,
            low=scale * min(LOW * mean, loss),
            high=max(scale * HIGH * mean, UNSEEN * tail),
        )
        for budget, mean, loss in zip(budgets, means, losses, strict=True)
    ]


def _extended(gains: list[float]) -> list[float]:
    """With the gain after one more doubling, which would cost as much again to race.

    Each doubling is taken to add a fixed share of what the one before added, and at most as much.
    """
    earlier, last = np.diff([0, 0, *gains])[-2:].tolist()
    return [*gains, gains[-1] + last * (last / earlier if last < earlier else 1)]


def _tail(problem: Problem, archive: Archive) -> float:
    """From the lowest loss up to the lower quartile. A chain's bare rounds count too."""
    bare = (joined(each.loss, each.internals) for each in archive.results if each.query.rounds)
    outcomes = torch.cat([archive.outcomes[0], *bare])[None]
    losses = SingleLoss(problem.goals, Archive(outcomes[..., :0], outcomes))(outcomes)
    losses = losses[losses.isfinite()]
    return float(losses.quantile(0.25) - losses.min()) if len(losses) else 0.0
