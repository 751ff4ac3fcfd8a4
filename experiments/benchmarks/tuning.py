"""The search that chose the settings of the default, `bo`, on the tuning half alone.

Each trial is a batch of runs on one instance, with a random level of every factor. A regression of
log regret on the levels, with a term for each instance, then gives every factor's effect from all
the trials at once. A second stage tries a few more factors beside the first one's choice.
"""

import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby, product
from operator import itemgetter
from typing import Any

import numpy as np

from experiments.benchmarks.comparison.quick import Batch
from experiments.harness.documents import table
from experiments.harness.series import Result, Row, Run, Series
from experiments.problems.instances import HALVES, Instance
from experiments.problems.problem import seed_of
from sparring.algorithms.bayesian.presets import preset
from sparring.algorithms.bayesian.settings import Settings
from sparring.algorithms.modelling import Modeller, tried
from sparring.algorithms.pilot import Pilot
from sparring.algorithms.protocol import Problem
from sparring.models.choice import standing
from sparring.models.gp.fit import FitSettings
from sparring.models.gp.subset import take
from sparring.schedules.loop import Loop

Factors = Mapping[str, Mapping[str, Mapping[str, Any]]]
"""For each factor, the settings at each of its levels. The first level is the simplest."""

EACH, RUNS = 6, 4
"""The trials on an instance, and the runs in a trial."""
MECHANISMS = "region", "greedy", "repeat", "bowl", "fading bowl"


def levels(key: str, *values: object) -> dict[str, dict[str, Any]]:
    return {str(value): {key: value} for value in values}


BROAD: Factors = {
    "acquisition": {
        "ei": {"acquisition": "auto", "optimism": 1},  # No instance has equations or a graph.
        "ucb": {"acquisition": "ucb", "optimism": 0.75},
        "kg": {"acquisition": "kg", "optimism": 1},
        "kg, optimistic": {"acquisition": "kg", "optimism": 1.6},
    },
    "region": {
        "none": {"radius": 1, "explore": 0},
        "0.4": {"radius": 0.4, "explore": 0},
        "0.4, with leaps": {"radius": 0.4, "explore": 0.3},
    },
    "greedy": levels("greedy", 0, 0.25),
    "repeat": levels("repeat", 0, 0.08),
    "bowl": levels("bowl", 0, 1.25, 2.5),
    "bends": {"8": {"bends": (1e-3, 0.5, 2, 8)}, "100": {"bends": (1e-3, 1, 4, 16, 100)}},
    "lengthscale": levels("lengthscale", 0.3, 0.6),
    "scatter_sd": levels("scatter_sd", 1, 0.5),
    "signal_sd": levels("signal_sd", 1, 2.5),
    "noise": {"0.02": {"noise": 0.02, "noise_sd": 4}, "0.15": {"noise": 0.15, "noise_sd": 2.5}},
    "trend": levels("trend", 0.02, 0.1, 0.5),
    "slope": levels("slope", 1, 6),
    "fading": levels("fading", 1.5, 0.5),
}
FINE: Factors = {
    "fading bowl": {
        "none": {},
        "2.5": {"bowl": 2.5, "bowl_rows": 3},
        "2.5, briefer": {"bowl": 2.5, "bowl_rows": 1.5},
    },
    "margin": levels("margin", 1, 0.3),
}
FACTORS = {**BROAD, **FINE}


class Tuned(Problem):
    fit_settings = FitSettings(rows=128, tuning_rows=128, steps=16, growth=0.25)
    """As in a real run each fit starts afresh, from two readings of the noise; but they are few."""


def settings_at(chosen: Mapping[str, str]) -> Settings:
    changes = {k: v for factor, level in chosen.items() for k, v in FACTORS[factor][level].items()}
    own = {key: value for key, value in changes.items() if key in Settings.model_fields}
    rest = {key: value for key, value in changes.items() if key not in own}
    return Settings(**own, hyperprior=replace(Settings().hyperprior, **rest))


def regret_with(settings: Settings, instance: Instance, first: int) -> float:
    """A pilot if there is no history, the search, and then the tried design that looks best."""
    batch = Batch([instance.search(repeat) for repeat in range(first, first + RUNS)])
    problem, archive, until = Tuned(**vars(batch.problem)), batch.archive, instance.budget - 4
    loop, pilot = Loop(problem, archive, instance.number), 0 if instance.rows else 8
    greedy = settings.model_copy(update={"greedy": 1, "bowl": 0, "radius": 0.15, "repeat": 0})
    for build, end in (
        (partial(Pilot, until=8, seed=first), pilot),
        (preset(settings, None), until),
        (preset(greedy, None), until + 1),
    ):
        loop.begin(build)
        while queries := loop.ask(end):
            loop.tell([*map(batch.evaluate, queries)])
    if instance.noise == 0:
        values = problem.goals.values(archive.outcomes)
        places = values[..., 0].masked_fill((values[..., 1:] > 0).any(2), math.inf)
    else:
        model = Modeller(problem, archive, greedy.model).model()
        places = standing(problem.goals, tried(model, archive))
    return batch.regret(take(archive.x, places.argmin(1, keepdim=True))[:, 0])


def _trial(instance: Instance, chosen: dict[str, str], seed: int) -> Result:
    try:
        regret = regret_with(settings_at(chosen), instance, first=seed * RUNS)
    except OverflowError:  # One simulator does so in its history, whatever the settings.
        return {}
    return {"instance": instance.name, "levels": chosen, "regret": regret}


def broad_trials(seed: int = 2) -> Iterator[Run]:
    """Some on each instance, on the same seeds, and with the levels as evenly used as can be."""

    def column(instance: Instance, factor: str) -> list[str]:
        rng, names = random.Random(seed_of(seed, instance.name, factor)), [*BROAD[factor]]
        return [level for _ in range(EACH) for level in rng.sample(names, len(names))]

    for index in range(EACH):
        for instance in HALVES["tuning"]:
            chosen = {factor: column(instance, factor)[index] for factor in BROAD}
            yield Run(f"{instance.name} {index}", partial(_trial, instance, chosen, seed))


def fine_trials(seed: int = 3) -> Iterator[Run]:
    """Every combination, beside the first stage's choice. The largest budget costs too much."""
    before = chosen_levels(finished(SERIES[0]), BROAD)
    for instance in (each for each in HALVES["tuning"] if each.budget < 200):
        for index, own in enumerate(product(*FINE.values())):
            chosen = before | dict(zip(FINE, own, strict=True))
            yield Run(f"{instance.name} {index}", partial(_trial, instance, chosen, seed))


SERIES = [Series("tuning/broad", broad_trials), Series("tuning/fine", fine_trials)]
"""The record of a choice, so no change of the code makes it stale. Delete it to choose anew."""
STAGES = [*zip(SERIES, (BROAD, FINE), strict=True)]


def finished(series: Series) -> list[Row]:
    return [row for row in series.results() if "regret" in row]


def effects(rows: list[Row], factors: Factors) -> dict[tuple[str, str], tuple[float, float]]:
    """Each level's effect on log regret, beside its factor's first level, with its standard error.

    The errors are clustered by instance, so they allow for the luck of which were tried.
    """
    keys = [(factor, level) for factor, own in factors.items() for level in [*own][1:]]
    groups = [
        np.array(
            [[*(row["levels"][k] == v for k, v in keys), math.log(row["regret"])] for row in own]
        )
        for _, own in groupby(sorted(rows, key=itemgetter("instance")), itemgetter("instance"))
    ]
    groups = [group - group.mean(0) for group in groups]
    x, y = np.vstack(groups)[:, :-1], np.vstack(groups)[:, -1]
    inverse = np.linalg.inv(x.T @ x)
    slopes = inverse @ x.T @ y
    scores = np.array([each[:, :-1].T @ (each[:, -1] - each[:, :-1] @ slopes) for each in groups])
    errors = np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse))
    return dict(zip(keys, zip(slopes, errors, strict=True), strict=True))


def chosen_levels(rows: list[Row], factors: Factors) -> dict[str, str]:
    """The best level of each factor. A mechanism must gain a standard error to be switched on."""
    found = effects(rows, factors)

    def cost(factor: str, level: str) -> float:
        effect, error = found.get((factor, level), (0, 0))
        return effect + error * (factor in MECHANISMS)

    return {factor: min(own, key=partial(cost, factor)) for factor, own in factors.items()}


def default() -> Settings:
    stages = (chosen_levels(finished(series), factors) for series, factors in STAGES)
    return settings_at({factor: level for each in stages for factor, level in each.items()})


def _lines(rows: list[Row], factors: Factors) -> Iterator[list[str]]:
    found, chosen = effects(rows, factors), chosen_levels(rows, factors)

    def cell(factor: str, level: str) -> str:
        name = f"**{level}**" if level == chosen[factor] else level
        if (factor, level) not in found:
            return name
        effect, error = found[factor, level]
        return f"{name}: {math.exp(effect):.2f} ± {math.exp(effect) * error:.2f}"

    for factor, (first, *others) in factors.items():
        rest = "; ".join(cell(factor, level) for level in others)
        yield [factor, f"{len(rows)}", cell(factor, first), rest]


def choice() -> str:
    lines = (line for series, factors in STAGES for line in _lines(finished(series), factors))
    return table(["factor", "trials", "first level", "regret ÷ the first level's"], lines)


BLOCKS = {"tuning": choice}
