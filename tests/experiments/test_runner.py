"""What is run again, and what is kept."""

import os
from functools import partial

import pytest

from experiments.harness import series, sources
from experiments.harness.runner import bring_up_to_date, run_series
from experiments.harness.series import Run, Series

KEYS = [f"{number:02}" for number in range(30)]


@pytest.fixture(autouse=True)
def results(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "RESULTS", tmp_path)


def update(code, value=1, keys=KEYS, changed=(), stop_after=None, failing=(), **options):
    """The keys that were run, and the rows afterwards."""
    runs = [Run(key, dict, "new" if key in changed else "old") for key in keys]
    trusting = options.pop("trusting", True)
    own, made = Series("s", runs.copy, **(options or {"module": "m"})), []

    def execute(chosen):
        for run in chosen:
            if len(made) == stop_after:
                raise KeyboardInterrupt
            made.append(run.key)
            yield run, None if run.key in failing else {"value": value, "seconds": len(made)}

    assert bring_up_to_date(own, code, execute, trusting=trusting) == (not {*failing} & {*made})
    return made, own.rows()


def test_a_stopped_pass_resumes_and_a_finished_one_runs_nothing():
    with pytest.raises(KeyboardInterrupt):
        update("a", stop_after=12)
    assert update("a")[0] == KEYS[12:]
    assert update("a")[0] == []


def test_a_failed_run_is_tried_again():
    assert "07" not in update("a", failing=["07"])[1]
    assert update("a")[0] == ["07"]


def test_new_code_that_repeats_a_sample_keeps_the_rest():
    update("a")
    made, rows = update("b")
    assert len(made) == 3
    assert [row["code"] for row in rows.values()] == 30 * ["b"]


@pytest.mark.parametrize("options", [{"trusting": False}, {"module": "m", "timed": True}])
def test_nothing_stale_is_kept_without_trust_or_for_a_timing(options):
    update("a")
    assert sorted(update("b", **options)[0]) == KEYS


def test_new_code_with_other_results_keeps_none_even_if_the_pass_is_stopped():
    update("a")
    with pytest.raises(KeyboardInterrupt):
        update("b", value=2, stop_after=1)
    made, rows = update("b", value=2)
    assert len(made) == 29
    assert [row["value"] for row in rows.values()] == 30 * [2]


def test_a_sample_that_fails_vouches_for_nothing():
    update("a")
    assert {row["code"] for row in update("b", failing=KEYS)[1].values()} == {"a"}


def test_a_peer_runs_again_only_where_the_problem_has_changed():
    update("ax 1", peer="ax")
    made, rows = update("ax 2", value=2, keys=KEYS[:20], changed=["04"], peer="ax")
    assert made == ["04"]
    assert [*rows] == KEYS[:20]


def test_code_changes_with_a_constant_and_not_with_prose(tmp_path):
    def code(text):
        (tmp_path / "sparring").mkdir(exist_ok=True)
        (tmp_path / "sparring" / "a.py").write_text(text)
        return sources.code_of(Series("s", list, module="experiments.papers.contest"), tmp_path)

    assert code("A = 1") == code('"""Why."""\nA = (1)  # So.\n"""What."""') != code("A = 2")


def test_a_grid_that_is_half_run_gives_no_table():
    own = series.grid("g", dict, seed=range(2))
    for count, run in enumerate(own.runs()):
        with pytest.raises(series.NotMeasured):
            own.results()
        with own.editing() as rows:
            rows[run.key] = {"run": run.key, "seed": count}
    assert [row["seed"] for row in own.results()] == [0, 1]


def test_a_benchmark_depends_on_the_problems_that_it_imports():
    names = {path.name for path in sources.imported("experiments.benchmarks.comparison.runs")}
    assert {"instances.py", "coco.py", "invented.py"} <= names
    assert "summary.py" not in names


@pytest.mark.slow
def test_a_run_imports_a_copy_of_sparring_that_no_edit_can_reach(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    where = partial(eval, "{'file': __import__('sparring').__file__}")
    own = Series("s", [Run("where", where)].copy, module="experiments.registry")
    assert run_series(own, processes=1)
    assert not own.rows()["where"]["file"].startswith(str(series.ROOT))
