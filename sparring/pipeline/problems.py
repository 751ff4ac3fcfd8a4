"""What algorithms are told of the real system, and of its replicas."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sparring.algorithms.custom.rehearsal import bowl, made_up_history, rehearse
from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import ALGORITHMS, algorithms
from sparring.errors import InputError
from sparring.journal.entries import Entry, steps
from sparring.journal.plan import CONFIRMATION, PILOT
from sparring.llm.client import LLM
from sparring.replicas.approximations.advice import Advice
from sparring.replicas.approximations.formula import Formula
from sparring.replicas.ensemble import Ensemble
from sparring.schedules.schedule import Schedule
from sparring.simulators.loading import Cost, load_cost
from sparring.simulators.protocol import State
from sparring.study.goals import Goals
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Study

NUDGE = 1e-3
"""Half the width of a finite difference in a real input, on the unit cube."""


def real_problem(
    study: Study,
    space: Space,
    skeletons: tuple[Skeleton, ...] = (),
    planner: LLM | None = None,
    coupled: bool = True,
    advice: Advice | None = None,
) -> Problem:
    advice = advice or Advice()
    approximations = (*study.approximations, *advice.approximations)
    has_cost = study.simulator and study.simulator.cost
    return Problem(
        space,
        chain=study.chain,
        rounds=study.rounds,
        thorough=True,
        coupled=coupled,
        skeletons=skeletons or (Skeleton.declared(study).completed(),),
        start=(*study.start, *advice.designs),
        goals=Goals.of(study),
        formulas=tuple(Formula(approximation, space) for approximation in approximations),
        internals=tuple(study.internals),
        guide=CostGradient(study, space) if has_cost else None,
        llm=planner,
        study=study,
    )


def raced_problem(problem: Problem, ensemble: Ensemble, entries: list[Entry]) -> Problem:
    """Replicas that were fitted to whole evaluations offer no single rounds."""
    if isinstance(problem.guide, CostGradient) and (rounds := [*steps(entries)]):
        problem = replace(problem, guide=replace(problem.guide, stand_in=rounds[-1][-1]))
    chain, shocks = ensemble.has_state, bool(ensemble.model.strikes)
    problem = replace(problem, ensemble=None)  # It would tell a search the replicas' truth.
    problem = replace(problem, surrogates=None)  # It is for the real agents.
    return replace(problem, space=ensemble.space, chain=chain, thorough=False, shocks=shocks)


def check_own_algorithms(problem: Problem) -> None:
    """Refuse a user's algorithm that cannot take a few steps, before anything is paid for."""
    assert problem.study
    for name in problem.study.algorithms:
        if name in (*ALGORITHMS, PILOT, CONFIRMATION):
            raise problem.study.error(("algorithms", name), "this name is taken. Choose another.")
        rehearse(name, problem, made_up_history(problem, bowl, size=0), bowl, steps=3)


def refusal(name: str, problem: Problem) -> str | None:
    """Why the algorithm of this name cannot run, if it cannot."""
    if not (found := algorithms(problem).get(name.partition("(")[0])):
        return f"{name} has left the study's algorithms, and the schedule needs this algorithm"
    fault = found.objection(problem)
    return fault and f"{name} cannot serve this study: {fault}"


def rescaled(schedule: Schedule | str, budget: int, problem: Problem) -> Schedule:
    """A schedule, or the user's text for one, for this budget. It is refused if it cannot run."""
    if isinstance(schedule, str):
        return Schedule.parse(schedule, budget, problem)
    for name, _ in schedule.phases:
        if fault := refusal(name, problem):
            raise InputError(f"schedule {schedule}: {fault}")
    return Schedule.of(schedule.phases, budget)


@dataclass
class CostGradient:
    """Central differences of the study's `cost`. The user's file runs at the first call."""

    study: Study
    space: Space
    stand_in: State | None = None
    """A real state, for replicas, whose own states `cost` could not read."""

    def __call__(self, design: Tensor, state: State | None) -> Tensor:
        space, state = self.space, state or self.stand_in
        if not (state and (cost := self._cost)):
            return torch.zeros_like(design)
        nudges = design.new_tensor([1 / count if count else NUDGE for count in space.levels]).diag()
        ends = space.project(torch.stack([design + nudges, design - nudges]).to(space.dtype))
        above, below = ends.new_tensor(
            [[cost(space.decode(x), state) for x in end] for end in ends]
        )
        gradient = (above - below) / (ends[0] - ends[1]).norm(dim=1)
        return gradient.nan_to_num(0, 0, 0).to(design)

    def __getstate__(self) -> dict[str, object]:
        """Another process loads the user's file for itself."""
        return {name: value for name, value in vars(self).items() if name != "_cost"}

    @cached_property
    def _cost(self) -> Cost | None:
        return load_cost(self.study)
