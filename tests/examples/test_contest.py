import json
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import pytest

from sparring.examples.contest import model
from sparring.examples.contest.theory import equilibrium, optimum
from sparring.llm.client import LLM
from sparring.simulators.loading import open_simulator
from sparring.study.reader import load_study
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore, ScriptedServer, prompt_of, schema_in

STUDY = load_study(Path(model.__file__).with_name("study.toml"))
TABLE = {  # cutoff, reserve, shared prize, total effort
    0: (1.000, 0, 0, 180),
    2: (1.218, 4.87, 42, 182.86),
    10.5: (1.456, 30.58, 50.5, 192.48),
    40: (1.707, 136.57, 80, 210),
    71.95: (1.802, 259.26, 111.95, 218.56),
    300: (1.939, 1163.60, 340, 232.94),
}
OTHERS = [
    (71.95, 98.52, 55.68),  # the idle stay out
    (2, 35.5, 10),  # they all enter
    (40, 100, 80),  # some do
    (30, 0, 200),
    (0, 36.5, 0),
    (300, 1000, 0),  # nobody enters
    (10, 50, 300),  # nobody works
]


def contests(design, count, llm=None):
    design = dict(zip(STUDY.inputs, design, strict=True))
    rounds = open_simulator(STUDY, llm).advance(
        None, design, range(count), [*map(str, range(count))]
    )
    return [result.state for result in rounds]


@pytest.mark.parametrize(("liability", "row"), TABLE.items())
def test_the_closed_form_and_the_numerical_equilibrium_give_the_table(liability, row):
    best = optimum(liability)
    rest = (best.reserve, best.shared_prize, best.total_effort)
    assert (round(best.cutoff, 3), *(round(value, 2) for value in rest)) == row
    play = equilibrium(liability, best.reserve, best.shared_prize)
    assert (play.cutoff, play.total_effort) == pytest.approx((best.cutoff, best.total_effort))
    assert play.idle_entry == pytest.approx(1) or play.cutoff == 1


@pytest.mark.parametrize("design", OTHERS)
def test_no_contestant_gains_by_leaving_the_equilibrium(design):
    fee, reserve, shared = design
    play = equilibrium(*design)
    abilities = 1 + (np.arange(20_000) + 0.5) / 20_000
    efforts = np.array([play.effort(ability) for ability in abilities])
    entries = np.where(efforts > 0, 1, play.idle_entry)

    def on_entering(effort, ability):
        if effort <= reserve:
            return shared * np.mean(efforts <= reserve) ** 2 - fee - effort / ability
        beaten, paying = np.mean(efforts < effort), np.mean(entries * (efforts < effort))
        return beaten**2 * (120 + fee) + 2 * beaten * paying * fee - fee - effort / ability

    tries = [0, *np.linspace(reserve + 1e-6, reserve + 600, 100)]
    for ability, effort, entry in zip(
        *(x[::2857] for x in (abilities, efforts, entries)), strict=True
    ):
        best = max(0, *(on_entering(other, ability) for other in tries))
        assert entry * on_entering(effort, ability) > best - 0.05


@pytest.mark.parametrize("liability", [0, 10.5, 71.95])
def test_equilibrium_contestants_reproduce_the_total_effort(liability):
    best = optimum(liability)
    states = contests((liability, best.reserve, best.shared_prize), 2000)
    efforts = [state["total_effort"] for state in states]
    assert fmean(efforts) == pytest.approx(TABLE[liability][3], abs=3 * stdev(efforts) / 2000**0.5)
    assert {state["entrants"] for state in states} == {3}
    assert fmean(state["outlay"] for state in states) == pytest.approx(120)


def test_a_model_is_told_a_new_persona_in_each_contest_and_only_entrants_count():
    def reply(request):
        _, _, effort = schema_in(request)["properties"]
        return json.dumps({"reason": "", "enter": len(server.requests) <= 3, effort: 100})

    with ScriptedServer(reply) as server:
        entry = LLMEntry(model="scripted", base_url=server.url, concurrency=1)
        with LLM(entry, "agents", MemoryStore()) as llm:
            first, second = contests((40, 136.5, 80), 2, llm)
    assert (first["entrants"], first["total_effort"]) == (3, 3 * first["contestant_1"]["effort"])
    assert (second["entrants"], second["total_effort"]) == (0, 0)
    prompts = {prompt_of(request) for request in server.requests}
    assert len(prompts) == 6
    assert all(prompt.count("- ability:") == 1 and "risk tolerance" in prompt for prompt in prompts)
