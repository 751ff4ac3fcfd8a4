import math
import random
import re
from statistics import fmean

import pytest

import sparring
from sparring.errors import InputError
from sparring.journal.records import RaceRecord, ReplicasRecord
from sparring.simulators.steady_state import warm_up
from sparring.study.reader import load_study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver
from tests.command_line import Toy, sparring_json

INPUTS = {"staff": (1, 20), "mix": (0, 1)}
TWO = [{"name": "cost"}, {"name": "quality", "goal": "maximize"}]


def wait(design):
    return 40 / design["staff"] + 8 * (design["mix"] - 0.3) ** 2


def desk(design, seed):
    """The cheapest design with a wait of 5 has a staff of 8, at a mix of 0.3."""
    noisy = wait(design) * random.Random(seed).lognormvariate(-0.005, 0.1)
    return {"cost": design["staff"], "wait": noisy, "idle": design["mix"] + 1}


def staffed(limit, simulate=desk, **keys):
    keys = {"budget": 30, "objective": {"name": "cost"}, "constraints": [limit]} | keys
    return sparring.optimize(simulate, INPUTS, internals={"wait": {}, "idle": {}}, **keys)


def test_the_answer_is_the_cheapest_design_that_keeps_the_limit():
    result = staffed("wait <= 5")
    assert result.feasible is True
    assert wait(result.design) <= 5
    assert result.design["staff"] < 10
    low, high = result.outcomes["wait"]["interval"]
    assert low < wait(result.design) < high
    fresh = result.evaluations["wait"].tail(3)
    assert high - low == pytest.approx(2 * 4.303 * fresh.sem(), rel=0.01)  # Student's, for three.
    assert result.outcomes["idle"]["interval"] == pytest.approx([result.design["mix"] + 1] * 2)
    assert result.front is None


@pytest.mark.slow
def test_after_a_limit_is_tightened_only_an_interval_within_it_makes_a_design_feasible(tmp_path):
    runs = staffed("wait <= 99", budget=14, schedule="random", out=tmp_path).evaluations
    verdicts = []
    for limit in runs["wait"].quantile([0.2, 0.4, 0.6]):
        result = staffed(f"wait <= {limit}", budget=14, out=tmp_path)
        verdicts.append((result.feasible, result.outcomes["wait"]["interval"][1] <= limit))
    assert (False, False) in verdicts
    assert (True, False) not in verdicts


def test_a_limit_that_cannot_be_met_gives_the_nearest_design(tmp_path):
    result = staffed("2 * wait <= 1", budget=16)
    assert result.feasible is False
    assert wait(result.design) < 3
    assert "No feasible design was found" in result.report(tmp_path / "r.html").read_text()


def test_a_result_that_lacks_the_outcome_is_never_feasible():
    def silent_when_cheap(design, seed):
        return desk(design, seed) if design["staff"] > 12 else {"cost": design["staff"]}

    assert staffed("wait <= 9", silent_when_cheap, budget=14, schedule="ga").design["staff"] > 12
    assert staffed("wait <= 9", lambda d, seed: d["staff"], budget=6).feasible is False


def workshop(design, seed):
    """The front is at mix = 0.5, where quality is the root of cost."""
    rng, waste = random.Random(seed), 20 * (design["mix"] - 0.5) ** 2
    cost, quality = design["staff"] + waste, math.sqrt(design["staff"])
    return {"cost": cost + rng.gauss(0, 0.2), "quality": quality + rng.gauss(0, 0.03)}


@pytest.mark.slow
def test_the_front_is_of_modelled_means_and_within_its_threshold(tmp_path):
    objectives = [TWO[0] | {"threshold": 15}, TWO[1]]
    result = sparring.optimize(workshop, INPUTS, objectives=objectives, budget=26)
    assert len(result.front) >= 6
    assert result.design in [point["design"] for point in result.front[1:-1]]
    for point in result.front:
        design, estimates = point["design"], point["estimates"]
        assert estimates["cost"] <= 15
        assert estimates["quality"] == pytest.approx(math.sqrt(design["staff"]), abs=0.12)
    assert sorted(abs(point["design"]["mix"] - 0.5) for point in result.front)[-3] < 0.15
    assert result.estimate == result.outcomes["cost"]["estimate"]
    assert "The trade-off" in result.report(tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"constraints": ["wiat <= 5"]}, "Did you mean 'wait'?"),
        ({"constraints": ["wait + staff <= 5"]}, "'staff' is an input and 'wait' an outcome"),
        ({"constraints": ["wait == 5"]}, "Use <= or >="),
        ({"objectives": TWO}, "objective: there is a list of objectives too"),
        ({"objectives": TWO[:1], "objective": None}, "takes 2 to 4"),
        ({"objectives": TWO * 2, "objective": None}, "'cost' is already a name"),
        ({"schedule": "mtl"}, "mtl cannot serve this study"),
    ],
)
def test_bad_goals_are_refused_before_anything_is_spent(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        staffed("wait <= 5", lambda design, seed: pytest.fail("it was called"), **keys)


@pytest.mark.slow
def test_the_json_has_every_outcome_and_the_folder_keeps_the_study(tmp_path):
    toy = Toy(
        tmp_path, 'return {"cost": x, "size [m²]": y + noise}', top='constraints = ["cost >= 0"]'
    )
    two = '[[objectives]]\nname = "size [m²]"\n[[objectives]]'
    toy.study.write_text(toy.study.read_text().replace("[objective]", two), "utf-8")
    result = sparring_json("run", toy.study, "--schedule", "ga", "--budget", 14)
    assert result["feasible"] is True
    assert result["design"]["x"] >= 0
    assert [*result["outcomes"]] == [*result["front"][0]["estimates"]] == ["size [m²]", "cost"]
    assert sparring_json("export", toy.out)["rows"] == 14


@pytest.mark.slow
def test_a_tightened_limit_gives_the_nearest_design_and_not_the_old_answer(tmp_path):
    study = {"budget": 14, "schedule": "random", "out": tmp_path}
    assert wait(staffed("wait <= 9", **study).design) > 4
    result = staffed("wait <= 1", **study)
    assert result.feasible is False
    assert wait(result.design) < 3.5


def test_thresholds_that_no_design_meets_together_are_named():
    objectives = [TWO[0] | {"threshold": 8}, TWO[1] | {"threshold": 3.5}]
    result = sparring.optimize(
        workshop, INPUTS, objectives=objectives, budget=14, schedule="random"
    )
    assert "within all the thresholds" in result._repr_html_()


def test_a_limit_that_is_added_gets_a_new_race_among_those_that_can_serve_it(tmp_path):
    toy = Toy(tmp_path, 'return {"cost": x + noise / 9, "size": y - x}', budget=5)
    rows = [f"{x},{y},{x},{y - x}" for x in (-4, -1, 2, 4) for y in (-3, 0, 3)]
    (tmp_path / "past.csv").write_text("\n".join(["x,y,cost,size", *rows]))
    text = f'history = "past.csv"\n{toy.study.read_text()}\n[internals]\nsize = {{}}\n'
    for top in ("", 'constraints = ["size <= 1"]\n'):
        toy.study.write_text(top + text)
        with open_driver(Job(load_study(toy.study), toy.out)) as driver:
            driver.replicas()
            race = driver.schedule()
    entrants = {name for schedule in race.schedules for name, _ in schedule.phases}
    assert entrants == {"bo", "ga", "random"}
    finals = {str(schedule): each.final for schedule, each in race.schedules.items()}
    assert finals["bo:5"] < finals["random:5"]


def limited_chain(folder, budget, rounds):
    tables = f'[internals]\nwait = {{}}\n[simulator]\nstep = "chain.py:step"\nrounds = {rounds}'
    toy = Toy(folder, budget=budget, top='constraints = ["wait <= 3"]', tables=tables)
    (folder / "chain.py").write_text(CHAIN)
    return open_driver(Job(load_study(toy.study), toy.out))


def test_a_chain_that_can_afford_one_evaluation_takes_it_where_its_pilot_points(tmp_path):
    with limited_chain(tmp_path, budget=220, rounds=100) as driver:
        assert -1 <= driver.run().design["x"] < 0.5


@pytest.mark.slow
def test_a_chain_gets_a_pilot_replicas_and_a_race(tmp_path):
    with limited_chain(tmp_path, budget=163, rounds=10) as driver:
        answer = driver.run()
        assert driver.journal.latest(ReplicasRecord).unit == "rounds"
        race = driver.journal.latest(RaceRecord)
    assert race.doubt is None
    assert race.schedules[race.winner].curve[-1] == pytest.approx(-1, abs=0.2)
    assert (answer.feasible, answer.spent) == (True, 163)
    risen = fmean(1 - 0.5**age for age in range(warm_up(10) + 1, 11))  # From a fresh start.
    assert 2.5 < risen * (2 - answer.design["x"]) <= 3


CHAIN = """
import random

def step(state, design, seed):
    '''The wait settles at 2 - x.'''
    last = state["wait"] if state else 0
    wait = (last + 2 - design["x"]) / 2 + random.Random(seed).gauss(0, 0.1)
    return {"cost": design["x"], "wait": wait}
"""
