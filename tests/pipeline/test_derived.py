"""An answer, a stop, replicas and a race are made again when what they came from has changed."""

import pickle
import random
from dataclasses import replace
from pathlib import Path

import pytest

from sparring.errors import InputError
from sparring.journal.folder import existing_journal
from sparring.journal.records import AnswerRecord, RaceRecord, ReplicasRecord
from sparring.journal.studies import keep_study
from sparring.report.findings import Findings
from sparring.schedules.schedule import Schedule
from sparring.study.reader import load_study
from tests.command_line import Toy, write_bowl_history
from tests.drivers import driving
from tests.released import copy_of, released
from tests.scripted import ScriptedServer

HISTORY = 'history = "history.csv"'
WAIT = '{ name = "wait" }'


@pytest.fixture(autouse=True)
def _no_mirror_or_pictures(monkeypatch):
    monkeypatch.setattr("sparring.tracking.mirror.Mirror.sync", lambda self: None)
    monkeypatch.setattr("sparring.verbs.opening._report", lambda driver: None)
    monkeypatch.setattr("sparring.report.writing.as_svg", lambda figure: "")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def append(folder, rows):
    with (folder / "history.csv").open("a") as file:
        file.writelines(f"\n{x},{y},{cost}" for x, y, cost in rows)


@pytest.fixture
def finished(tmp_path):
    """The study of one of the released folders, and the flag that names its run."""

    def copied(feature):
        folder = copy_of(f"format-1-{feature}", tmp_path)
        return folder / "study.toml", "--out", folder / "run"

    return copied


def test_a_new_threshold_holds_for_the_answer_and_its_front(finished, cli):
    study, *out = finished("objectives")
    edit(study, WAIT, '{ name = "wait", threshold = 1.5 }')
    answer = cli("run", study, *out)
    assert "objectives" in cli.said
    assert answer["spent"] == 10
    assert 8 / answer["design"]["staff"] < 1.5
    assert all(point["estimates"]["wait"] <= 1.5 for point in answer["front"])


def test_a_flipped_second_goal_leaves_no_trade_off(finished, cli):
    study, *out = finished("objectives")
    edit(study, WAIT, '{ name = "wait", goal = "maximize" }')
    answer = cli("run", study, *out)
    assert all(each["design"]["staff"] < 2.5 for each in (answer, *answer["front"]))


def test_an_objective_that_no_result_holds_is_refused_and_can_be_undone(finished, cli):
    study, *out = finished("objectives")
    first = cli("run", study, *out)
    edit(study, WAIT, '{ name = "queue" }')
    assert "wait" in Path(cli("report", study, *out)["path"]).read_text()
    assert "as it was last run" in cli.said
    with pytest.raises(InputError, match="No result holds 'queue'"):
        cli("run", study, *out)
    assert "No recommendation yet" in Path(cli("report", study, *out)["path"]).read_text()
    edit(study, '{ name = "queue" }', WAIT)
    assert cli("run", study, *out) == first


@pytest.mark.parametrize("change", ['goal = "maximize"', "threshold = 1.5"])
def test_an_answer_that_a_release_left_stale_is_not_taken_over(tmp_path, cli, change):
    """The release kept each new study in the journal, beside the answer to the old one."""
    study = (folder := copy_of("format-1-objectives", tmp_path)) / "study.toml"
    edit(study, WAIT, f'{{ name = "wait", {change} }}')
    keep_study(existing_journal(folder / "run"), load_study(study))
    assert not 2.5 < cli("run", study, "--out", folder / "run")["design"]["staff"] < 5


@pytest.mark.slow
def test_a_stop_is_lifted_by_a_wider_bound_and_the_search_finds_the_new_optimum(tmp_path, cli):
    inputs = "x = { low = 0, high = 10 }\ny = { low = 0, high = 0 }"
    toy = Toy(tmp_path, "return (x - 30) ** 2 + 0.1 * noise", inputs, 80, top="tolerance = 5")
    stopped = cli("run", toy.study, "--schedule", "bo-trust")
    assert stopped["estimate"] == pytest.approx(400, abs=5)
    edit(toy.study, "high = 10", "high = 50")
    answer = cli("run", toy.study, "--schedule", "bo-trust")
    assert answer["estimate"] < 5
    assert stopped["spent"] + 15 < answer["spent"] == len(toy.calls()) < 80
    assert cli("run", toy.study) == answer


@pytest.mark.parametrize(
    ("old", "new", "goes_on"),
    [
        ("high = 5", "high = 9", True),
        ("budget = 40", f"budget = 40\n{HISTORY}", True),
        ("high = 5", 'high = 5.0, description = "The dial"', False),
    ],
)
def test_a_stop_stands_only_for_the_question_that_it_judged(finished, cli, old, new, goes_on):
    study, *out = finished("tolerance")
    study.with_name("history.csv").write_text("x,cost\n1,0.02\n")
    edit(study, old, new)
    assert (cli("run", study, *out)["spent"] > 18) == goes_on


@pytest.mark.slow
def test_a_spent_runs_answer_says_that_it_predates_new_rows(tmp_path, cli):
    toy = Toy(tmp_path, budget=8, top=HISTORY)
    write_bowl_history(tmp_path, 10)
    first = cli("run", toy.study, "--schedule", "bo-trust")
    write_bowl_history(tmp_path, 14)
    assert "predates" in Path(cli("report", toy.study)["path"]).read_text()
    cli("replicas", toy.study)
    cli("schedule", toy.study)
    for _ in range(2):
        assert cli("optimize", toy.study) == first
        assert "predates 4 new rows" in cli.said
        assert "contradict" not in cli.said
    assert cli("optimize", toy.study, "--budget", 10)["spent"] == len(toy.calls()) == 10
    assert "predates" not in cli.said


def moved(rng):
    x, y = rng.uniform(-5, 5), rng.randint(-5, 5)
    return x, y, (x + 3) ** 2 + (y - 3) ** 2


@pytest.mark.parametrize(
    "rows",
    [
        [(4, 4, -30)],
        [(0.83, -2, 9.1), (0.83, -2, 8.7)],
        [moved(random.Random(seed)) for seed in range(12)],
    ],
    ids=["a better design", "the answer got worse", "the optimum moved"],
)
def test_new_rows_that_contradict_a_released_answer_are_warned_of(tmp_path, cli, rows):
    append(folder := copy_of("format-1", tmp_path), rows)
    cli("optimize", folder / "study.toml", "--out", folder / "run")
    assert f"predates {len(rows)} new row" in cli.said
    assert "contradict" in cli.said


def test_new_rows_that_break_a_limit_contradict_the_answer(finished, cli):
    study, *out = finished("limits")
    answer = cli("run", study, *out)
    rows = [f"{answer['design']['staff']},{answer['estimate']},{wait}" for wait in (4.1, 3.9)]
    study.with_name("history.csv").write_text("\n".join(["staff,cost,wait", *rows]))
    edit(study, "budget = 12", f"budget = 12\n{HISTORY}")
    cli("run", study, *out)
    assert "contradict it: near this design, wait is" in cli.said


def test_a_race_that_is_out_of_date_is_run_again_before_it_is_followed(tmp_path, cli):
    toy = Toy(tmp_path, budget=1, top=HISTORY)
    write_bowl_history(tmp_path, 9)
    cli("replicas", toy.study)
    cli("schedule", toy.study)
    edit(toy.study, "high = 5 }\ny", "high = 7 }\ny")
    answer = cli("optimize", toy.study)
    with driving(study := load_study(toy.study)) as driver:
        races, found = driver.journal.records(RaceRecord), Findings.of(study, driver.journal)
        assert found.fits == driver.journal.records(ReplicasRecord)[1:] != []
    assert found.races == races[1:]
    assert answer["schedule"] == str(races[1].winner)


def test_replicas_are_fitted_again_to_inputs_in_another_order(tmp_path, cli):
    toy = Toy(tmp_path, top=HISTORY)
    write_bowl_history(tmp_path, 9)
    cli("replicas", toy.study)
    edit(toy.study, Toy.inputs, "\n".join(Toy.inputs.splitlines()[::-1]))
    cli("replicas", toy.study)
    assert "Nothing new" not in cli.said


def test_a_released_race_and_its_replicas_stand_while_nothing_changes(tmp_path, cli):
    folder = copy_of("format-1-raced", tmp_path)
    arguments = folder / "study.toml", "--out", folder / "run"
    with ScriptedServer(lambda request: "no idea") as server:
        flags = "--llm-model", "scripted", "--llm-url", server.url
        for stage in ("replicas", "schedule"):
            cli(stage, *arguments, *flags)
            assert "Nothing new" in cli.said
    assert not server.requests


def test_a_race_is_out_of_date_with_other_first_designs(finished):
    path, _, out = finished("raced")
    edit(path, "budget = 12", "budget = 12\nstart = [{ x = 1 }]")
    with driving(load_study(path), out) as driver:
        assert driver.derived.changes(driver.journal.latest(RaceRecord), driver.race_basis())


def test_an_answer_that_was_pickled_before_it_had_caveats_is_whole(finished):
    answer = existing_journal(finished("limits")[2]).latest(AnswerRecord)
    del vars(answer)["caveats"]
    assert pickle.loads(pickle.dumps(answer)).warnings == []


def test_a_released_run_goes_on_without_its_limit(tmp_path, cli):
    study = (folder := copy_of("format-1-limits", tmp_path)) / "study.toml"
    edit(study, 'constraints = ["wait <= 2"]', "")
    assert "feasible" not in cli("run", study, "--out", folder / "run")
    answer = cli("run", study, "--out", folder / "run", "--budget", 18)
    assert answer["schedule"] == "bo-outcomes:15"
    assert answer["design"]["staff"] < 1.5


def test_a_schedule_that_cannot_serve_the_changed_study_gives_way(tmp_path, cli):
    with driving(load_study((toy := Toy(tmp_path, budget=4)).study)) as driver:
        run = driver.real_run()  # As if it had won a race.
        driver.adopt(run, run.plan_with(Schedule.read("mtl:4")))
    assert cli("run", toy.study)["schedule"] == "mtl:4"
    answer = cli("run", replace(toy, top='constraints = ["cost <= 50"]').study, "--budget", 8)
    assert answer["schedule"] == "mtl:4,bo:4"
    assert "mtl cannot serve this study" in cli.said


def test_agents_that_are_played_differently_get_a_warning(tmp_path, cli):
    with released("gateway", tmp_path) as (folder, _):
        cli("run", study := folder / "study.toml", "--out", folder / "run")
        assert "still count" not in cli.said
        study.write_text(f"{study.read_text()}temperature = 1.5\n")
        cli("run", study, "--out", folder / "run")
    assert "a change to the agents' temperature" in cli.said
    page = Path(cli("report", study, "--out", folder / "run")["path"]).read_text()
    assert "temperature, and they still count" in page
