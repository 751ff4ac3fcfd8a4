import json
import pickle

import pytest
import torch

from sparring.cli.scaffold import copy_example
from sparring.errors import InputError
from sparring.journal.plan import Plan
from sparring.pipeline.problems import raced_problem
from sparring.pipeline.stages.fitting import why_not_to_trust
from sparring.schedules import batch
from sparring.schedules.schedule import Schedule
from sparring.verbs.overrides import read_study
from tests.command_line import sparring as command
from tests.drivers import driving
from tests.scripted import ScriptedServer, in_turn, prompt_of

STUDY = """
budget = 1500
objective = { name = "cost" }
inputs = { theta = { low = 0, high = 1 } }
simulator = { step = "chain.py:step", cost = "chain.py:cost", rounds = 40 }
"""
CHAIN = """
import random

def step(state, design, seed):
    rng = random.Random(seed)
    if rng.random() < {failing}:
        raise RuntimeError("a bad round")
    s = {a} * (state["s"] if state else 0) + (1 - {a}) * design["theta"] + rng.gauss(0, 0.1)
    after = {{"s": s, "round": state["round"] + 1 if state else 1}}
    return after | {{"cost": cost(design, after)}}

def cost(design, state):
    return (state["s"] - 1) ** 2 + design["theta"] ** 2
"""


def chain(folder, a, failing=0, study=STUDY):
    (folder / "chain.py").write_text(CHAIN.format(a=a, failing=failing))
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def run(path, schedule, budget=None):
    with driving(read_study(path, budget)) as driver:
        return driver.run(schedule)


def buy_pilot(driver, rounds):
    driver.adopt(pilot := driver.real_run(), Plan.pilot(rounds))
    driver.spend(pilot, "Pilot")
    return pilot


@pytest.mark.slow
@pytest.mark.parametrize("a", [0, 0.5, 0.8])
def test_otl_settles_where_one_round_of_effect_balances_the_cost(tmp_path, a):
    result = run(chain(tmp_path, a), schedule="otl")
    theta = result.design["theta"]
    assert theta == pytest.approx((1 - a) / (2 - a), abs=0.04)
    steady = (theta - 1) ** 2 + theta**2 + 0.01 / (1 - a**2)
    assert result.estimate == pytest.approx(steady, abs=0.2)
    assert result.spent == 1500


@pytest.mark.slow
@pytest.mark.parametrize(("a", "rounds"), [(0, 1000), (0.5, 40), (0.8, 1)])
def test_lookahead_settles_on_the_steady_state_optimum(tmp_path, a, rounds):
    study = STUDY.replace("rounds = 40", f"rounds = {rounds}").replace("high = 1", "high = 4")
    result = run(chain(tmp_path, a, study=study), schedule="otl-lookahead", budget=4000)
    assert result.design["theta"] == pytest.approx(0.5, abs=0.05)
    assert result.spent == 4000


@pytest.fixture(scope="module")
def replicas(tmp_path_factory):
    """A batch of 12 on replicas of the chain with a = 0.8, fitted to a pilot."""
    study = read_study(chain(tmp_path_factory.mktemp("chain"), 0.8))
    with driving(study) as driver:
        pilot = buy_pilot(driver, 250)
        ensemble = driver.ensemble(driver.replicas())
        problem = raced_problem(driver.problem(), ensemble, driver.journal.entries())
    replica = ensemble.mix(ensemble.weights.expand(12, -1), range(12))
    return batch.ReplicaBatch(
        problem, pilot.archive.repeated(12, problem.space.dtype), replica, seed=0
    )


def test_a_race_on_replicas_sees_that_one_round_is_too_short(replicas):
    short, far = (replicas.run(Schedule(((name, 900),))) for name in ("otl", "otl-lookahead"))
    assert short.designs.median() == pytest.approx(1 / 6, abs=0.08)
    assert far.designs.median() == pytest.approx(0.5, abs=0.1)
    assert (short.final - far.final).mean() == pytest.approx(2 * (1 / 3) ** 2, abs=0.1)


def test_a_long_run_far_beyond_the_states_seen_is_not_acted_on(tmp_path):
    study = chain(tmp_path, 0.98)  # A pilot moves s a little from 0.5, but it would settle at θ.
    calm = CHAIN.format(a=0.98, failing=0).replace("else 0)", "else 0.5)").replace("0.1)", "0.001)")
    (tmp_path / "chain.py").write_text(calm)
    with driving(read_study(study)) as driver:
        buy_pilot(driver, 120)
        ensemble = driver.ensemble(driver.replicas())
        assert ensemble.r2 > 0.9
        assert "far from any that were seen" in why_not_to_trust(ensemble, driver.evidence())


def test_a_long_race_is_that_of_the_same_shares_scaled_down(replicas, monkeypatch):
    monkeypatch.setattr(batch, "CHAIN_ROUNDS", 400)
    monkeypatch.setattr(batch, "CHAIN_EVALUATIONS", 2)
    long, short = (
        replicas.run(Schedule.of([("mtl", 3), ("otl-guided", 1)], budget))
        for budget in (10**6, 400)
    )
    assert long.designs.equal(short.designs)
    assert long.best.shape == (12, len(batch.checkpoints(10**6)))
    assert long.observed.equal(short.observed[..., : 300 // 40])


def test_a_race_takes_its_guide_from_a_real_state_in_any_process(replicas):
    theta = torch.tensor([0.3])
    for problem in (replicas.problem, pickle.loads(pickle.dumps(replicas.problem))):
        assert problem.guide(theta, None).item() == pytest.approx(0.6, abs=1e-3)


def test_the_guide_is_the_gradient_of_the_cost_on_the_unit_cube(tmp_path):
    study = read_study(copy_example("supply-chain", tmp_path))
    with driving(study) as driver:
        design = {"tax": 0, "subsidy": 4}
        [paid] = driver.system.simulator.advance(None, design, [0], [""])
        gradient = driver.problem().guide(driver.space.encode(design), paid.state)
    # The overspending S costs S^1.2, and S itself comes back as welfare.
    quantity = paid.state["consumer"]["quantity"]
    margin = 1.2 * (4 * quantity) ** 0.2 - 1
    expected = [-margin * paid.state["emissions"] * quantity, 5 * margin * quantity]
    assert gradient.tolist() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("name", "lacks"), [("otl-guided", "cost ="), ("llm-designer", "llm")])
def test_what_cannot_serve_is_refused_without_running_the_users_file(tmp_path, name, lacks):
    path = chain(tmp_path, 0, study=STUDY.replace('cost = "chain.py:cost", ', ""))
    (tmp_path / "chain.py").write_text("raise SystemExit")
    with driving(read_study(path)) as driver:
        problem = driver.problem()
    with pytest.raises(InputError, match=f"{name} cannot serve.*{lacks}"):
        Schedule.parse(name, 100, problem)


def test_the_designer_sees_each_state_and_a_larger_budget_pays_for_no_reply_twice(tmp_path):
    with ScriptedServer(in_turn(json.dumps({"design": {"theta": 0.25}}))) as server:
        for budget in (12, 24):
            study = read_study(chain(tmp_path, 0), budget, "m", server.url)
            with driving(study) as driver:
                assert driver.run("llm-designer").design == {"theta": 0.25}
                entries = driver.journal.entries()
    assert len(server.requests) == sum(entry.purpose == "search" for entry in entries)
    assert '"round": 2, "cost": ' in prompt_of(server.requests[2])


def test_whole_evaluations_find_the_steady_state_optimum_despite_failed_rounds(tmp_path):
    result = run(chain(tmp_path, 0.5, failing=0.1), schedule="otl:1,bo-ei:4", budget=1013)
    assert result.design["theta"] == pytest.approx(0.5, abs=0.12)
    assert result.spent == 1013


@pytest.mark.slow
def test_the_supply_chain_goes_through_all_stages_with_rules(tmp_path):
    done = command("run", copy_example("supply-chain", tmp_path), "--budget", 240)
    assert "follow rules" in done.stderr
    assert "replicas to 60 rounds" in done.stderr
    assert "Spent 240 of 240" in done.stderr
    assert "95% interval" in done.stdout


def test_a_typo_costs_five_rounds_and_a_failing_region_stops_nothing(tmp_path):
    with pytest.raises(InputError, match="first 5 calls"):
        run(chain(tmp_path, 0.5, failing=1), "random")
    study = read_study(chain(tmp_path, 0.5, failing='(design["theta"] < 0.5)'), budget=300)
    for seed in range(4):
        with driving(study, tmp_path / str(seed), seed=seed) as driver:
            assert driver.run("random").design["theta"] >= 0.5
