"""The end of a run with goals: test the choice against the limits, then measure it afresh."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.goals.beliefs import Beliefs
from sparring.algorithms.goals.choice import LIKELY, balanced, front, worth_testing
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.selection.confirmation import estimating
from sparring.algorithms.selection.recommendation import measurements, recommend


class GoalConfirmation(BatchAlgorithm):
    """Repeats the better designs that may meet the limits, and then measures the best safe one."""

    searches = False

    def __init__(self, problem: Problem, archive: Archive, budget: int) -> None:
        super().__init__(problem, archive)
        self.budget = budget

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        problem, archive = self.problem, self.archive
        measured = [result.query for result in measurements(archive)]
        if measured := measured + [query for query in pending if query.purpose == "estimate"]:
            return [Query(measured[0].design, purpose="estimate")]
        if not archive.y.isfinite().any() or not len(
            (beliefs := Beliefs.of(problem, archive)).designs
        ):
            return []
        left = self.budget - archive.spent - problem.cost(pending)
        choosing = left - problem.rounds >= estimating(problem, self.budget)
        choice = balanced(beliefs, front(beliefs))
        if choosing:
            return [Query(beliefs.designs[None, worth_testing(beliefs, choice)], purpose="select")]
        return [Query(beliefs.designs[None, choice], purpose="estimate")]


@dataclass(frozen=True)
class Decision:
    design: Tensor
    chance: float
    """That it meets every limit."""
    front: Tensor
    """`k × d`, by the first objective."""
    losses: Tensor
    """`k × objectives`: their modelled means."""
    errors: Tensor

    @property
    def feasible(self) -> bool:
        return self.chance >= LIKELY


def decide(problem: Problem, archive: Archive) -> Decision:
    """The answer is the design that was measured, unless that has shown it to break a limit."""
    beliefs = Beliefs.of(problem, archive)
    rows, chance = front(beliefs), beliefs.chance
    if not len(rows):  # No result reported all the outcomes.
        nothing = beliefs.losses
        return Decision(recommend(problem, archive)[0], 0, beliefs.designs, nothing, nothing)
    choice = balanced(beliefs, rows)
    for result in measurements(archive)[:1]:
        for row in (beliefs.designs == result.query.design).all(1).nonzero()[:, 0].tolist():
            if chance[row] >= LIKELY:
                choice, rows = row, _joined(beliefs, rows, row)
    errors = beliefs.sd.T[rows, : beliefs.losses.shape[1]]
    points = beliefs.designs[rows], beliefs.losses[rows], errors
    return Decision(beliefs.designs[choice], float(chance[choice]), *points)


def _joined(beliefs: Beliefs, rows: Tensor, row: int) -> Tensor:
    """The front with a row, less whatever beats that row or is beaten by it."""
    gaps = beliefs.losses[rows] - beliefs.losses[row]
    rows = torch.cat([rows[(gaps < 0).any(1) & (gaps > 0).any(1)], rows.new_tensor([row])])
    return rows[beliefs.losses[rows, 0].argsort()]
