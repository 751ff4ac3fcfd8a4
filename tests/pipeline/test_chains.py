import pytest

import sparring
from sparring.pipeline.scaffold import copy_example
from tests.command_line import sparring as command

STUDY = """
budget = 1500
objective = { name = "cost" }
inputs = { theta = { low = 0, high = 1 } }
simulator = { step = "chain.py:step", rounds = 40 }
"""
CHAIN = """
import random

def step(state, design, seed):
    rng = random.Random(seed)
    if rng.random() < {failing}:
        raise RuntimeError("a bad round")
    s = {a} * (state["s"] if state else 0) + (1 - {a}) * design["theta"] + rng.gauss(0, 0.1)
    return {{"s": s, "cost": (s - 1) ** 2 + design["theta"] ** 2}}
"""


def chain(folder, a, failing=0):
    (folder / "chain.py").write_text(CHAIN.format(a=a, failing=failing))
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.mark.parametrize("a", [0, 0.5, 0.8])
def test_otl_settles_where_one_round_of_effect_balances_the_cost(tmp_path, a):
    result = sparring.run(chain(tmp_path, a), schedule="otl")
    theta = result.design["theta"]
    assert theta == pytest.approx((1 - a) / (2 - a), abs=0.04)
    steady = (theta - 1) ** 2 + theta**2 + 0.01 / (1 - a**2)
    assert result.estimate == pytest.approx(steady, abs=0.2)
    assert result.spent == 1500


def test_whole_evaluations_find_the_steady_state_optimum_despite_failed_rounds(tmp_path):
    result = sparring.run(chain(tmp_path, 0.5, failing=0.1), schedule="otl:1,bo-ei:4", budget=1013)
    assert result.design["theta"] == pytest.approx(0.5, abs=0.12)
    assert result.spent == 1013


def test_the_supply_chain_goes_through_all_stages_with_rules(tmp_path):
    done = command("run", copy_example("supply-chain", tmp_path), "--budget", 240)
    assert "follow rules" in done.stderr
    assert "replicas to 60 rounds" in done.stderr
    assert "Spent 240 of 240" in done.stderr
    assert "95% interval" in done.stdout
