"""What rows of history that came after a search say of its answer."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import torch
from torch import Tensor

from sparring.formatting import assignments, number
from sparring.journal.records import AnswerRecord
from sparring.models.gp.fit import QUICK
from sparring.models.gp.warping import fit_warped
from sparring.pipeline.evidence import Evidence
from sparring.study.best import history_best
from sparring.study.designs import is_feasible
from sparring.study.goals import Goals, decisive_internals
from sparring.study.history import Row

FALSE_ALARM = 0.005
"""The chance that any of many rows with normal noise seems, by luck, to beat the answer."""
NEIGHBOURS, NEAR = 3, 0.3
"""So many new rows speak for the answer's design, if no input is further off than this share."""
SURPRISE = 3.0
"""In standard deviations of a prediction."""


def in_view_of(answer: AnswerRecord, known: Evidence, rows: list[Row]) -> AnswerRecord:
    """The answer that came from `known`, with caveats if there are newer `rows`."""
    if not rows:
        return answer.revised(caveats=[], history_best=history_best(known.study, known.history))
    count = f"{len(rows)} new {'rows' if len(rows) > 1 else 'row'}"
    caveats = [f"This answer predates {count} of the history. Raise the budget to search on."]
    worked = [row for row in rows if row.value is not None]
    best = history_best(known.study, known.history + rows)
    faults = [
        text for find in (_beaten, _shifted) if worked for text in find(answer, known, worked)
    ]
    if faults:
        caveats.append(f"The new rows contradict it: {'; '.join(faults)}.")
    return answer.revised(caveats=caveats, history_best=None if faults else best)


def _beaten(answer: AnswerRecord, known: Evidence, rows: list[Row]) -> Iterator[str]:
    """A row that meets every limit, and leads in every objective by more than noise explains."""
    study, data = known.study, known.observations(rows)
    leads = torch.tensor([is_feasible(row.design, study) for row in rows], device=data.y.device)
    goals = Goals.of(study)
    leads &= (goals.values(data.outcomes)[:, len(goals.objectives) :] <= 0).all(1)
    # Half an interval is at least two standard errors, so this overstates a run's noise.
    runs = max(answer.confirmed_by / study.rounds, 1)
    luck = NormalDist().inv_cdf(1 - FALSE_ALARM / len(rows)) * math.sqrt(runs + 1) / 4
    outcomes = answer.summary(study.objective.name)["outcomes"]
    for objective in study.objectives or [study.objective]:
        own, values = outcomes[objective.name], _column(known, rows, objective.name)
        low, high = own["interval"]
        leads &= objective.sign * (own["estimate"] - values) > luck * (high - low)
    if leads.any():
        best = rows[int(data.y.masked_fill(~leads, torch.inf).argmin())]
        yield f"{study.objective.name} was {number(best.value or 0)} at {assignments(best.design)}"


def _shifted(answer: AnswerRecord, known: Evidence, rows: list[Row]) -> Iterator[str]:
    """Outcomes for which the rows nearest the answer are not what the earlier results predict."""
    study, space = known.study, known.space
    old, new = known.observations(known.rows).x, known.observations(rows).x
    distance = (new - space.encode(answer.design)).abs().amax(1)
    for name in (study.objective.name, *decisive_internals(study)):
        before, after = _column(known, known.rows, name), _column(known, rows, name)
        apart = distance.masked_fill(after.isnan(), torch.inf)
        nearest = apart.argsort()[: min(NEIGHBOURS, int((apart <= NEAR).sum()))]
        if not len(nearest) or before.isfinite().sum() < 2:
            continue
        gp = fit_warped(space.features(old)[None], before[None], QUICK)
        level, variance = gp.posterior.predict(space.features(new[nearest])[None])
        mean, variance = gp.scaling.restore(level, variance + gp.posterior.kernel.noise[:, None])
        low, high = answer.outcomes[name].interval if name in answer.outcomes else answer.interval
        gaps = after[nearest] - mean[0]
        surprises = gaps / (variance[0] + ((high - low) / 2) ** 2).sqrt()
        if abs(surprises.quantile(0.5)) > SURPRISE:
            gap = float(gaps.quantile(0.5))
            how = f"{number(abs(gap))} {'higher' if gap > 0 else 'lower'}"
            yield f"near this design, {name} is about {how} than the run found"


def _column(known: Evidence, rows: list[Row], name: str) -> Tensor:
    """An outcome in the user's units, NaN where it is missing."""
    study, data = known.study, known.observations(rows)
    if name == study.objective.name:
        return study.objective.sign * data.y
    return data.internals[:, [*study.internals].index(name)]
