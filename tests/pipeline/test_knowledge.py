import json
import random
import tomllib
from dataclasses import replace

import pytest
import torch

from sparring.journal.records import AdviceRecord
from sparring.pipeline.events import Evaluated
from sparring.pipeline.stages.racing import draw_family
from sparring.report.findings import Findings
from sparring.report.writing import render
from sparring.study.history import Row
from sparring.study.reader import parse_study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver
from tests.command_line import Toy, sparring
from tests.scripted import ScriptedServer, prompt_of

NAMES = [f"x{i}" for i in range(8)]
BEST = [2.0, 7.0, 3.5, 8.0, 1.5, 6.0, 4.5, 2.5]
START = [dict.fromkeys(NAMES, 1.25), dict.fromkeys(NAMES, 9.0)]
SCALE = {"guess": 1.5, "low": 0.2, "high": 5}


def truth(design):
    return sum((design[name] - best) ** 2 for name, best in zip(NAMES, BEST, strict=True))


def simulate(design, seed):
    return 40 + truth(design) + random.Random(seed).gauss(0, 1)


def equation(centres):
    terms = (f"({name} - {centre})**2" for name, centre in zip(NAMES, centres, strict=True))
    return f"cost = scale * ({' + '.join(terms)})"


def approximation(centres=BEST):
    return {"constants": {"scale": SCALE}, "equations": [equation(centres)]}


def study_with(budget=12, **keys):
    inputs = {name: {"low": 0, "high": 10} for name in NAMES}
    return parse_study({"budget": budget, "objective": {"name": "cost"}, "inputs": inputs, **keys})


def history(count=20):
    rng = random.Random(0)
    designs = [{name: rng.uniform(0, 10) for name in NAMES} for _ in range(count)]
    return [Row(design, simulate(design, seed)) for seed, design in enumerate(designs)]


def run(study, schedule=None, folder=None, rows=0, simulator=simulate, **settings):
    """The answer, and the designs that were paid for."""
    with open_driver(Job(study, folder, simulator=simulator, **settings)) as driver:
        answer = replace(driver, history=history(rows)).run(schedule)
        return answer, [entry.design for entry in driver.journal.entries()]


@pytest.mark.parametrize("schedule", ["random", "ga", "pso", "bo-trust", "mtl", "random,pso"])
def test_first_designs_go_first_and_once_under_any_schedule(schedule):
    answer, designs = run(study_with(9, start=START), schedule)
    assert designs[:2] == START
    assert not any(design in START for design in designs[2:5])
    assert answer.spent == 9


def test_first_designs_go_before_a_pilot_and_on_a_chain():
    assert run(study_with(8, start=START))[1][:2] == START

    def step(state, design, seed):
        return {"cost": simulate(design, seed)}

    chain = study_with(60, start=START, simulator={"step": "model.py:step", "rounds": 5})
    assert run(chain, "otl-lookahead", simulator=step)[1][:2] == START


def test_a_first_design_that_is_added_later_is_tried_next(tmp_path):
    run(study_with(6, start=START[:1]), "random", tmp_path)
    designs = run(study_with(12, start=START), "random", tmp_path)[1]
    assert designs[6] == START[1]


@pytest.mark.slow
@pytest.mark.parametrize("rows", [0, 8])
def test_a_good_formula_finds_in_a_few_evaluations_what_a_plain_search_cannot(rows):
    answer, _ = run(study_with(approximations=[approximation()]), "bo", rows=rows)
    plain, _ = run(study_with(), "bo-trust", rows=rows)
    assert truth(answer.design) < 1 < truth(plain.design)
    assert truth(answer.design) < truth(plain.design) / 10
    assert answer.approximations[0].weight > 0.7


def test_without_a_useful_formula_it_is_bo_trust():
    useless = study_with(approximations=[{"equations": ["cost = log(-1)"]}])
    assert run(useless, "bo", rows=20)[1] == run(study_with(), "bo-trust", rows=20)[1]


def test_a_formula_with_no_value_is_warned_of_and_a_mended_one_is_assessed(tmp_path):
    events, useless = [], study_with(4, approximations=[{"equations": ["cost = log(-x0 - 1)"]}])
    run(useless, "random", tmp_path, listen=events.append)
    assert "approximation 1 has no value" in events[0].text
    answer, _ = run(study_with(4, approximations=[approximation()]), "random", tmp_path)
    assert [*answer.approximations[0].constants] == ["scale"]


@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_designs(tmp_path):
    study = study_with(start=START, approximations=[approximation([5] * 4 + BEST[4:])])

    def stop(event):
        return isinstance(event, Evaluated) and event.spent == 5

    assert run(study, "bo", tmp_path, 20, listen=stop)[0].spent == 5
    assert run(study, "bo", tmp_path, 20)[1] == run(study, "bo", rows=20)[1]


def test_a_formula_joins_the_ensemble_with_constants_of_its_own_in_each_replica():
    study = study_with(approximations=[approximation()])
    with open_driver(Job(study, simulator=simulate)) as opened:
        driver = replace(opened, history=history())
        record = driver.replicas()
        ensemble = driver.ensemble(record)
    assert record.r2 > 0.98 > record.gp_r2
    assert ensemble.weights[-1] > 0.9
    replica = ensemble.mix(torch.as_tensor(draw_family(ensemble, 8, 0).mixtures), range(8))
    best = ensemble.space.encode(dict(zip(NAMES, BEST, strict=True))).expand(8, 1, -1)
    assert replica.truth(best).median() == pytest.approx(40, abs=15)
    drawn, fitted = (each.formulas[0].constants for each in (replica, ensemble))
    assert len({*drawn.flatten().tolist(), fitted.item()}) == 9


@pytest.mark.slow
def test_a_faulty_equation_exits_with_2_before_anything_is_spent(tmp_path):
    tables = '[[approximations]]\nequations = ["cost = x + z"]\n' + Toy.tables
    toy = Toy(tmp_path, tables=tables)
    assert "in 'cost = x + z', 'z' is not an input" in sparring("run", toy.study, status=2).stderr
    assert toy.calls() == []


def proposed(text):
    return {"constants": [{"name": "scale", **SCALE}], "equations": [text]}


def planner(request):
    """It proposes a poor formula and a faulty one, revises well, and never mends its fault."""
    prompt, faulty = prompt_of(request), proposed("cost = <b>exec</b>")
    if "causal graph" in prompt:
        effects = [{"name": "Left Half", "causes": NAMES[:4]}]
        return json.dumps(
            {"internals": [{"name": "left half", "description": ""}], "effects": effects}
        )
    if "Earlier approximation" not in prompt:
        reply = [proposed(equation([5] * 8)), faulty], [START[0], dict.fromkeys(NAMES, 11)]
    else:
        reply = [proposed(equation(BEST)), faulty], []
    return json.dumps(dict(zip(("approximations", "designs"), reply, strict=True)))


@pytest.mark.slow
def test_the_planner_is_asked_shown_its_errors_and_followed(tmp_path):
    with ScriptedServer(planner) as server:
        study = study_with(
            description="Eight dials.",
            constraints=["x0 + x1 <= 19"],
            llm={"model": "scripted", "base_url": server.url},
        )
        with open_driver(Job(study, tmp_path, simulator=simulate)) as opened:
            driver = replace(opened, history=history())
            fit = driver.replicas()
            answer = driver.run("bo")
            advice, first = driver.journal.latest(AdviceRecord), driver.journal.entries()[0]
            page = render(Findings.of(study, driver.journal))
            assert len(server.requests) == 4
            driver.replicas()
    proposal, revision, repair, _, again, *_ = map(prompt_of, server.requests)

    best = min(row.value for row in history())
    for fact in ("Eight dials.", "x7: a number from 0 to 10", "x0 + x1 <= 19", f"cost={best:.4g}"):
        assert fact in proposal
    assert "standard deviation of roughly" in proposal
    for fact in ("Held-out error", "; predicted", "'<' has no meaning", "x0=11: give a value"):
        assert fact in revision
    assert "Give only what could not be used" in repair
    assert "of the 32 runs so far" in again
    assert equation(BEST) in again

    assert ["x0", "left_half"] in [edge for each in fit.skeletons for edge in each["edges"]]
    assert first.design == START[0]
    assert truth(answer.design) < 1
    assert [each.author for each in answer.approximations] == ["planner"] * 2
    assert "is dropped" in advice.notes[0]
    assert equation(BEST) in page
    assert "planner's model" in page.replace("&#39;", "'")
    assert "<b>exec" not in page

    saved = study_with(**tomllib.loads((tmp_path / "approximations.toml").read_text()))
    assert saved.start == (START[0],)
    assert saved.approximations[0].equations == (equation(BEST),)


def test_a_planner_that_talks_nonsense_stops_nothing():
    with ScriptedServer(lambda request: "no idea") as server:
        answer, _ = run(study_with(6, llm={"model": "scripted", "base_url": server.url}))
    assert answer.spent == 6
    assert answer.schedule.startswith("bo:")
    assert len(server.requests) == 3
