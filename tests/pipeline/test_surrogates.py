"""Societies that a scripted server plays, optimised on surrogates of their agents."""

import json
import re
from random import Random

import pytest

from sparring.errors import InputError
from sparring.journal.records import RaceRecord
from sparring.journal.surrogates import SurrogatesRecord
from sparring.pipeline.events import Evaluated, Note
from sparring.pipeline.spending import rollouts
from sparring.study.reader import load_study
from tests.command_line import sparring, sparring_json
from tests.drivers import driving
from tests.scripted import ScriptedServer, prompt_of

# Sales fall to 10 − 10 × price over a few rounds, so the best price is 0.5. Seen for one round
# alone, a higher price always pays.
MODEL = """
import os, pathlib
from pydantic import BaseModel, Field
from sparring.agents import Agent, Society

class Order(BaseModel):
    units: float = Field(ge=0, le=12)
    remark: str = ""

def settle(state, design, rng):
    units = state["buyer"]["units"]
    {guard}
    state["habit"] += 0.5 * (units - state["habit"])
    state["takings"] = {takings}
    state["sales"] = state["habit"]

buyer = Agent("buyer", role="Buy.", action=Order, sees=["habit"], payoff="takings")
society = Society(start=dict(habit=5), order=[buyer, settle])
"""


def buy(request):
    prompt = prompt_of(request)
    price = float(re.search(r"- price: (\S+)", prompt)[1])
    noise = Random(f"{request['seed']}{prompt}").gauss(0, 0.1)
    return json.dumps({"units": round(min(max(10 - 10 * price + noise, 0), 12), 2), "remark": ""})


TAKINGS = 'objective = { name = "takings", goal = "maximize" }'
LIMITED = f'{TAKINGS}\nconstraints = ["sales >= 7"]\ninternals.sales = {{}}'
TRADED = f"""objectives = [{TAKINGS.partition("= ")[2]}, {{ name = "sales", goal = "maximize" }}]"""


def shop(
    folder, url, budget=48, guard="", takings='design["price"] * state["habit"]', keys=TAKINGS
):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL.format(guard=guard, takings=takings))
    (folder / "study.toml").write_text(
        f"budget = {budget}\n{keys}\n"
        "[inputs]\nprice = { low = 0, high = 0.9 }\n"
        '[simulator]\nstep = "model.py:society"\nrounds = 8\n'
        f'[llm.agents]\nmodel = "m"\nbase_url = "{url}"\n'
    )
    return folder / "study.toml"


def run(path, schedule=None, stop_at=None, **settings):
    """The answer, what the surrogates found, and all that the user was told."""
    notes = []

    def listen(event):
        notes.extend([event.text] if isinstance(event, Note) else [])
        if isinstance(event, Evaluated) and stop_at and event.spent >= stop_at:
            raise KeyboardInterrupt

    with driving(load_study(path), listen=listen, **settings) as driver:
        return driver.run(schedule), driver.journal.records(SurrogatesRecord), "\n".join(notes)


@pytest.fixture
def server():
    with ScriptedServer(buy) as scripted:
        yield scripted


@pytest.mark.slow
def test_they_win_the_race_find_the_optimum_for_free_and_are_shown(tmp_path, server):
    path = shop(tmp_path, server.url, budget=120)
    answer = sparring_json("run", path, "--seed", 1)
    assert answer["schedule"] == "surrogates:90"
    assert answer["design"]["price"] == pytest.approx(0.5, abs=0.05)
    assert answer["spent"] == len(server.requests) == 120
    with driving(load_study(path)) as driver:
        assert {"otl:90", "bo:90"} < {*map(str, driver.journal.latest(RaceRecord).schedules)}
        page = (driver.journal.folder / "report.html").read_text()
    assert "raced on the surrogate agents" in page
    assert re.search(r"buyer: 1 agent, \d+ decisions", page)
    assert "predicted without seeing it" in page.partition('id="agents"')[2].partition("</sect")[0]

    predicted = sparring_json("simulate", path, "--design", "price=0.3", "--surrogates")
    assert predicted["predicted"]
    assert predicted["mean"] == pytest.approx(0.3 * 7, rel=0.07)
    assert len(server.requests) == 120


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_answer_at_the_journalled_pace(
    tmp_path, server, monkeypatch
):
    whole, fits, _ = run(shop(tmp_path / "whole", server.url))
    with pytest.raises(KeyboardInterrupt):
        run(path := shop(tmp_path / "killed", server.url), stop_at=20)
    monkeypatch.setattr(rollouts, "SECONDS", -1)  # As on a machine that is far slower.
    resumed, refits, _ = run(path)
    assert (resumed.design, resumed.estimate) == (whole.design, whole.estimate)
    assert [each.free_rounds for each in refits] == [each.free_rounds for each in fits]
    assert len(server.requests) == 2 * 48


@pytest.mark.slow
def test_they_are_raced_and_keep_a_limit_that_binds(tmp_path, server):
    answer, fits, _ = run(path := shop(tmp_path, server.url, budget=120, keys=LIMITED))
    assert 0.24 < answer.design["price"] < 0.31  # Sales are 7 at 0.3.
    assert answer.feasible
    assert fits[-1].rollouts
    with driving(load_study(path)) as driver:
        race = driver.journal.latest(RaceRecord)
    assert (race.on_surrogates, str(race.standing)) == (True, "surrogates:90")
    raced = race.schedules[race.standing]
    assert raced.final == pytest.approx(0.3 * 7, abs=0.3)


@pytest.mark.slow
def test_they_find_a_front_that_no_evaluation_has_seen(tmp_path, server):
    answer, _, _ = run(shop(tmp_path, server.url, keys=TRADED), "surrogates")
    prices = sorted(point.design["price"] for point in answer.front)
    assert prices[0] < 0.15
    assert 0.35 < prices[-1] < 0.6
    for point in answer.front:
        assert point.estimates["sales"] == pytest.approx(10 - 10 * point.design["price"], abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize(("tolerance", "stops"), [(0.1, True), (1e-7, False)])
def test_a_tolerance_stops_them_once_little_is_left_to_gain(tmp_path, server, tolerance, stops):
    path = shop(tmp_path, server.url, budget=80, keys=f"{TAKINGS}\ntolerance = {tolerance}")
    answer, _, notes = run(path, "surrogates")
    assert "will not stop" not in notes
    assert (answer.spent < 80) == stops
    price = answer.design["price"]
    assert 2.5 - price * (10 - 10 * price) < 0.1


def test_a_state_that_only_surrogates_reach_discards_the_rollout(tmp_path, server):
    guard = "assert design['price'] < 0.8 or round(units, 2) == units, 'no such coin'"
    answer, fits, _ = run(shop(tmp_path, server.url, guard=guard))
    assert answer.spent == 48
    assert fits[-1].discarded
    assert answer.design["price"] == pytest.approx(0.5, abs=0.1)


def test_agents_that_only_talk_are_set_aside(tmp_path):
    def talk(request):
        remark = f"{Random(request['seed']).random()}"
        return json.dumps({"units": 5, "remark": remark})

    with ScriptedServer(talk) as server:
        path = shop(tmp_path, server.url, takings='int(state["buyer"]["remark"][-2]) % 7')
        answer, _, notes = run(path)
    assert "Surrogate agents are set aside: they predict neither" in notes
    assert answer.spent == 48


@pytest.mark.slow
def test_a_slow_environment_gets_fewer_rollouts_and_they_go_to_the_workers(
    tmp_path, server, monkeypatch
):
    monkeypatch.setattr(rollouts, "SECONDS", -0.999)
    monkeypatch.setattr(rollouts, "OVERRUN", 10**6)
    monkeypatch.setattr(rollouts, "WORTH_SPREADING", 0)
    guard = f"pathlib.Path({str(tmp_path)!r}, f'{{os.getpid()}}.pid').touch()"
    _, fits, notes = run(shop(tmp_path, server.url, budget=24, guard=guard), workers=2)
    assert "workers failed" not in notes
    assert len([*tmp_path.glob("*.pid")]) > 1
    assert fits[-1].free_rounds < 2 * rollouts.FEWEST * 8


def test_an_environment_that_is_too_slow_is_not_played_at_all(tmp_path, server, monkeypatch):
    monkeypatch.setattr(rollouts, "SECONDS", -1)
    answer, fits, notes = run(shop(tmp_path, server.url, budget=24))
    assert "the environment is too slow" in notes
    assert (answer.spent, fits[-1].free_rounds) == (24, 0)


def test_a_fit_that_breaks_does_not_stop_the_paid_run(tmp_path, server, monkeypatch):
    monkeypatch.setattr("sparring.replicas.agents.surrogate.stack", None)
    answer, _, notes = run(shop(tmp_path, server.url))
    assert "set aside: they could not be fitted (TypeError" in notes
    assert answer.spent == 48


def test_the_real_rounds_alone_keep_a_limit(tmp_path, server, monkeypatch):
    monkeypatch.setattr(rollouts, "SECONDS", -1)
    answer, fits, _ = run(shop(tmp_path, server.url, budget=80, keys=LIMITED), "surrogates")
    assert fits[-1].set_aside
    assert 0.1 < answer.design["price"] < 0.31


def test_without_a_model_there_is_nothing_to_learn(tmp_path, server):
    sparring("init", "supply-chain", tmp_path / "rules")
    with pytest.raises(InputError, match=r"surrogates cannot serve this study: .* language model"):
        run(tmp_path / "rules" / "study.toml", "surrogates")
