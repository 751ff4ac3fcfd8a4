"""The search that chose the settings of the default, `bo`, on the tuning half alone.

Each trial is a batch of runs on one instance, with a random level of every factor. A regression of
log regret on the levels, with a term for each instance, then gives every factor's effect from all
the trials at once.
"""

import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import groupby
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
SEED = 2
MECHANISMS = "region", "greedy", "repeat", "bowl"


def levels(key: str, *values: object) -> dict[str, dict[str, Any]]:
    return {str(value): {key: value} for value in values}


FACTORS: Factors = {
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


def _trial(instance: Instance, chosen: dict[str, str]) -> Result:
    try:
        regret = regret_with(settings_at(chosen), instance, first=SEED * RUNS)
    except OverflowError:  # One simulator does so in its history, whatever the settings.
        return {}
    return {"instance": instance.name, "levels": chosen, "regret": regret}


def trials() -> Iterator[Run]:
    """Some on each instance, on the same seeds, and with the levels as evenly used as can be."""

    def column(instance: Instance, factor: str) -> list[str]:
        rng, names = random.Random(seed_of(SEED, instance.name, factor)), [*FACTORS[factor]]
        blocks = (rng.sample(names, len(names)) for _ in range(EACH))
        return [level for block in blocks for level in block]

    for index in range(EACH):
        for instance in HALVES["tuning"]:
            chosen = {factor: column(instance, factor)[index] for factor in FACTORS}
            work = partial(_trial, instance, chosen)
            yield Run(f"{instance.name} {index}", work)


SERIES = [TRIALS := Series("tuning", trials)]
"""The record of a choice, so no change of the code makes it stale. Delete it to choose anew."""


def finished() -> list[Row]:
    return [row for row in TRIALS.results() if "regret" in row]


def effects(rows: list[Row]) -> dict[tuple[str, str], tuple[float, float]]:
    """Each level's effect on log regret, beside its factor's first level, with its standard error.

    The errors are clustered by instance, so they allow for the luck of which were tried.
    """
    keys = [(factor, level) for factor, own in FACTORS.items() for level in [*own][1:]]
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


def chosen_levels(rows: list[Row]) -> dict[str, str]:
    """The best level of each factor. A mechanism must gain a standard error to be switched on."""
    found = effects(rows)

    def cost(factor: str, level: str) -> float:
        effect, error = found.get((factor, level), (0, 0))
        return effect + error * (factor in MECHANISMS)

    return {factor: min(own, key=partial(cost, factor)) for factor, own in FACTORS.items()}


def choice() -> str:
    found, chosen = effects(rows := finished()), chosen_levels(rows)

    def cell(factor: str, level: str) -> str:
        name = f"**{level}**" if level == chosen[factor] else level
        if (factor, level) not in found:
            return name
        effect, error = found[factor, level]
        return f"{name}: {math.exp(effect):.2f} ± {math.exp(effect) * error:.2f}"

    cells = {factor: [cell(factor, level) for level in own] for factor, own in FACTORS.items()}
    lines = ([factor, first, "; ".join(others)] for factor, (first, *others) in cells.items())
    return table([f"over {len(rows):,} trials", "first level", "regret ÷ the first level's"], lines)


BLOCKS = {"tuning": choice}
