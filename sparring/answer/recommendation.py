"""Choose each run's answer among the designs that it has tried."""

from itertools import takewhile

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.answer.assessment import Assessment
from sparring.models.choice import FEASIBLE, LIKELY, SURE, balanced, front
from sparring.models.estimates import Estimates

CLEARLY, MATERIALLY = 2.0, 0.2
"""An incumbent is given up for a design that leads in every objective by so many deviations of a
run, or of their difference. One that is being measured also has this share of the designs' spread
in hand."""
SAFER = 0.1
"""One that is likely to break a limit is given up for a design whose chance is this much higher."""


def recommend(problem: Problem, archive: Archive) -> Tensor:
    """The design that each run believes to be best, `runs × d`."""
    return problem.space.project(choose(Assessment(problem, archive)).designs[:, 0])


def choose(assessment: Assessment, *, changed: bool = False) -> Estimates:
    """One design a run: its incumbent if that stands, or else the best that is safe."""
    held, known = incumbent(assessment, changed=changed), assessment.known
    best = balanced(known, front(assessment.problem.goals, known))
    return (held + best).take((~held.usable).long())


def incumbent(assessment: Assessment, *, changed: bool = False) -> Estimates:
    """The design that is being measured, or else the iterate on which the search ended.

    It is usable unless it is clearly beaten, or likely to break a limit that another may meet.
    One that was chosen before the study `changed` must still be feasible.
    """
    archive, known, goals = assessment.archive, assessment.known, assessment.problem.goals
    measured = measurements(archive)
    if measured:
        rows = (known.designs == measured[0].query.design[:, None]).all(2)
    else:
        rows = torch.zeros_like(known.usable)
        rows[:, archive.iterates[-1:]] = _ended_on_iterate(archive)
    rows &= known.usable & (not assessment.is_deterministic)
    held = known.take(row := rows.long().argmax(1, keepdim=True)).only(rows.any(1, keepdim=True))

    objectives = assessment.beliefs[: len(goals.objectives)]
    noise = torch.stack([each.noise.gather(1, row) for each in objectives], dim=2)
    lead = held.losses - known.losses - CLEARLY * held.errors.hypot(known.errors).maximum(noise)
    if goals.limits or (measured and not changed):
        middle = known.losses.median(1, keepdim=True).values
        lead -= MATERIALLY * (known.losses - middle).abs().mean(1, keepdim=True)
    beaten = ((lead > 0).all(2) & known.usable & (known.chance >= SURE)).any(1, keepdim=True)
    if goals.limits and measured and not changed:
        # A bolder design has no fresh runs behind it, so only a penalty makes way for one.
        beaten &= assessment.tame.y.gather(1, row).isnan()
    others = known.usable & (known.chance >= (held.chance + SAFER).clamp_max(LIKELY))
    others = others.any(1, keepdim=True)
    unsafe = held.chance < FEASIBLE if changed else (held.chance < LIKELY) & others
    return held.only(~beaten & ~unsafe)


def _ended_on_iterate(archive: Archive) -> bool:
    """Whether an algorithm named its own answer, and only its confirmation has run since."""
    if not archive.iterates:
        return False
    whole = [each.query for each in reversed(archive.results) if each.query.rounds is None]
    since = whole[: len(archive) - 1 - archive.iterates[-1]]
    return all(query.purpose not in ("start", "search") for query in since)


def measurements(archive: Archive) -> list[QueryResult]:
    """The results that have measured the winner since the search last ran."""
    latest = [*takewhile(lambda one: one.query.purpose == "estimate", reversed(archive.results))]
    # By hand, one may have been run at another design than was asked for.
    return [*takewhile(lambda one: one.query.design.equal(latest[0].query.design), latest)][::-1]


def measurements_of(design: Tensor, archive: Archive) -> list[QueryResult]:
    """The same, unless they measured another design."""
    return [each for each in measurements(archive) if each.query.design[0].equal(design)]
