"""The report's effects, against functions whose effects are known."""

import random
import re
from pathlib import Path

import numpy as np
import pytest

import sparring
from sparring.examples.warehouse import model as warehouse
from sparring.report.effects import effects_of
from sparring.report.findings import Findings
from sparring.simulators.steady_state import warm_up
from sparring.study.reader import load_study
from tests.drivers import driving
from tests.journals import BOX, Written, bowl, read, toy_study
from tests.pipeline.test_surrogates import buy, shop
from tests.scripted import ScriptedServer

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("goal", ["minimize", "maximize"])
def test_effects_match_the_function_and_their_intervals_cover_it(tmp_path, goal):
    inputs = BOX | {"idle": {"low": 1, "high": 100, "log": True}, "mode": {"choices": ["a", "b"]}}
    study = toy_study(objective={"goal": goal}, inputs=inputs, constraints=["x + y <= 4"])
    at = {"x": 1.0, "y": 0.0, "idle": 10.0, "mode": "a"}

    def value(design):
        return bowl(design) + 3 * (design["mode"] == "b")

    run = Written(tmp_path, study).spend(80, value).conclude(at)
    [effects] = effects_of(Findings.of(study, run.journal)).objectives.values()
    assert [effect.name for effect in effects] == ["x", "y", "mode", "idle"]
    for effect in effects:
        truth = {move: value(at | {effect.name: move.setting}) for move in effect.moves}
        assert [move.change for move in truth] == pytest.approx([*truth.values()], abs=1)
        assert np.mean([move.low <= true <= move.high for move, true in truth.items()]) > 0.8
    assert 2.6 < effects[1].moves[-1].setting <= 3


def table(run, *optional):
    """For each input of the effects' table: its setting, its change and that change's interval."""
    rows = re.findall(r"(\w+) (\S+) (\S+) (-?\d\S*) to (-?\d\S*)", read(run, *optional)["effects"])
    numbers = ((name, [float(n.replace("?", "nan")) for n in rest]) for name, *rest in rows)
    return dict(numbers)


@pytest.mark.slow
def test_the_warehouses_effects_are_feasible_and_cover_the_truth(tmp_path):
    study = load_study(Path(warehouse.__file__).with_name("study.toml"))
    at = dict(zip(study.inputs, (22, 14, 25, 15, 37, 16, 17, 14, 22, 21), strict=True))
    said = table(Written(tmp_path, study).conclude(at))

    def mean(design):
        return np.mean([warehouse.simulate(design, seed)["cost"] for seed in range(20)])

    assert said.keys() == at.keys()
    moves = {name: at | {name: int(setting)} for name, (setting, *_) in said.items()}
    assert max(sum(moved.values()) for moved in moves.values()) <= 250
    before = mean(at)
    assert (
        sum(low <= mean(moves[name]) - before <= high for name, (*_, low, high) in said.items())
        >= 9
    )
    assert all(change > 0 for _, change, *_ in said.values())


def test_shocks_that_recur_count_in_full_in_an_effect(tmp_path):
    rng = random.Random(0)

    def value(design):  # The typical run falls with x, and the mean is 2 + 199 x.
        return 2 - design["x"] + 1000 * (rng.random() < 0.2 * design["x"])

    study = toy_study(inputs={"x": {"low": 0, "high": 1}})
    x, change, low, high = table(Written(tmp_path, study).spend(300, value).conclude({"x": 0.0}))[
        "x"
    ]
    assert low <= 199 * x <= high
    assert not change < 0


def test_a_lone_wild_value_is_left_out_of_the_effects_and_the_page_says_so(tmp_path):
    run = (
        Written(tmp_path, toy_study()).spend(1, lambda _: 1e9).spend(39).conclude({"x": 1, "y": 0})
    )
    assert table(run)["x"][:2] == pytest.approx([-5, 36], abs=1)
    assert "leaves out 1 as penalties or accidents" in read(run)["effects"]


def test_causes_that_the_study_has_wrong_do_not_hide_an_effect(tmp_path):
    points = np.random.default_rng(0).uniform(-5, 5, size=(30, 2))
    load = points[:, 0] + 3 * points[:, 1]
    rows = np.column_stack([points, load, load])
    np.savetxt(tmp_path / "past.csv", rows, delimiter=",", header="x,y,load,cost", comments="")
    study = toy_study(history=str(tmp_path / "past.csv"), internals={"load": {"depends_on": ["x"]}})
    y, change, *_ = table(Written(tmp_path, study).conclude({"x": 0.0, "y": 0.0}))["y"]
    assert change == pytest.approx(3 * y, abs=0.5)


def test_no_effect_is_given_where_a_constraint_forbids_it_or_nothing_has_succeeded(tmp_path):
    inputs = BOX | {"z": BOX["x"], "mode": {"choices": ["a", "b"]}}
    run = Written(tmp_path, toy_study(inputs=inputs, constraints=["y + z == 1"]))
    run.spend(80, lambda d: d["x"] if d["x"] < 0 and d["mode"] == "a" else None)
    run.conclude({"x": -5.0, "y": 0.0, "z": 1.0, "mode": "a"})
    [(name, (setting, *_))] = table(run).items()
    assert name == "x"
    assert -1 < setting < 1
    said = read(run)["effects"]
    assert "keeps these from moving alone: y, z." in said
    assert "no other setting has a result: mode." in said


def test_pure_noise_is_not_shown_as_an_effect(tmp_path):
    said = read(Written(tmp_path, toy_study()).spend(40, lambda _: 0, noise=1))["effects"]
    assert "Draw no conclusion" in said
    assert said.count("the data cannot say; may be none") == 2


def test_a_gain_that_breaks_a_limit_is_marked(tmp_path):
    x = np.linspace(0, 10, 21)
    rows = np.column_stack([x, x**2, 3 - x])
    np.savetxt(tmp_path / "past.csv", rows, delimiter=",", header="x,cost,wait", comments="")
    study = toy_study(
        inputs={"x": {"low": 0, "high": 10}},
        internals={"wait": {}},
        constraints=["wait <= -5"],
        history=str(tmp_path / "past.csv"),
    )
    run = Written(tmp_path, study).conclude({"x": 8.1})
    assert re.search(r"x 0 -65.\d+ \S+ to \S+ may break a limit", read(run)["effects"])
    [effect] = effects_of(Findings.of(study, run.journal)).objectives["cost"]
    assert all(move.feasible == (move.setting > 8) for move in effect.moves)


def test_the_answer_keeps_each_objectives_effects(tmp_path, untracked):
    objectives = [{"name": "cost"}, {"name": "yield", "goal": "maximize"}]
    inputs = {"x": {"low": 0, "high": 1}, "mode": {"choices": [1, "b", None]}}

    def simulate(design, seed):
        return {"cost": 4 * design["x"] + (design["mode"] == "b"), "yield": 3 * design["x"]}

    result = sparring.optimize(
        simulate, inputs=inputs, objectives=objectives, budget=16, schedule="random", out=tmp_path
    )
    effects = effects_of(result._findings)
    assert effects == result._findings.answer.effects
    assert effects.design == result.design
    at = simulate(result.design, 0)
    for objective, inputs in effects.objectives.items():
        for effect in inputs:
            moved = [simulate(result.design | {effect.name: m.setting}, 0) for m in effect.moves]
            truth = [each[objective] - at[objective] for each in moved]
            assert [move.change for move in effect.moves] == pytest.approx(truth, abs=0.1)
    assert [*effects.objectives] == ["cost", "yield"]


@pytest.mark.slow
def test_a_societys_effects_agree_with_its_answer_and_the_truth(tmp_path):
    """Seen for a round or two, a higher price always pays."""

    def takings(price):
        units = 10 - 10 * price
        return price * np.mean([units + (5 - units) / 2 ** (t + 1) for t in range(warm_up(8), 8)])

    with ScriptedServer(buy) as server, driving(load_study(shop(tmp_path, server.url))) as driver:
        best = takings(driver.run("surrogates").design["price"])
        price, change, low, high = table(driver, "agents")["price"]
        [[effect]] = effects_of(Findings.of(driver.study, driver.journal)).objectives.values()
    assert change < 0
    assert low <= takings(price) - best <= high
    truth = [takings(move.setting) - best for move in effect.moves]
    assert [move.change for move in effect.moves] == pytest.approx(truth, abs=0.05 * best)
    assert max(move.low for move in effect.moves) < 0.01 * best
