"""The end of a run with goals: test the choice against the limits, then measure it afresh."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.bayesian.optimiser import BayesianOptimiser
from sparring.algorithms.modelling import fit_model, tried
from sparring.algorithms.protocol import Problem
from sparring.answer.confirmation import estimating, left_over
from sparring.answer.front import refined
from sparring.answer.recommendation import measurements, recommend
from sparring.models.choice import FEASIBLE, SURE, balanced, front
from sparring.models.estimates import Estimates

CLEARLY, MATERIALLY = 2.0, 0.2
"""A measured design is given up for one that leads in every objective by so many standard errors,
and by this share of the objective's standard deviation over the designs."""


class GoalConfirmation(BayesianOptimiser):
    """Searches on, now free to repeat a design, and then measures the best safe one."""

    searches = False

    def __init__(self, problem: Problem, archive: Archive, budget: int) -> None:
        super().__init__(problem, archive)
        self.budget = budget

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        problem, archive = self.problem, self.archive
        left = self.budget - archive.spent - problem.cost(pending)
        measured = measurements(archive)
        if left < problem.rounds:
            last = [] if pending else measured[-1:]
            return [left_over(problem, archive, each.query.design, left) for each in last]
        if awaited := [query for query in pending if query.purpose == "estimate"]:
            return [Query(awaited[-1].design, purpose="estimate")]
        if not len(archive):  # A chain's pilot left the search too little for an evaluation.
            return [] if pending else super().ask(rng, pending)
        if not (made := tried(model := self.modeller.model(), archive)).usable.any():
            return []
        if not measured and left - problem.rounds >= estimating(problem, self.budget):
            return [Query(self.propose(model, rng, pending)[:, 0], purpose="select")]
        if not (choice := _measured(made, archive)).usable.all():
            known = refined(model, archive)
            choice = _either(choice, balanced(known, front(problem.goals, known)))
        return [Query(choice.designs[:, 0], purpose="estimate")]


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
        return self.chance >= FEASIBLE


def decide(problem: Problem, archive: Archive) -> Decision:
    """Of a single run. Its answer has been tried, and the rest of its front need not have been."""
    made = tried(model := fit_model(problem, archive), archive)
    if not made.usable.any():  # No result reported all the outcomes.
        nothing = made.losses[0, :0]
        return Decision(recommend(problem, archive)[0], 0, archive.x[0, :0], nothing, nothing)
    best_tried = balanced(made, front(problem.goals, made))
    choice = _either(_measured(made, archive), best_tried)
    known = refined(model, archive) if len(problem.goals.objectives) > 1 else choice
    # The answer displaces whatever beats it by a little, or is beaten by it.
    gaps = known.losses - choice.losses
    others = front(problem.goals, known) & (gaps < 0).any(2) & (gaps > 0).any(2)
    others &= (known.chance >= FEASIBLE) & (known.designs != choice.designs).any(2)
    points = choice + known.take(others[0].nonzero().T)
    points = points.take(points.losses[..., 0].argsort())
    found = points.designs[0], points.losses[0], points.errors[0]
    return Decision(choice.designs[0, 0], float(choice.chance), *found)


def _measured(tried: Estimates, archive: Archive) -> Estimates:
    """The latest design. It is usable if it is being measured, and has been shown neither to break
    a limit nor to be beaten."""
    same = (tried.designs == tried.designs[:, -1:]).all(2) & tried.usable
    last = tried.take(same.long().argmax(1, keepdim=True))
    lead = last.losses - tried.losses - CLEARLY * last.errors.hypot(tried.errors)
    lead -= MATERIALLY * tried.losses.std(1, correction=0, keepdim=True)
    beaten = ((lead > 0).all(2) & tried.usable & (tried.chance >= SURE)).any(1, keepdim=True)
    measuring = same.any(1, keepdim=True) & bool(measurements(archive))
    return last.only(measuring & (last.chance >= FEASIBLE) & ~beaten)


def _either(first: Estimates, second: Estimates) -> Estimates:
    """Of one design a run: the first where it is usable."""
    return (first + second).take((~first.usable).long())
