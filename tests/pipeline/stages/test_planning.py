"""Plans that change: in mid-run, from night to night, and with the user's preferences."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from sparring import Algorithm
from sparring.errors import InputError
from sparring.journal.plan import Plan
from sparring.journal.records import RaceRecord
from sparring.pipeline.problems import raced_problem
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.planning import departure, plan_pilot
from sparring.pipeline.stages.racing import Terms, draw_family, race_schedules
from sparring.schedules.preferences import fit_weights
from sparring.schedules.race import Race
from sparring.schedules.revision import RevisionSettings
from sparring.schedules.schedule import Schedule
from sparring.simulators.protocol import Round
from sparring.study.reader import load_study, parse_study
from sparring.terminal import Terminal
from tests.command_line import Toy, write_bowl_history
from tests.drivers import driving
from tests.scripted import ScriptedServer

HISTORY = 'history = "history.csv"'
UNIT = {"low": 0, "high": 1}
LIMITED = {"internals": {"wait": {}}, "constraints": ["wait <= 0.5"]}
TRADED = {"objectives": [{"name": "objective"}, {"name": "wait", "goal": "maximize"}]}
STEADY = "[race]\nweights.monotonicity = 1"
BARE = RevisionSettings(outer_runs=1, epochs=0)


class Still(Algorithm):
    def ask(self):
        return {"x": 1, "y": -2}


def opened(toy):
    return driving(load_study(toy.study), listen=Terminal())


def night(toy):
    with opened(toy) as driver:
        driver.replicas()
        return driver.schedule()


def test_a_short_last_phase_still_runs_before_the_confirmation():
    plan = Plan().extend(Schedule.of([("bo-ei", 90), ("ga", 10)], 100), reserve=13)
    assert plan.phases == (("bo-ei", 82), ("ga", 87))
    assert str(plan.remainder(60)) == "bo-ei:30,ga:10"
    plan = plan.cut(phase=0, spent=60).extend(Schedule.of([("pso", 1)], 40), reserve=13)
    assert str(plan.schedule) == "bo-ei:60,pso:40"


@pytest.mark.parametrize(("budget", "pilot"), [(20, 5), (60, 9), (150, 15), (1000, 24)])
def test_a_pilot_grows_with_the_budget_up_to_two_designs_for_each_input(budget, pilot):
    inputs = {f"x{at}": {"low": 0, "high": 1} for at in range(12)}
    study = parse_study({"budget": budget, "objective": {"name": "cost"}, "inputs": inputs})
    with driving(study) as driver:
        assert plan_pilot(driver.real_run()) == Plan.pilot(pilot)


@pytest.mark.slow
def test_bo_ei_races_for_its_variants_unless_the_study_includes_one(tmp_path):
    write_bowl_history(tmp_path, 20)
    race = night(Toy(tmp_path, budget=4, top=HISTORY, tables='[race]\ninclude = ["bo-pi"]'))
    singles = {each.phases[0][0] for each in race.schedules}
    assert singles & {"bo-ei", "bo-ucb", "bo-pi"} == {"bo-ei", "bo-pi"}


@pytest.mark.slow
def test_a_run_that_leaves_its_band_is_planned_again_and_resumes_the_same(tmp_path):
    # The system is not the one in the history, and one run is stopped just after the re-plan.
    body = """trap = pathlib.Path(__file__).with_name("trap")
    if trap.exists() and len(trap.with_name("calls.jsonl").read_text().splitlines()) == 8:
        raise KeyboardInterrupt
    return (x + 3) ** 2 + (y - 3) ** 2 - 200 + noise"""
    answers = []
    for name in ("unbroken", "broken"):
        toy = Toy(tmp_path / name, body, budget=18, top=HISTORY)
        write_bowl_history(toy.folder, 10)
        if name == "broken":
            (toy.folder / "trap").touch()
            with pytest.raises(KeyboardInterrupt), opened(toy) as driver:
                driver.run()
        with opened(toy) as driver:
            answer = driver.run()
            first, second = driver.journal.records(RaceRecord)
        assert (first.replan, second.start, second.budget) == (None, 6, 12)
        assert "better than the" in second.replan
        answers.append((answer.design, answer.estimate, answer.schedule, answer.spent))
    assert answers[0] == answers[1]


def test_nightly_stages_work_only_when_there_are_new_rows(tmp_path, capsys):
    toy = Toy(tmp_path, "raise SystemExit('never called')", budget=8, top=HISTORY)
    write_bowl_history(tmp_path, 10)
    first = night(toy)
    capsys.readouterr()
    assert night(toy) == first
    assert capsys.readouterr().err.count("Nothing new") == 2
    write_bowl_history(tmp_path, 14)
    second = night(toy)
    assert second.id != first.id
    assert second.standing == first.winner
    assert toy.calls() == []


def test_preferences_recover_the_weights_that_gave_them():
    rng = np.random.default_rng(0)
    weights = np.array([0.2, 0.1, 0.0, 0.7])
    first, second = rng.uniform(size=(2, 400, 4))
    wins = (rng.logistic(size=400) < 30 * (first - second) @ weights)[:, None]
    fitted = fit_weights(np.where(wins, first, second), np.where(wins, second, first))
    assert fitted == pytest.approx(weights, abs=0.06)


@pytest.mark.slow
def test_the_study_sets_the_weights_or_the_llm_gives_preferences(tmp_path):
    write_bowl_history(tmp_path, 10)
    race = night(Toy(tmp_path, budget=6, top=HISTORY, tables="[race]\nweights.stability = 2"))
    assert race.weights == {"final": 0, "anytime": 0, "monotonicity": 0, "stability": 1}
    assert all(
        raced.score.mean == pytest.approx(raced.metrics["stability"])
        for raced in race.schedules.values()
    )

    def steadier(request):
        lines = request["messages"][0]["content"].splitlines()
        runs = {line[4]: float(line.split()[-1]) for line in lines if line.startswith("Run ")}
        return json.dumps({"preferred": max(runs, key=runs.get)}) if runs else "no idea"

    with ScriptedServer(steadier) as server:
        tables = f'[race]\nprefer = "llm"\n[llm]\nmodel = "m"\nbase_url = "{server.url}"'
        race = night(Toy(tmp_path, budget=6, top=HISTORY, tables=tables))
    assert race.weights["stability"] > 0.2


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('include = ["llm-solvr"]', r"race\.include.*no algorithm"),
        ('prefer = [["ga", "otl"]]', r"race\.prefer.*needs a chain"),
        ('include = ["bo(radius=7)"]', r"race\.include.*radius=7"),
        ('include = ["ga,pso"]', r"race\.include.*no algorithm"),
        ('prefer = ["ga"]', "pairs of schedules"),
        ('prefer = "llm"', "no model to ask"),
        ("weights = { finale = 1 }", "Did you mean 'final'"),
        ("weights = { final = 0 }", "every weight is 0"),
    ],
)
def test_a_wrong_race_table_is_refused_before_the_pilot(tmp_path, line, cause):
    toy = Toy(tmp_path, tables=f'[simulator]\npython = "model.py:simulate"\n[race]\n{line}')
    with pytest.raises(InputError, match=cause), opened(toy) as driver:
        driver.run()
    assert toy.calls() == []


def test_on_replicas_that_explain_nothing_no_rival_is_raced(tmp_path):
    rows = np.random.default_rng(0).uniform(-5, 5, size=(20, 3))
    np.savetxt(tmp_path / "history.csv", rows, delimiter=",", header="x,y,cost", comments="")
    race = night(Toy(tmp_path, budget=6, top=HISTORY))
    assert "explain little" in race.doubt
    assert [*race.schedules] == [race.winner] == [race.standing]
    assert not race.forecast
    assert "too poor to tell" in race.no_forecast


def test_only_replicas_that_predict_well_let_a_leader_displace_the_default(tmp_path):
    """The score is how seldom a step goes uphill, and the rival never moves."""
    write_bowl_history(tmp_path, 10)
    study = load_study(Toy(tmp_path, budget=6, top=HISTORY, tables=STEADY).study)
    with driving(study.model_copy(update={"algorithms": {"still": Still}})) as driver:
        ensemble, terms = driver.ensemble(driver.replicas()), Terms(6, None, BARE, ["still"])
        good, poor = (
            race_schedules(driver.real_run(), replace(ensemble, r2=r2), terms) for r2 in (0.9, 0.1)
        )
    assert str(good.standing) == "bo:6"
    assert str(good.winner) == str(poor.challenger) == "still:6"
    assert poor.winner == poor.standing


@pytest.mark.parametrize(
    ("keys", "shift", "named"),
    [
        (LIMITED, 0, None),
        (LIMITED, 50, "the excess over wait <= 0.5 is 49.*worse"),
        (TRADED, 50, "of wait is 50.*better"),
    ],
    ids=["as predicted", "a limit", "a second objective"],
)
def test_any_goal_that_leaves_its_band_calls_for_a_new_plan(keys, shift, named):
    history = [{"x": at / 11, "objective": at / 11, "wait": 1 - at / 11} for at in range(12)]
    study = parse_study({"budget": 18, "inputs": {"x": UNIT}, "history": history} | keys)
    with driving(study) as driver:
        terms = Terms(18, Schedule((("random", 18),)), BARE, ["random"])
        race = race_schedules(driver.real_run(), driver.ensemble(driver.replicas()), terms)
        driver.plan_budget(run := driver.real_run(), "random")
    for entry in run.propose(width=6):
        x = entry.design["x"]
        entry.rounds.append(Round({"objective": x, "wait": 1 - x + shift}))
    run.absorb()
    assert re.search(named, departure(run, race)) if named else departure(run, race) is None


@pytest.mark.parametrize("stage", ["new", "finished", "begun"])
def test_a_named_schedule_asks_the_planner_only_before_it_begins(tmp_path, stage):
    toy = Toy(tmp_path, budget=4)
    if stage != "new":  # As in a release, whose algorithm of this name asked no planner.
        with opened(toy) as driver:
            driver.run("bo-outcomes")
    with ScriptedServer(lambda request: "no idea") as server:
        tables = f'{toy.tables}\n[llm]\nmodel = "m"\nbase_url = "{server.url}"'
        with opened(replace(toy, tables=tables, budget=4 + (stage == "begun"))) as driver:
            driver.run("bo-outcomes")
    assert bool(server.requests) == (stage == "new")


@pytest.mark.parametrize(("schedule", "drawn"), [("bo", False), ("bo-graph", True)])
def test_a_plain_study_with_no_planner_guesses_skeletons_only_if_asked(tmp_path, schedule, drawn):
    with opened(Toy(tmp_path)) as driver:
        driver.resume(schedule)
        assert bool(driver.skeletons) == drawn


def test_a_race_goes_on_without_the_weak_and_displaces_a_poor_schedule(tmp_path):
    write_bowl_history(tmp_path, 10)
    with opened(Toy(tmp_path, budget=8, top=HISTORY)) as driver:
        among = ["random", "ga", "pso", "mtl-residual", "bo-ei"]
        terms = Terms(8, Schedule((("mtl-residual", 8),)), BARE, among)
        race = race_schedules(driver.real_run(), driver.ensemble(driver.replicas()), terms)
    assert "bo-ei" in str(race.winner)
    assert not race.heat_only
    assert race.schedules[race.ranked[-1]].dropped
    assert not race.schedules[race.standing].dropped


def test_on_perfect_replicas_a_run_stays_in_its_band_at_both_reviews(tmp_path):
    bands, runs, budget = 6, 256, 12
    write_bowl_history(tmp_path, 10)
    with opened(Toy(tmp_path, budget=budget, top=HISTORY)) as driver:
        ensemble = driver.ensemble(driver.replicas())
        terms = Terms(budget, Schedule((("random", budget),)), BARE, ["random"])
        races = [
            race_schedules(
                RealRun(driver.problem(), driver.evidence(), Plan(), seed), ensemble, terms
            )
            for seed in range(bands)
        ]
        problem, start = (
            raced_problem(driver.problem(), ensemble, driver.journal.entries()),
            driver.real_run().archive,
        )
    fresh = Race(problem, start, ensemble, draw_family(ensemble, runs, 99), np.arange(runs), 99)
    reviews = [budget // 3 - 1, 2 * budget // 3 - 1]
    stayed = []
    for race in races:
        best = fresh.trace(race.winner).observed[:, 0].numpy()
        inside = (race.band.low <= best) & (best <= race.band.high)
        stayed.append(inside[:, reviews].all(axis=1).mean())
    # A band has a coverage of its own. It is held to what a band from 79 runs would give.
    error = np.sqrt(0.95 * 0.05 * (1 / (81 * bands) + 1 / runs))
    assert 0.95 - 3 * error < np.mean(stayed) < 1
