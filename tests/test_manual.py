"""The manual's commands, code and links. The pages on agents are run by their own tests."""

import re
import shlex
from pathlib import Path

import pytest
import typer

import sparring
from sparring.algorithms.registry import ALGORITHMS
from sparring.cli.commands import app
from tests.command_line import sparring as command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.M)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("sparring ")]


def run_python(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_parses_and_every_link_leads_somewhere(page):
    for name, *arguments in commands(page):
        typer.main.get_command(app).commands[name].make_context(name, arguments)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


@pytest.mark.slow
def test_the_page_of_commands_runs_from_top_to_bottom(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in commands("docs/commands.md"):
        command(*arguments)
    assert len((tmp_path / "evaluations.csv").read_text().splitlines()) == 1 + 14


@pytest.mark.slow
def test_the_page_of_python_runs_from_top_to_bottom(tmp_path, monkeypatch, untracked):
    monkeypatch.chdir(tmp_path)
    names = run_python("docs/python.md")
    assert names["result"].design == {"staff": 4, "shift": "late"}
    assert (names["early"].spent, names["answer"].spent) == (5, 3)
    assert (tmp_path / "report.html").is_file()


def test_the_page_of_own_algorithms_finds_the_optimum():
    assert run_python("docs/own-algorithm.md")["result"].estimate < 0.3


def test_the_readmes_python_finds_the_optimum():
    assert run_python("README.md")["result"].design["price"] == pytest.approx(3, abs=0.7)


def test_the_architectures_new_algorithm_takes_one_line(monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "climb", run_python("docs/architecture.md")["HillClimb"])
    result = sparring.optimize(
        lambda d, seed: abs(d["x"] - 7), {"x": (0, 10)}, budget=40, schedule="climb"
    )
    assert result.estimate < 0.3


def test_every_algorithm_and_public_name_is_in_the_manual():
    algorithms, python = (
        (ROOT / "docs" / page).read_text() for page in ("methods.md", "python.md")
    )
    assert [name for name in ALGORITHMS if f"`{name}`" not in algorithms] == []
    assert [name for name in sparring.__all__ if f"`{name}" not in python] == []


def test_the_page_for_newcomers_runs():
    assert run_python("docs/from-optuna.md")["result"].design["mode"] == "b"
