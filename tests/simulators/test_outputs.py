import math
from decimal import Decimal

import numpy as np
import pytest
import torch

from sparring.simulators.outputs import MAX_ERROR, checked, failed
from sparring.simulators.states import numbers
from sparring.study.limits import MAX_OUTPUT
from tests.simulators.studies import study_of

PLAIN = study_of(internals=["part"])
CHAIN = study_of(step="model.py:step")


@pytest.mark.parametrize(
    "two",
    [2, Decimal(2), np.float32(2), np.int64(2), np.array([2]), torch.tensor(2.0).requires_grad_()],
)
def test_any_kind_of_number_becomes_a_float(two):
    for output in (two, {"cost": two}):
        state = checked(output, {}, PLAIN).state
        assert state == {"cost": 2}
        assert type(state["cost"]) is float


@pytest.mark.parametrize(
    ("output", "reason"),
    [
        (math.nan, "'cost' is nan"),
        (torch.tensor(-math.inf), "'cost' is -inf"),
        (10**400, "'cost' is inf"),
        (None, "'cost' is None"),
        ("3.5", "'cost' is '3.5'"),
        (1j, "must be a number"),
        (np.ones(2), "must be a number"),
        ({"Cost": 1}, "no 'cost'; its keys are ['Cost']"),
        ({"cost": 1, "part": "high"}, "the internal 'part' is 'high'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_anything_else_is_a_failure_that_says_why(output, reason):
    outcome = checked(output, {}, PLAIN)
    assert outcome.state is None
    assert reason in outcome.error


def test_only_the_names_of_the_study_are_kept():
    output = {"cost": 1, "part": np.float64(2), "log": object()}
    assert checked(output, {}, PLAIN).state == {"cost": 1, "part": 2}


@pytest.mark.parametrize("nothing", [None, math.nan, math.inf])
def test_an_internal_without_a_value_does_not_waste_the_evaluation(nothing):
    assert checked({"cost": 1, "part": nothing}, {}, PLAIN).state == {"cost": 1}


def test_a_state_is_what_json_gives_back():
    output = {"cost": np.float32(0.5), "pair": (1, torch.ones(2)), "by": {np.int64(3): np.True_}}
    expected = {"cost": 0.5, "pair": [1, [1.0, 1.0]], "by": {"3": True}}
    assert repr(checked(output, {}, CHAIN).state) == repr(expected)


@pytest.mark.parametrize(
    ("output", "reason"),
    [
        (1.0, "must return the next state"),
        ({"cost": math.nan}, "'cost' is nan"),
        ({"cost": np.ones(1)}, "must be a number"),
        ({"cost": 1, "seen": {1}}, "cannot be written as JSON"),
        ({"cost": 1, "stock": [math.inf]}, "cannot be written as JSON"),
        ({"cost": 1, "log": "x" * MAX_OUTPUT}, "the limit is 1,000,000"),
    ],
)
def test_a_state_that_cannot_be_journalled_is_a_failure(output, reason):
    assert reason in checked(output, {}, CHAIN).error


def test_a_state_that_holds_itself_is_a_failure():
    state = {"cost": 1}
    state["previous"] = state
    assert "cannot be written as JSON" in checked(state, {}, CHAIN).error


def test_a_message_keeps_both_ends_and_can_be_stored():
    error = failed("first " + "x" * 10**6 + " \udcff last").error
    assert len(error.encode()) < MAX_ERROR + 20
    assert error.startswith("first")
    assert error.endswith("last")


def test_numbers_are_flattened_to_dotted_names():
    state = {"shop": {"price": 2, "open": True, "name": "a"}, "stock": [3.5, None], "rng": 2**100}
    assert numbers(state) == {"shop.price": 2, "shop.open": 1, "stock.0": 3.5}
