"""What algorithms are told of the real system, and of its replicas."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sparring.algorithms.protocol import Problem
from sparring.journal.entries import steps
from sparring.pipeline.setup.workspace import AGENTS, RULES, Workspace
from sparring.replicas.ensemble import Ensemble
from sparring.simulators.loading import Cost, load_cost
from sparring.simulators.protocol import State
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Study

NUDGE = 1e-3
"""Half the width of a finite difference in a real input, on the unit cube."""


def real_problem(workspace: Workspace) -> Problem:
    study, journal = workspace.study, workspace.journal
    drawn = tuple(map(Skeleton.from_json, journal.setting("skeletons") or ()))
    has_cost = study.simulator and study.simulator.cost
    return Problem(
        workspace.space,
        chain=study.chain,
        rounds=study.rounds,
        thorough=True,
        coupled=journal.setting("identity").get(AGENTS, RULES) == RULES,
        skeletons=drawn or (Skeleton.declared(study).completed(),),
        internals=tuple(study.internals),
        guide=CostGradient(study, workspace.space) if has_cost else None,
        llm=workspace.planner,
        study=study,
    )


def raced_problem(workspace: Workspace, ensemble: Ensemble) -> Problem:
    """Replicas that were fitted to whole evaluations offer no single rounds."""
    space, chain = workspace.replica_space, ensemble.has_state
    problem = replace(real_problem(workspace), space=space, chain=chain, thorough=False)
    problem = replace(problem, shocks=bool(ensemble.model.strikes))
    if problem.guide and (rounds := [*steps(workspace.journal.entries())]):
        *_, latest = rounds[-1]
        return replace(problem, guide=CostGradient(workspace.study, workspace.space, latest))
    return problem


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
