"""Rows of history that measured only one of two objectives. The front is a = x, b = 1 − x."""

import pytest

from sparring import optimize
from sparring.study.history import read_history
from sparring.study.reader import parse_study
from tests.drivers import driving

X = {"x": {"low": 0, "high": 1}}
both_orders = pytest.mark.parametrize("order", ["ab", "ba"])


def line(design, seed):
    return {"a": design["x"], "b": 1 - design["x"]}


def study_with(history, order):
    objectives = [{"name": name} for name in order]
    return parse_study({"budget": 40, "inputs": X, "objectives": objectives, "history": history})


def halves(size=24):
    """Only `a` was measured below 0.5, and only `b` above."""
    return [
        {"x": x, "a": x, "b": None} if x < 0.5 else {"x": x, "a": None, "b": 1 - x}
        for x in ((at + 0.5) / size for at in range(size))
    ]


@both_orders
def test_not_measured_is_no_failure_and_a_failure_stays_one(tmp_path, order):
    lines = ["0.1,1,2,ok", "0.2,,2,ok", "0.3,1,NaN,ok", "0.4,,,ok", "0.5,1,2,FAILED"]
    lines += ["0.6,error,2,ok", "0.7,1,inf,ok"]
    (path := tmp_path / "runs.csv").write_text("\n".join(["x,a,b,status", *lines]))
    with driving(study := study_with(path, order)) as driver:
        run = driver.real_run()
    assert run.archive.failed(run.problem.goals)[0].nan_to_num(-1).tolist() == [
        0,
        -1,
        -1,
        1,
        1,
        1,
        1,
    ]
    notes = "\n".join(read_history(study)[1])
    assert "row 3: kept for its other results, with 'a' taken as not measured" in notes
    assert "8: taken as failed, with no value of 'b'" in notes


@both_orders
def test_a_file_with_one_objectives_column_is_read_and_a_pilot_measures_the_other(order):
    study = study_with([{"x": at / 10, "b": 1 - at / 10} for at in range(10)], order)
    rows, [note] = read_history(study)
    assert len(rows) == 10
    assert "no column is named 'a'" in note
    with driving(study) as driver:
        assert driver.plan_pilot(driver.real_run())


@both_orders
def test_replicas_learn_each_objective_from_the_rows_that_have_it(order):
    with driving(study_with(halves(), order)) as driver:
        ensemble = driver.ensemble(record := driver.replicas())
    [other] = ensemble.model.outcomes
    assert min(record.r2, other.r2) > 0.9
    assert record.noise < 0.05


@both_orders
def test_the_front_reaches_both_ends(order):
    objectives = [{"name": name} for name in order]
    done = optimize(line, X, budget=10, objectives=objectives, history=halves(), schedule="bo")
    reached = [point["design"]["x"] for point in done.front]
    assert min(reached) < 0.1 < 0.9 < max(reached)


@both_orders
def test_a_design_that_lacks_an_objective_is_run_again(order):
    objectives, history = [{"name": name} for name in order], [{"x": x, "a": x} for x in range(3)]
    done = optimize(
        line, {"x": range(6)}, budget=12, objectives=objectives, history=history, schedule="random"
    )
    assert {*done.evaluations["x"][:6]} == {*range(6)}
