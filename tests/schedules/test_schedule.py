import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparring.algorithms.protocol import Problem
from sparring.errors import InputError
from sparring.schedules.schedule import Schedule, default_schedule
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space

PROBLEM = Problem(Space(parse_study({"budget": 9, "inputs": {"x": {"low": 0, "high": 1}}})))


@pytest.mark.parametrize(
    ("text", "budget", "expected"),
    [
        ("ga", 60, "ga:60"),
        ("bo-ei:50,ga:50", 60, "bo-ei:30,ga:30"),
        (" BO-EI : 0.75 , ga:0.25", 60, "bo-ei:45,ga:15"),
        ("ga,ga,pso", 9, "ga:6,pso:3"),
        ("ga:1,pso:999", 10, "pso:10"),
    ],
)
def test_numbers_are_shares_of_the_budget(text, budget, expected):
    assert str(Schedule.parse(text, budget, PROBLEM)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no algorithm is called"),
        ("ga:0", "not a share"),
        ("ga:nan", "not a share"),
        ("ga:many", "not a share"),
        ("ga:50,pso", "every algorithm a share"),
        ("otl", "needs a chain"),
    ],
)
def test_a_wrong_schedule_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        Schedule.parse(text, 10, PROBLEM)


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.lists(st.tuples(st.sampled_from(["ga", "pso"]), st.floats(1e-3, 1e3)), min_size=1),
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
