import math
import random

import pytest

from experiments.benchmarks import tuning
from sparring.algorithms.bayesian.settings import Settings


def test_the_default_is_what_the_search_chose():
    assert tuning.settings_at(tuning.chosen_levels(tuning.finished())) == Settings()


def test_the_regression_finds_a_planted_effect_among_instances_of_any_difficulty():
    rng, rows = random.Random(0), []
    for index in range(2000):
        levels = {factor: rng.choice([*own]) for factor, own in tuning.FACTORS.items()}
        log = -(index % 100) / 10 - 0.3 * (levels["bowl"] == "2.5") + rng.gauss(0, 0.5)
        rows.append({"instance": index % 100, "levels": levels, "regret": math.exp(log)})
    effect, error = tuning.effects(rows)["bowl", "2.5"]
    assert effect == pytest.approx(-0.3, abs=0.08)
    assert error == pytest.approx(0.5 * math.sqrt(2 * 3 / 1900), rel=0.25)
    assert tuning.chosen_levels(rows)["bowl"] == "2.5"
