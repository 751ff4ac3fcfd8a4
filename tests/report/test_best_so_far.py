"""Every view of a run names the same best design, and it meets the limits."""

import pytest

from sparring.journal.entries import Entry, trajectory
from sparring.pipeline.events import Progress
from sparring.simulators.protocol import Round
from sparring.tracking.tracked import CURVE, runs
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver
from tests.journals import Written, read, toy_study

LIMITED = {"inputs": {"x": {"low": 0, "high": 10}}, "internals": {"wait": {}}}


def told(folder, results, constraints=("wait <= 5",), **keys):
    """A run in progress, from each evaluation's x, cost and wait."""
    run = Written(folder, toy_study(constraints=constraints, **LIMITED, **keys)).plan(40)
    for at, (x, cost, wait) in enumerate(results):
        run.journal.add_entries(
            [entry := Entry(at, at, 0, "ga", "search", True, 1, None, at, {"x": x})]
        )
        run.journal.add_round(
            entry, Round({"cost": cost} | ({} if wait is None else {"wait": wait}))
        )
    return run


def test_the_page_and_mlflow_show_the_best_feasible_design(tmp_path):
    run = told(tmp_path, [(1.0, 10, 9), (8.0, 80, 2), (6.0, 60, 4), (2.0, 20, 8), (3.0, 30, None)])
    said = read(run)
    assert "Its best feasible cost so far is 60" in said["answer"]
    assert "x 6 0 to 10" in said["answer"]
    assert "best feasible seen" in said["progress"]
    assert runs(run.study, run.journal)[-1].metrics[CURVE] == {2: 80, 3: 60, 4: 60, 5: 60}


def test_the_page_says_so_if_no_design_is_feasible(tmp_path):
    said = read(told(tmp_path, [(1.0, 10, 9), (2.0, 20, 8)]))["answer"]
    assert "no feasible design so far: none meets wait <= 5" in said
    assert "So far" not in said


@pytest.mark.parametrize(
    ("keys", "results", "curve"),
    [
        ({}, [(8.0, 80, 2), (4.0, 40, 4), (4.0, 41, 8), (4.0, 42, 0)], [80, 40, 80, 40]),
        ({"constraints": ["x >= 2"]}, [(1.0, 10, 0), (3.0, 30, 0)], [None, 30]),
        ({"constraints": ["cost + 10 * wait >= 50"]}, [(1.0, 10, 3), (2.0, 20, 3)], [None, 20]),
        (
            {"objective": {"name": "cost", "goal": "maximize"}},
            [(1.0, 10, 5), (2.0, 20, 6), (3.0, 15, 1)],
            [10, 10, 15],
        ),
    ],
)
def test_a_design_is_judged_by_every_constraint_and_all_its_runs(tmp_path, keys, results, curve):
    run = told(tmp_path, results, **keys)
    assert [point.best for point in trajectory(run.journal.entries(), run.study)] == curve


def test_the_progress_line_and_the_historys_best_are_feasible(tmp_path):
    (tmp_path / "past.csv").write_text("x,cost,wait\n1,10,9\n9,90,1\n7,70,3\n")
    start = [{"x": 2}, {"x": 6}, {"x": 3}]
    keys = {"constraints": ["wait <= 5"], "history": str(tmp_path / "past.csv"), "start": start}
    events = []

    def simulate(design, seed):
        return {"cost": 10 * design["x"], "wait": 10 - design["x"]}

    job = Job(toy_study(budget=8, **LIMITED, **keys), simulator=simulate, listen=events.append)
    with open_driver(job) as driver:
        assert driver.run("random").history_best == 70
    lines = [each.status for each in events if isinstance(each, Progress) and each.status]
    assert lines[1].endswith("No feasible design yet. Now at x=2")
    assert lines[3].endswith("Best so far: 60 at x=6")
