"""The search that chose the settings of the default, `bo`, on the tuning half alone.

Each trial is a batch of runs on one instance, with a random level of every factor. A regression of
log regret on the levels, with a term for each instance, then gives every factor's effect from all
the trials at once.
"""

import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice
from typing import Any

import numpy as np

from experiments.benchmarks.comparison.quick import Batch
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

RUNS = 4


def levels(key: str, *values: object) -> dict[str, dict[str, Any]]:
    return {str(value): {key: value} for value in values}


FACTORS: Factors = {
    "acquisition": {
        "ei": {"acquisition": "ei", "optimism": 1},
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


def settings_with(changes: Mapping[str, Any]) -> Settings:
    own = {key: value for key, value in changes.items() if key in Settings.model_fields}
    rest = {key: value for key, value in changes.items() if key not in own}
    return Settings(**own, hyperprior=replace(Settings().hyperprior, **rest))


def trial(instance: Instance, changes: Mapping[str, Any], first: int) -> Result:
    """A pilot if there is no history, the search, and then the tried design that looks best."""
    settings = settings_with(changes)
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
    return {"regret": batch.regret(take(archive.x, places.argmin(1, keepdim=True))[:, 0])}


def _trial(instance: Instance, factors: Factors, chosen: dict[str, str], first: int) -> Result:
    changes = {k: v for factor, level in chosen.items() for k, v in factors[factor][level].items()}
    return {"instance": instance.name, "levels": chosen} | trial(instance, changes, first)


def trials(stage: int, factors: Factors, count: int) -> Iterator[Run]:
    """`count` on each instance, on the same seeds, and with each level as often as the others.

    An instance with the largest budget, which costs the most, gets half as many.
    """

    def column(instance: Instance, factor: str) -> list[str]:
        rng, names = random.Random(seed_of(stage, instance.name, factor)), [*factors[factor]]
        blocks = (rng.sample(names, len(names)) for _ in range(count))
        return [level for block in blocks for level in block]

    for index in range(count):
        for instance in HALVES["tuning"]:
            if index < count // 2 or instance.budget < 200:
                chosen = {factor: column(instance, factor)[index] for factor in factors}
                work = partial(_trial, instance, factors, chosen, stage * RUNS)
                yield Run(f"{instance.name} {index}", work)


SERIES = [Series("tuning", partial(trials, 2, FACTORS, 12))]
