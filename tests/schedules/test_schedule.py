import html
import sqlite3
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sparring
from sparring.algorithms.protocol import Problem
from sparring.errors import InputError
from sparring.schedules.schedule import Schedule, default_schedule
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space
from tests.command_line import Toy, write_bowl_history

WIDE = "bo(acquisition=ucb, radius=1)"
FORMULA = 'bo(acquisition="min(mean, best) - (1 - progress) * sd")'
SMALL = {"budget": 10, "inputs": {"x": {"low": 0, "high": 1}}}
PROBLEM = Problem(Space(parse_study({"budget": 9, "inputs": {"x": {"low": 0, "high": 1}}})))


@pytest.mark.parametrize(
    ("text", "budget", "expected"),
    [
        ("ga", 60, "ga:60"),
        ("bo-ei:50,ga:50", 60, "bo-ei:30,ga:30"),
        (" BO-EI : 0.75 , ga:0.25", 60, "bo-ei:45,ga:15"),
        ("ga,ga,pso", 9, "ga:6,pso:3"),
        ("ga:1,pso:999", 10, "pso:10"),
        ("BO( Radius=1.0,acquisition=UCB ):6,bo-trust:4", 10, f"{WIDE}:6,bo-trust:4"),
        (f"{WIDE},bo(radius=1, acquisition='ucb'),bo()", 9, f"{WIDE}:6,bo:3"),
        ("bo(acquisition='min(mean,  best) - (1 - progress) * sd'),ga", 8, f"{FORMULA}:4,ga:4"),
        ('bo(acquisition="mean")', 8, 'bo(acquisition="mean"):8'),
    ],
)
def test_numbers_are_shares_of_the_budget(text, budget, expected):
    schedule = Schedule.parse(text, budget, PROBLEM)
    assert str(schedule) == expected
    assert Schedule.read(expected) == Schedule.parse(expected, budget, PROBLEM) == schedule


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no algorithm is called"),
        ("ga:0", "not a share"),
        ("ga:nan", "not a share"),
        ("ga:many", "not a share"),
        ("ga:50,pso", "every algorithm a share"),
        ("otl", "needs a chain"),
        ("ga(radius=1)", "ga has no settings"),
        ("bo(radios=1)", "no setting 'radios'. Did you mean 'radius'"),
        ("bo(radius=2)", "radius=2: .*less than or equal to 1"),
        ("bo(radius=wide)", "radius=wide: .*number"),
        ("bo(radius=1, radius=1)", "radius is set twice"),
        ("bo(radius=1", "must end with a bracket"),
        ("bo(radius=1, acquisition=ei:50,ga:50", "must end with a bracket"),
        ("bo(radius)", "write settings as in"),
        ("bo(acquisition=best)", "no acquisition 'best'.*formula in quotes"),
        ("bo(acquisition=mean - sd)", 'as in .*"mean - 2'),
        ('bo(acquisition="mean - 2 * std")', "'std'.*'sd'"),
        ('bo(acquisition="mean - sd)', 'as in .*"mean - 2'),
        ("""bo(acquisition="__import__('os')")""", "acquisition=.*__import__"),
    ],
)
def test_a_wrong_schedule_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        Schedule.parse(text, 10, PROBLEM)


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.lists(
        st.tuples(st.sampled_from(["ga", "pso", WIDE, FORMULA]), st.floats(1e-3, 1e3)), min_size=1
    ),
    st.integers(1, 10**6),
)
def test_a_schedule_spends_its_budget_exactly_and_reads_back(shares, budget):
    schedule = Schedule.of(shares, budget)
    assert schedule.budget == budget
    assert Schedule.parse(str(schedule), budget, PROBLEM) == schedule


@pytest.mark.parametrize(
    ("integer", "budget", "regular", "expected"),
    [
        (False, 300, False, "otl-lookahead"),
        (False, 700, False, "otl-lookahead"),
        (False, 5000, False, "bo"),
        (False, 5000, True, "otl-lookahead"),
        (True, 5000, True, "bo"),
    ],
)
def test_a_chain_follows_slopes_when_it_must_or_can_trust_them(integer, budget, regular, expected):
    study = parse_study({"budget": 9, "inputs": {"x": {"low": 0, "high": 9, "integer": integer}}})
    chain = Problem(Space(study), chain=True, rounds=100)
    assert str(default_schedule(chain, budget, regular=regular)) == f"{expected}:{budget}"


def test_a_formula_steers_the_search():
    def tried(formula):
        schedule = f'bo(acquisition="{formula}", radius=1, greedy=0)'
        done = sparring.optimize(lambda d, seed: d["x"], **SMALL, schedule=schedule)
        return done.evaluations["x"][4:6].median()

    assert tried("mean") < 0.5 < 0.9 < tried("-mean")


@pytest.mark.slow
def test_settings_go_through_every_command_and_view(tmp_path, cli, monkeypatch):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    tables = '[simulator]\npython = "model.py:simulate"\n[race]\ninclude = ["bo( radius=1.0)"]'
    toy = Toy(tmp_path, budget=4, top='history = "history.csv"', tables=tables)
    write_bowl_history(tmp_path, 10)
    cli("replicas", toy.study)
    cli("schedule", toy.study)
    answer = cli("run", toy.study, "--schedule", FORMULA)
    assert answer["schedule"] == f"{FORMULA}:4"
    assert cli("run", toy.study, "--schedule", answer["schedule"]) == answer
    assert cli("run", toy.study, "--budget", 6)["schedule"] == f"{FORMULA}:6"
    assert len(toy.calls()) == 6

    for on in ("replicas", "simulator"):
        rows = sparring.compare(toy.study, [FORMULA, WIDE], seeds=1, on=on, out=toy.out)
        assert rows["schedule"].tolist() == [f"{FORMULA}:4", f"{WIDE}:4"]
    assert len(toy.calls()) == 6 + 2 * 4
    with closing(sqlite3.connect(toy.out / "mlflow.db")) as store:
        names = {name for (name,) in store.execute("SELECT name FROM runs")}
    assert names >= {"race 1: bo(radius=1):4", f"compare 2: {FORMULA}:4"}
    assert FORMULA in html.unescape((toy.out / "report.html").read_text())


def test_by_hand_a_schedule_keeps_its_settings(tmp_path, cli, untracked):
    toy, schedule = (
        Toy(tmp_path, budget=10, tables=""),
        'bo(acquisition="-mean", radius=1, greedy=0)',
    )
    for number in range(7):
        trial = cli("ask", toy.study, *["--schedule", schedule] * (number == 0))
        cli("tell", toy.study, trial["id"], 5 + trial["design"]["x"])
    assert trial["design"]["x"] > 4.5
