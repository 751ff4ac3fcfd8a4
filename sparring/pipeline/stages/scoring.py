"""The weights that a race scores with: the default, the study's own, or fitted to preferences."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from sparring.errors import InputError
from sparring.schedules.family import Floats
from sparring.schedules.llm_planner import LLMPlanner
from sparring.schedules.metrics import METRICS, WEIGHTS
from sparring.schedules.planner import Planner
from sparring.schedules.preferences import fit_weights
from sparring.schedules.race import Race
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive
from sparring.study.spec import Study

LLM_PAIRS = 10
FINAL_ALONE = 1.0, 0.0, 0.0, 0.0
"""Raced surrogates give one answer however short their phase, so any quicker start would win."""


def score_weights(
    study: Study, race: Race, planner: Planner, singles: Sequence[Schedule]
) -> Floats:
    if study.race.weights:
        weights = np.array([getattr(study.race.weights, name) for name in METRICS], dtype=float)
        return weights / weights.sum()
    if study.race.prefer == "llm":
        assert isinstance(planner, LLMPlanner)
        pairs = _asked(planner, [race.metrics(schedule) for schedule in singles])
    else:
        pairs = [
            (
                _metrics(better, study, race, singles[0].budget),
                _metrics(worse, study, race, singles[0].budget),
            )
            for better, worse in study.race.prefer
        ]
    if pairs:
        return fit_weights(*np.array(pairs).swapaxes(0, 1))
    return np.array(FINAL_ALONE if race.problem.surrogates else WEIGHTS)


def _asked(planner: LLMPlanner, metrics: list[Floats]) -> list[tuple[Floats, Floats]]:
    rng = np.random.default_rng(derive(0, "pairs"))
    pairs = rng.permutation([*combinations(metrics, 2)])[:LLM_PAIRS]
    sides = map(rng.permutation, pairs)
    answers = (planner.order(first, second, seed) for seed, (first, second) in enumerate(sides))
    return [pair for pair in answers if pair]


def _metrics(text: str, study: Study, race: Race, budget: int) -> Floats:
    try:
        return race.metrics(Schedule.parse(text, budget, race.problem))
    except InputError as error:
        raise study.error(("race", "prefer"), str(error)) from None
