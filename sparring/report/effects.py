"""The effects that a report shows: those of the answer, or else those of the run as it stands."""

from sparring.answer.assessment import Assessment
from sparring.journal.effects import Effects
from sparring.journal.plan import Phase, Plan
from sparring.pipeline.evidence import Evidence
from sparring.pipeline.problems import real_problem
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.explaining import explain
from sparring.pipeline.stages.knowing import still_valid
from sparring.report.findings import Findings
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space


def effects_of(findings: Findings) -> Effects | None:
    """None if there is no design to show them at. No code of the user's is run."""
    if findings.answer and findings.answer.effects:
        return findings.answer.effects
    past = findings.best(findings.history)
    if not (design := findings.design or (past and past.design)):
        return None
    study, space = findings.study, Space(findings.study)
    skeletons = tuple(Skeleton.from_json(s) for fit in findings.fits[-1:] for s in fit.skeletons)
    problem = real_problem(study, space, skeletons, advice=still_valid(findings.advice, study))
    # Random search can be told of any results, and does nothing with them.
    phases = (Phase("random", 0),) * (1 + max((e.phase for e in findings.entries), default=0))
    evidence = Evidence(study, space, findings.history, [*findings.entries])
    archive = RealRun(problem, evidence, Plan(phases=phases), seed=0).archive
    return explain(Assessment(problem, archive), design)
