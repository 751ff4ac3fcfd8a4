import sys

import pytest

from sparring.errors import InputError, Interrupted
from sparring.simulators.loading import load_cost, open_simulator
from tests.simulators.studies import play, study_of, write

WALK = """
    def step(state, design, seed):
        state = state or {"seen": {}, "cost": 0}
        state["seen"][len(state["seen"])] = seed
        state["cost"] += design.pop("x")
        if seed == 13:
            raise ValueError("unlucky")
        return state

    def cost(design, state):
        return design["x"] / state.pop("cost")
"""


def opened(folder, source, file="model.py"):
    write(folder / file, source)
    return open_simulator(study_of(folder, python=f"{file}:simulate"), None)


@pytest.mark.parametrize("name", ["random", "queue", "pipeline", "numpy", "my model.v2", "in/sub"])
def test_the_file_may_have_any_name(tmp_path, name):
    source = """
        import queue, random, numpy
        def simulate(design, seed):
            return queue.Queue(3).maxsize + random.Random(seed).randint(1, 1) + numpy.ones(2).sum()
    """
    assert play(opened(tmp_path, source, f"{name}.py"))[0].state == {"cost": 6}


def test_two_studies_keep_their_own_files(tmp_path):
    source = """
        import helper
        from parts.deep import TENS
        from .queue import HUNDREDS
        def simulate(design, seed):
            return helper.ONES + TENS + HUNDREDS
    """
    simulators = []
    for n in (1, 2):
        write(tmp_path / f"{n}/helper.py", f"ONES = {n}")
        write(tmp_path / f"{n}/parts/deep.py", f"TENS = {n}0")
        write(tmp_path / f"{n}/queue.py", f"HUNDREDS = {n}00")
        simulators.append(opened(tmp_path / str(n), source))
    assert [play(simulator)[0].state["cost"] for simulator in simulators] == [111, 222]
    with pytest.raises(InputError, match="No module named 'helper'"):
        opened(tmp_path / "3", source)


def test_dataclasses_pydantic_and_late_imports_work(tmp_path):
    write(tmp_path / "late.py", "EXTRA = 5")
    source = """
        from __future__ import annotations
        import dataclasses, pickle, pydantic

        @dataclasses.dataclass
        class Shelf:
            size: float

        class Shop(pydantic.BaseModel):
            shelf: Shelf

        def simulate(design, seed):
            import late
            shop = pickle.loads(pickle.dumps(Shop(shelf={"size": design["x"]})))
            return shop.shelf.size + late.EXTRA

        if __name__ == "__main__":
            raise SystemExit
    """
    assert play(opened(tmp_path, source), x=2)[0].state == {"cost": 7}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def simulat(design, seed): ...", "Did you mean 'simulat'"),
        ("", r"Define simulate\(design, seed\)"),
        ("simulate = 3", "its type is int"),
        ("def simulate(design): ...", r"takes \(design\), but it must take \(design, seed\)"),
        ("def simulate(seed, design): ...", r"must take \(design, seed\)"),
        ("def simulate(state, design, seed): ...", "Did you mean `step =`"),
        ("\nimport nowhere", r'(?s)model.py", line 1.*No module named .nowhere'),
        ("def simulate(:", r'(?s)model.py", line 1.*SyntaxError'),
        ("raise SystemExit(3)", "SystemExit: 3"),
    ],
)
def test_a_wrong_file_is_refused_with_a_remedy(tmp_path, source, message):
    with pytest.raises(InputError, match=message) as refusal:
        opened(tmp_path, source)
    assert "simulator.python" in str(refusal.value)
    assert "sparring/simulators" not in str(refusal.value)


def test_a_missing_file_is_refused_with_its_nearest_neighbour(tmp_path):
    write(tmp_path / "model.py", "")
    with pytest.raises(InputError, match=r"Did you mean 'model\.py'"):
        open_simulator(study_of(tmp_path, python="modle.py:simulate"), None)


def test_a_study_without_a_simulator_needs_a_function():
    with pytest.raises(InputError, match="no simulator"):
        open_simulator(study_of(), None)
    with pytest.raises(InputError, match=r"must take \(design, seed\)"):
        open_simulator(study_of(), None, lambda design: 0)
    simulator = open_simulator(study_of(), None, lambda d, s, scale=2: scale * d["x"] + s)
    assert [r.state["cost"] for r in play(simulator, 3, [1, 2])] == [7, 8]


def test_a_failure_shows_the_users_own_traceback(tmp_path):
    simulator = opened(tmp_path, "def simulate(design, seed):\n    return design['y']")
    error = play(simulator)[0].error
    assert error.count('File "') == 1
    assert 'model.py", line 2, in simulate' in error
    assert error.endswith("KeyError: 'y'")


def test_exiting_is_a_failure():
    simulator = open_simulator(study_of(), None, lambda design, seed: sys.exit("no licence"))
    assert "no licence" in play(simulator)[0].error


@pytest.mark.parametrize("stop", [KeyboardInterrupt, Interrupted])
def test_an_interruption_is_not_a_failure(stop):
    def simulate(design, seed):
        raise stop

    with pytest.raises(stop):
        play(open_simulator(study_of(), None, simulate))


@pytest.fixture
def walk(tmp_path):
    write(tmp_path / "model.py", WALK)
    return study_of(tmp_path, step="model.py:step", cost="model.py:cost")


def test_a_chain_goes_on_from_the_state_before_a_failure(walk):
    first, second, third = play(open_simulator(walk, None), 2, [7, 13, 9])
    assert first.state == {"seen": {"0": 7}, "cost": 2}
    assert "unlucky" in second.error
    assert third.state == {"seen": {"0": 7, "1": 9}, "cost": 4}


def test_a_resumed_chain_equals_an_unbroken_one(walk):
    unbroken = play(open_simulator(walk, None), 2, [1, 2, 3, 4])
    assert play(open_simulator(walk, None), 2, [3, 4], unbroken[1].state) == unbroken[2:]


def test_a_round_is_yielded_before_the_next_is_paid_for():
    calls = []
    simulator = open_simulator(study_of(), None, lambda design, seed: calls.append(seed) or 0)
    next(simulator.advance(None, {"x": 1}, [5, 6], ["a", "b"]))
    assert calls == [5]


def test_the_cost_is_optional_and_gets_copies(walk):
    assert load_cost(study_of(step="model.py:step")) is None
    cost, state = load_cost(walk), {"cost": 4}
    assert cost({"x": 2}, state) == cost({"x": 2}, state) == 0.5
    with pytest.raises(InputError, match=r"(?s)simulator\.cost.*ZeroDivisionError"):
        cost({"x": 2}, {"cost": 0})


def test_a_society_is_a_step_and_nothing_else(tmp_path):
    source = """
        from pydantic import BaseModel
        from sparring.agents import Agent, Society

        class Bid(BaseModel):
            price: float

        def settle(state, design, rng):
            state["cost"] = state["buyer"]["price"] * design["x"]

        buyer = Agent("buyer", role="You buy.", action=Bid, rule=lambda view, rng: Bid(price=3))
        market = Society(order=[buyer, settle])
    """
    write(tmp_path / "model.py", source)
    simulator = open_simulator(study_of(tmp_path, step="model.py:market"), None)
    assert play(simulator, x=2)[0].state["cost"] == 6
    with pytest.raises(InputError, match="Write `step =`"):
        open_simulator(study_of(tmp_path, python="model.py:market"), None)
