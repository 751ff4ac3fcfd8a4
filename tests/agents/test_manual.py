"""The society that docs/agents.md builds, run as the page gives it."""

import re
from pathlib import Path
from statistics import mean

import pytest

from sparring.llm.client import LLM
from sparring.simulators.loading import open_simulator
from sparring.study.reader import load_study
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore, ScriptedServer, in_turn, prompt_of

PAGE = (Path(__file__).parents[2] / "docs" / "agents.md").read_text(encoding="utf-8")


def block(language):
    return re.search(rf"```{language}\n(.*?)\n```", PAGE, re.DOTALL)[1]


@pytest.fixture
def study(tmp_path):
    (tmp_path / "lake.py").write_text(block("python"))
    (tmp_path / "study.toml").write_text(block("toml"))
    return load_study(tmp_path / "study.toml")


def test_a_moderate_levy_lands_more_fish_than_either_extreme(study):
    simulator = open_simulator(study, None)

    def landed(levy):
        rounds = list(simulator.advance(None, {"levy": levy}, range(60), ["k"] * 60))
        return mean(result.state["landed"] for result in rounds[30:])

    assert landed(0.7) > max(landed(0), landed(0.95))


def test_the_prompt_is_the_one_on_the_page(study):
    state = {"stock": 70} | {n: {"days": 5.0, "catch": 8.0} for n in ("heron", "otter", "pike")}
    with ScriptedServer(in_turn('{"reason": "", "days": 2.5}')) as server:
        llm = LLM(LLMEntry(model="m", base_url=server.url), "agents", MemoryStore())
        with llm:
            (result,) = open_simulator(study, llm).advance(state, {"levy": 0.5}, [0], ["k"], age=1)
    assert block("text") in map(prompt_of, server.requests)
    assert result.state["landed"] == pytest.approx(3 * 0.02 * 2.5 * 70)
