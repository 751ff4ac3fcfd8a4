"""Chains that die out or recover slowly, through the public API."""

from statistics import fmean, median

import pytest

import sparring
from sparring.answer.assessment import Assessment
from sparring.answer.conclusion import conclude
from sparring.verbs.overrides import read_study
from tests.drivers import driving

pytestmark = pytest.mark.usefixtures("untracked")

STUDY = """
budget = {budget}
objective = {{ name = "worth", goal = "maximize" }}
inputs = {{ take = {{ low = 0, high = 1 }} }}
simulator = {{ step = "chain.py:step", rounds = {rounds} }}
"""
DOOMED = """
def step(state, design, seed):
    age = state["age"] + 1 if state else 1
    return {"age": age, "worth": 10 + 10 * design["take"] if age <= 25 else 0}
"""
COMMONS = """
import random

def step(state, design, seed):
    stock = state["stock"] if state else 0.8
    harvest = 0.3 * design["take"] * stock * random.Random(seed).uniform(0.9, 1.1)
    return {"stock": stock - harvest + 0.1 * stock * (1 - stock), "worth": 100 * harvest}
"""


def study(folder, source, budget, rounds):
    (folder / "chain.py").write_text(source)
    (folder / "study.toml").write_text(STUDY.format(budget=budget, rounds=rounds))
    return folder / "study.toml"


def test_a_chain_that_dies_is_measured_from_a_fresh_start(tmp_path):
    path = study(tmp_path, DOOMED, budget=400, rounds=20)
    result = sparring.run(path, schedule="otl")
    assert result.design["take"] > 0.95
    assert result.estimate == pytest.approx(10 + 10 * result.design["take"])
    assert 15 < result.interval[0] <= result.estimate <= result.interval[1] < 21
    with driving(read_study(path)) as driver:
        run = driver.real_run().finish()
        assert conclude(Assessment(run.problem, run.archive)).loss.long_run == 0


def test_the_default_spares_a_resource_that_recovers_slowly(tmp_path):
    def worth(take):
        stock, harvests = 0.8, []
        for _ in range(40):
            harvests.append(0.3 * take * stock)
            stock += 0.1 * stock * (1 - stock) - harvests[-1]
        return fmean(harvests[10:])

    worths = [worth(step / 100) for step in range(101)]
    result = sparring.run(study(tmp_path, COMMONS, budget=200, rounds=40))
    assert worth(result.design["take"]) > (median(worths) + max(worths)) / 2
