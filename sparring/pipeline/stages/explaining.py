"""What moving one input would do to each objective's mean, by the model that gives the answer."""

import warnings
from collections.abc import Iterator
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.sampling import IIDNormalSampler
from numpy.typing import NDArray
from scipy.stats import rankdata
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.modelling import low_fidelity
from sparring.algorithms.protocol import Problem
from sparring.answer.assessment import Assessment
from sparring.answer.detection import unaffected
from sparring.journal.effects import Effect, Effects, Move
from sparring.models.choice import FEASIBLE
from sparring.models.observations import joined
from sparring.models.outcomes import OutcomeModel
from sparring.study.inputs import Choice, Range
from sparring.study.space.constraints import constraints_of
from sparring.study.space.cube import Space
from sparring.study.spec import Design, Study
from sparring.study.wording import listed

FEWEST_RESULTS = 8
SETTINGS = 33
DRAWS = 1000
REACH = 0.1
"""How far a curve goes beyond the settings that were tried, as a share of the input's range."""


def explain(assessment: Assessment, design: Design) -> Effects:
    """The effects at a design, for a single run."""
    problem, archive = assessment.problem, assessment.archive
    space, study = problem.space, problem.space.study
    names = [each.name for each in study.objectives or [study.objective]]
    x, values = _results(problem, archive)
    known = [column[column.isfinite()] for column in values.T[: len(names)]]
    effects: dict[str, list[Effect]] = {
        name: []
        for name, seen in zip(names, known, strict=True)
        if len(seen) >= FEWEST_RESULTS and seen.min() < seen.max()
    }
    tied, untried = list[str](), list[str]()
    for name in study.searched if effects else ():
        allowed = _feasible_settings(study, design, name)
        if len(settings := _within_reach(allowed, design, name, x, space)) == 1:
            (untried if len(allowed) > 1 else tied).append(name)
            continue
        found = _along(assessment.model, design, name, settings)
        for objective, effect in zip(names, found, strict=True):
            effects.get(objective, []).append(effect)
    for inputs in effects.values():
        inputs.sort(key=lambda each: (each.peak.clear, abs(each.peak.change)), reverse=True)
    flat = [names[at] for at in unaffected(problem, archive)]
    wild = sum(int(own.wild.sum()) for [own] in assessment.shocks[: len(names)]) if effects else 0
    return Effects(design, effects, flat, tied, untried, wild)


def no_effect_warnings(effects: Effects) -> Iterator[str]:
    if effects.unaffected:
        yield (
            f"No input had a detectable effect on {listed(effects.unaffected)}, so in that respect "
            "this design may be no better than any other. Check that the design reaches the "
            "simulator and any agents' prompts. If it does, a larger budget may show its effect."
        )


def _results(problem: Problem, archive: Archive) -> tuple[Tensor, Tensor]:
    """The designs `n × d` and goals `n × goals` of the results that the model learns from."""
    bare = [each for each in archive.results if each.query.rounds]
    bare = bare if low_fidelity(problem, archive) else []
    x = torch.cat([archive.x[0], *(each.query.design for each in bare)])
    outcomes = torch.cat([archive.outcomes[0], *(joined(e.loss, e.internals) for e in bare)])
    worked = outcomes.isfinite().any(1) & x.isfinite().all(1)
    return x[worked], problem.goals.values(outcomes[worked])


def _feasible_settings(study: Study, design: Design, name: str) -> list[Any]:
    tied = [constraint for constraint in constraints_of(study) if name in constraint.coefficients]
    return [
        setting
        for setting in _settings(study.inputs[name], design[name])
        if setting == design[name] or all(c.nearly_met(design | {name: setting}) for c in tied)
    ]


def _settings(entry: Range | Choice, own: Any) -> list[Any]:
    if isinstance(entry, Choice):
        return [*entry.choices]
    if entry.step:
        steps = np.linspace(0, entry.steps, SETTINGS).round().astype(int).tolist()
        return sorted({own, *map(entry.after, steps)})
    spread = (np.geomspace if entry.log else np.linspace)(entry.low, entry.high, SETTINGS)
    return sorted({own, *(spread.round().astype(int) if entry.integer else spread).tolist()})


def _within_reach(
    settings: list[Any], design: Design, name: str, tried: Tensor, space: Space
) -> list[Any]:
    """The choices that the `n × d` points have tried, or the numbers in or near their span."""
    axis = space.names.index(name)
    at = space.encode_all([design | {name: setting} for setting in settings])[:, axis]
    if space.choices[axis]:
        reached = torch.isin(at, tried[:, axis])
    else:
        reached = (tried[:, axis].min() - REACH <= at) & (at <= tried[:, axis].max() + REACH)
    return [s for s, near in zip(settings, reached, strict=True) if near or s == design[name]]


def _along(model: OutcomeModel, design: Design, name: str, settings: list[Any]) -> Iterator[Effect]:
    """One input's effect on each objective."""
    study = model.space.study
    x = model.space.encode_all([design | {name: setting} for setting in settings])
    feasible = (model.log_chance(x[None])[0].exp() >= FEASIBLE).tolist()
    # Neighbouring settings are all but collinear, so their covariance needs some jitter.
    with warnings.catch_warnings(action="ignore"), gpytorch.settings.cholesky_max_tries(8):
        draws = IIDNormalSampler(torch.Size([DRAWS]), seed=0)(model.posterior(x))
    changes = (draws - draws[:, settings.index(design[name]), None]).cpu().numpy()
    for at, objective in enumerate(study.objectives or [study.objective]):
        tail = _simultaneous_tail(own := objective.sign * changes[..., at])
        quantiles = np.quantile(own, (0.5, tail, 1 - tail), axis=0)  # Good to 4 digits at most.
        summary = ([float(f"{each:.4g}") for each in row] for row in quantiles)
        yield Effect(name, [*map(Move, settings, *summary, feasible)])


def _simultaneous_tail(draws: NDArray[np.float64]) -> float:
    """The share to cut from each end of each column, so that 95% of the rows stay in whole.

    The table picks the largest change of a curve, which pointwise intervals would miss too often.
    The method is that of Besag, Green, Higdon and Mengersen (1995).
    """
    ranks = (rankdata(draws, axis=0) - 0.5) / len(draws)
    return min(float(np.quantile(np.minimum(ranks, 1 - ranks).min(axis=1), 0.05)), 0.025)
