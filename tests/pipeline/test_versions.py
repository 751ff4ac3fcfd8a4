"""A choice or a measurement does not outlive the data or the code that it rested on."""

import sys
from pathlib import Path

import pytest

from tests.command_line import Toy

RENTS = "x = { low = 500, high = 1000, step = 30 }\ny = { low = 6, high = 24, step = 6 }"
ROWS = "x,y,cost\n590,6,590\n650,18,650\n"
PROGRAM = "from lib.fees import FEE\nprint(FEE)\n"


@pytest.fixture(autouse=True)
def _no_mirror_or_pictures(monkeypatch):
    monkeypatch.setattr("sparring.tracking.mirror.Mirror.sync", lambda self: None)
    monkeypatch.setattr("sparring.verbs.opening._report", lambda driver: None)
    monkeypatch.setattr("sparring.report.writing.as_svg", lambda figure: "")
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")


@pytest.mark.slow
@pytest.mark.parametrize("budget", [6, 7])
@pytest.mark.parametrize("mended", ["", "980,12,720\n950,12,750\n"], ids=["deleted", "corrected"])
def test_a_design_that_typos_chose_goes_with_them(tmp_path, cli, mended, budget):
    body = "return 1000 - abs(x - 700) + noise"
    toy = Toy(tmp_path, body, RENTS, 6, "maximize", 'history = "history.csv"')
    (history := tmp_path / "history.csv").write_text(f"{ROWS}980,12,9800\n950,12,9500\n")
    roaming = "bo(acquisition=kg, bowl=2.5)"  # It must also try a design that is truly better.
    assert cli("run", toy.study, "--schedule", roaming)["design"]["x"] >= 950
    history.write_text(ROWS + mended)
    answer = cli("run", toy.study, "--budget", budget)
    truth = 1000 - abs(answer["design"]["x"] - 700)
    assert truth == max(1000 - abs(design["x"] - 700) for design, _ in toy.calls()) > 800
    assert answer["interval"][0] < truth < answer["interval"][1]
    assert "No fresh run" in cli.said or budget > 6
    assert all(design["x"] < 950 for design, _ in toy.calls()[6:])


def commanded(folder, command, script=""):
    (folder / "lib").mkdir()
    (folder / "lib" / "fees.py").write_text("FEE = 1")
    (folder / "program.py").write_text(PROGRAM)
    (folder / "plots.py").write_text("DPI = 1")
    (folder / "go").write_text(f"#!/bin/sh\n{script}")
    (folder / "go").chmod(0o755)
    return Toy(folder, budget=2, tables=f"[simulator]\ncommand = {command}")


@pytest.mark.parametrize(
    "command",
    [[sys.executable, "-m", "program"], ["./go"], ["sh", "-c", "./go"]],
    ids=["module", "script", "shell"],
)
def test_a_command_is_measured_anew_after_an_edit_to_a_file_that_it_leads_to(
    tmp_path, cli, command
):
    toy = commanded(tmp_path, command, f'exec {sys.executable} "$(dirname "$0")/program.py"')

    def measured(file, text):
        (tmp_path / file).write_text(text)
        return cli("simulate", toy.study, "--design", "x=1,y=1", "--replications", 1)["mean"]

    assert measured("plots.py", "DPI = 2") == 1
    assert measured("lib/fees.py", "FEE = 2") == 2
    assert measured("program.py", PROGRAM.replace("(FEE)", "(3 * FEE)")) == 6
    assert measured("plots.py", "DPI = 3") == 6
    assert "reused" in cli.said


def test_a_run_tells_of_a_commands_edited_file_but_not_of_one_that_it_writes(tmp_path, cli):
    toy = commanded(tmp_path, ["./go"], f"cat > design.js; {sys.executable} program.py")
    for budget in (2, 3, 4):
        cli("run", toy.study, "--schedule", "random", "--budget", budget)
        assert "still count" not in cli.said
    (tmp_path / "lib" / "fees.py").write_text("FEE = 2")
    cli("run", toy.study, "--budget", 4)
    assert "code has changed" in cli.said


@pytest.mark.slow
@pytest.mark.parametrize("budget", [13, 14, 18])
def test_results_of_earlier_code_are_told_of_and_kept_out_of_the_estimate(tmp_path, cli, budget):
    toy = Toy(tmp_path, "return 900 + x + noise", budget=12)
    first = (model := tmp_path / "model.py").read_text()

    def is_told():
        page = Path(cli("report", toy.study)["path"]).read_text()
        assert ("still count" in page) == ("a change to the simulator's code" in cli.said)
        return "still count" in page

    cli("run", toy.study, "--schedule", "random")
    for text in (first.replace("900", "700"), first):
        model.write_text(text)
        cli("run", toy.study)
        assert is_told() == (text != first)
    model.write_text(first.replace("900", "600"))
    answer = cli("run", toy.study, "--budget", budget)
    truth = 600 + answer["design"]["x"]
    assert answer["estimate"] == pytest.approx(truth, abs=4)
    assert answer["interval"][0] < truth < answer["interval"][1]
    assert "shock" not in cli.said
    model.write_text(first)
    cli("run", toy.study, "--budget", budget)
    assert is_told()
