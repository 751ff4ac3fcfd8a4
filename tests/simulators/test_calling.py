"""What a user's function is given, what it may return, and what is refused before any call."""

import os
import sys
import threading
from collections import namedtuple
from dataclasses import make_dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pydantic
import pytest

import sparring
from sparring.simulators.loading import open_simulator
from tests.command_line import Toy, write_bowl_history
from tests.simulators.studies import play, study_of

CHAIN = study_of(step="model.py:step")


def estimate(function, **more):
    return sparring.optimize(function, {"x": (0, 1)}, budget=1, schedule="random", **more).estimate


@pytest.mark.parametrize(
    "function",
    [
        lambda design, days=30, seed=None: seed + days - 30,
        lambda design, *, seed: seed,
        lambda design, days=30, *, seed=0: seed + days - 30,
        lambda design, *rest, seed=0: seed + len(rest),
        partial(lambda design, days, seed: seed + days, days=0),
        lambda design, seed=0, /: seed,
        lambda design, random_state=None: random_state,
        lambda design, *, rng_seed=0: rng_seed,
        lambda design, randomSeed=0: randomSeed,
        lambda design, rng=None: rng,
        lambda *arguments: arguments[1],
    ],
)
def test_the_seed_reaches_its_parameter(function):
    assert estimate(function) == estimate(lambda design, s: s)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda design, days=30: 0, "replace the default of `days`"),
        (lambda design, n_seeds=5: 0, "replace the default of `n_seeds`"),
        (lambda design, seed_rate=0.1: 0, "replace the default of `seed_rate`"),
        (lambda design, days, seed=None: 0, "Any other parameter needs a default"),
        (lambda design, seed: (yield 0), "is a generator"),
    ],
)
def test_a_function_with_no_place_for_the_seed_is_refused(function, message):
    with pytest.raises(sparring.InputError, match=message):
        estimate(function)


def test_a_step_gets_its_seed_likewise():
    simulator = open_simulator(CHAIN, None, lambda state, design, dt=2, seed=0: {"cost": seed * dt})
    assert play(simulator, seeds=[7])[0].state == {"cost": 14}
    with pytest.raises(sparring.InputError, match="replace the default of `dt`"):
        open_simulator(CHAIN, None, lambda state, design, dt=2: {})


VALUES = {"label": "a", "objective": 3.5}


@pytest.mark.parametrize(
    "output",
    [
        pd.Series(VALUES),
        pd.DataFrame([VALUES], index=[7]),
        namedtuple("Outcome", VALUES)(**VALUES),
        make_dataclass("Outcome", VALUES, slots=True)(**VALUES),
        pydantic.create_model("Outcome", label=str, objective=float)(**VALUES),
        SimpleNamespace(**VALUES),
        pd.DataFrame([VALUES]).to_records(index=False)[0],
        pd.Series([3.5]),
        np.array([3.5]),
    ],
    ids=lambda output: type(output).__name__,
)
def test_a_row_or_a_record_is_read_as_a_dict(output):
    assert estimate(lambda design, seed: output) == 3.5


def test_several_rows_are_not_taken_for_one():
    with pytest.raises(sparring.InputError, match="must be a number"):
        estimate(lambda design, seed: pd.DataFrame([VALUES, VALUES]))


def test_a_step_may_return_a_row():
    row = pd.DataFrame([{"cost": 1.5, "stock": 2}])
    [played] = play(open_simulator(CHAIN, None, lambda state, design, seed: row))
    assert repr(played.state) == repr({"cost": 1.5, "stock": 2})


def test_what_workers_cannot_be_sent_is_refused_before_the_pilot(capsys):
    lock = threading.Lock()
    with pytest.raises(sparring.InputError, match="cannot be sent to worker"):
        sparring.optimize(lambda d, seed: lock.locked(), {"x": (0, 1)}, budget=40, workers=2)
    assert "pilot" not in capsys.readouterr().err


def test_windows_refuses_commands_and_workers_before_anything_is_spent(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "killpg")
    command = f'[simulator]\ncommand = ["{sys.executable}", "-c", "print(1)"]'
    with pytest.raises(sparring.InputError, match="command cannot be run on Windows"):
        sparring.run(Toy(tmp_path / "command", tables=command).study)
    toy = Toy(tmp_path / "function", top='history = "history.csv"')
    write_bowl_history(toy.folder, 20)
    with pytest.raises(sparring.InputError, match="processes cannot be run on Windows"):
        sparring.run(toy.study, workers=2)
    assert not toy.calls()
    assert not (toy.out / "replicas").exists()
    assert estimate(lambda design, seed: 2) == 2
