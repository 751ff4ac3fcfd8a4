from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparring.errors import InputError
from sparring.study.reader import parse_study
from sparring.study.space.constraints import Constraint, constraints_of

RANGES = ["a", "b", "a b", "cost [€]", "=SUM(A1)", "<b>", "lead-time", "2nd"]
INPUTS = {name: {"low": 0, "high": 10} for name in RANGES} | {
    "m": {"low": 0, "high": 10, "integer": True},
    "n": {"low": 0, "high": 10, "integer": True},
    "four": {"low": 4, "high": 4},
    "mode": {"choices": [1, 2]},
}


def parsed(*texts):
    return constraints_of(parse_study({"budget": 1, "inputs": INPUTS, "constraints": texts}))


@pytest.mark.parametrize(
    ("text", "coefficients", "bound"),
    [
        ("a+b<=12", {"a": 1, "b": 1}, 12),
        ("2*a - 1 >= b*0.5", {"a": -2, "b": Fraction(1, 2)}, -1),
        ("-(a - 3*(b + 1))/4 <= 1e1", {"a": Fraction(-1, 4), "b": Fraction(3, 4)}, Fraction(37, 4)),
        ("a b + a <= .1", {"a b": 1, "a": 1}, Fraction(1, 10)),
        ("cost [€] + =SUM(A1) <= <b>", {"cost [€]": 1, "=SUM(A1)": 1, "<b>": -1}, 0),
        ("lead-time-2nd <= 2", {"lead-time": 1, "2nd": -1}, 2),
        ("four*a + four <= 8", {"a": 4}, 4),
        ("2×a − b ≤ 3", {"a": 2, "b": -1}, 3),
        ("a - a <= 1", {}, 1),
    ],
)
def test_linear_forms(text, coefficients, bound):
    assert parsed(text) == [Constraint(coefficients, bound, equality=False)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * b <= 1", "not linear"),
        ("1 / a <= 1", "not linear"),
        ("a ** 2 <= 1", "missing before '\\*'"),
        ("a / (four - 4) <= 1", "division by zero"),
        ("a < 1", "<=, >= or =="),
        ("a = 1", "<=, >= or =="),
        ("a + b", "<=, >= or =="),
        ("0 <= a <= 1", "more than one comparison"),
        ("2a <= 1", "no sign between"),
        ("(a + b <= 1", "left open"),
        ("a) <= 1", "never opened"),
        ("a <= 1,000", "',' has no meaning"),
        ("", "missing at the end"),
        ("fuor <= 1", "Did you mean 'four'"),
        ("mode <= 1", "is a choice"),
        ("print('hello') <= 1", "'print' is not an input"),
        ("a <= 1e999", "Rescale"),
        ("(" * 500 + "a" + ")" * 500 + " <= 1", "nested"),
        ("a + " * 9000 + "a <= 1", "Shorten"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parsed(text)


@pytest.mark.parametrize(
    "texts",
    [
        ["a + b >= 21"],
        ["a + b >= 20.0000001"],
        ["four <= 3"],
        ["four == 5"],
        ["2*m + 4*n == 7"],
        ["3*m + 5*n == 7"],
        ["a <= 3", "b <= 9", "a >= b + 4"],
        ["m + a/100 >= 2.2", "m <= 2.9"],
    ],
)
def test_the_first_unsatisfiable_constraint_is_named(texts):
    with pytest.raises(InputError, match="no design that satisfies") as refusal:
        parsed(*texts, "<b> <= 5")
    assert repr(texts[-1]) in str(refusal.value)


@pytest.mark.parametrize("text", ["a + b >= 20", "0.1*m + 0.2*n == 0.3", "four == 4", "a <= 0"])
def test_constraints_that_are_only_just_satisfiable(text):
    assert len(parsed(text)) == 1


PIECES = ["a", "m", "four", "0", "2.5", "1e99", " ", "<=", "==", *"+-*/().e'"]


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_any_text_is_parsed_or_refused(text):
    try:
        assert len(parsed(f"{text} <= 5")) == 1
    except InputError as refusal:
        assert "constraints" in str(refusal)  # noqa: PT017


def test_the_solver_prints_nothing(capfd):
    """With these numbers, HiGHS writes a debugging line to standard output."""
    inputs = {
        "a": {"low": 42, "high": 4579429348},
        "b": {"low": -29, "high": -23, "integer": True},
        "c": {"low": -11, "high": -1, "integer": True},
        "d": {"low": 32, "high": 1058480599, "integer": True},
        "e": {"low": 37, "high": 4922175535, "integer": True},
    }
    texts = ["a + c - 3*d + e <= 4069678752", "a + b + c - 3*d == -717050481"]
    parse_study({"budget": 1, "inputs": inputs, "constraints": texts})
    assert capfd.readouterr() == ("", "")
