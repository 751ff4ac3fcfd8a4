"""What algorithms are told of the real system, and of its replicas."""

from dataclasses import replace

from sparring.algorithms.protocol import Problem
from sparring.pipeline.workspace import AGENTS, RULES, Workspace
from sparring.replicas.ensemble import Ensemble
from sparring.study.skeleton import Skeleton


def real_problem(workspace: Workspace) -> Problem:
    study, journal = workspace.study, workspace.journal
    drawn = tuple(map(Skeleton.from_json, journal.setting("skeletons") or ()))
    return Problem(
        workspace.space,
        chain=study.chain,
        rounds=study.rounds,
        thorough=True,
        coupled=journal.setting("identity").get(AGENTS, RULES) == RULES,
        skeletons=drawn or (Skeleton.declared(study).completed(),),
        internals=tuple(study.internals),
    )


def raced_problem(workspace: Workspace, ensemble: Ensemble) -> Problem:
    """Replicas that were fitted to whole evaluations offer no single rounds."""
    space, chain = workspace.replica_space, ensemble.has_state
    return replace(real_problem(workspace), space=space, chain=chain, thorough=False)
