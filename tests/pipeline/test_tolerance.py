"""What a budget would gain, and a run that stops once it has little left to gain."""

import math
import random
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from sparring import optimize
from sparring.errors import InputError
from sparring.journal.plan import Plan
from sparring.pipeline.events import Note
from sparring.pipeline.evidence import Evidence
from sparring.pipeline.problems import real_problem
from sparring.pipeline.real_run import RealRun
from sparring.pipeline.stages.forecasting import forecast_gains
from sparring.pipeline.stages.planning import plan_budget
from sparring.pipeline.stages.stopping import next_look, remaining_gain, warn_if_idle
from sparring.report.findings import Findings
from sparring.report.writing import render
from sparring.simulators.protocol import Round
from sparring.study.reader import load_study, parse_study
from sparring.study.space.cube import Space
from sparring.terminal import Terminal
from tests.algorithms.driving import archive_of
from tests.command_line import Toy, write_bowl_history
from tests.drivers import driving

LINE = {"budget": 60, "tolerance": 1, "inputs": {"x": {"low": 0, "high": 1}}}
LIMITED = {"internals": {"wait": {}}, "constraints": ["wait <= 0.28"]}
TRADED = {"objectives": [{"name": "objective"}, {"name": "wait"}]}
TRAPPED = """trap = pathlib.Path(__file__).with_name("trap")
    if trap.exists() and design in [json.loads(line)[0] for line in trap.with_name("calls.jsonl").open()][:-1]:
        raise KeyboardInterrupt
    return (x - 1) ** 2 + (y + 2) ** 2 + 0.3 * noise"""  # noqa: E501


def answer_of(toy):
    with driving(load_study(toy.study)) as driver:
        return driver.run("ga"), Findings.of(driver.study, driver.journal)


def planned(schedule, **keys):
    study = parse_study(LINE | keys)
    evidence = Evidence(study, space := Space(study), [], [])
    run = RealRun(real_problem(study, space), evidence, Plan(), seed=0)
    run.plan = plan_budget(run, schedule, None)
    return run


def test_a_run_confirms_and_stops_resumes_the_same_and_goes_on_without_the_tolerance(tmp_path):
    whole, broken = (
        Toy(tmp_path / name, TRAPPED, budget=60, top="tolerance = 3") for name in ("a", "b")
    )
    answer, findings = answer_of(whole)
    assert answer.spent == len(whole.calls()) < 45
    assert answer.confirmed_by >= 3
    assert findings.finished
    assert "within the tolerance" in answer.notes[0]
    assert f"{answer.spent} of 60 evaluations spent" in render(findings)
    assert answer_of(whole)[0] == answer
    assert len(whole.calls()) == answer.spent

    (broken.folder / "trap").touch()  # It springs at the first repeat, which is a confirmation.
    with pytest.raises(KeyboardInterrupt):
        answer_of(broken)
    (broken.folder / "trap").unlink()
    assert answer_of(broken)[0].summary("cost") == answer.summary("cost")

    longer, _ = answer_of(replace(whole, top=""))
    assert (longer.spent, len(whole.calls()), longer.notes) == (60, 60, [])


def test_the_keyword_stops_a_run_only_if_the_noise_is_small_beside_it():
    def spent(tolerance):
        def cost(design, seed):
            return (design["x"] - 0.3) ** 2 + random.Random(seed).gauss(0, 0.1)

        return optimize(cost, {"x": (0, 1)}, budget=40, tolerance=tolerance, schedule="ga").spent

    assert spent(1) < 22
    assert spent(0.001) == 40
    with pytest.raises(InputError, match="tolerance"):
        spent(0)


@pytest.mark.parametrize(
    "loss", [lambda entry: -entry.id, lambda entry: 5], ids=["still improving", "flat"]
)
def test_a_search_that_is_improving_or_has_found_nothing_goes_on(loss):
    run = planned("random")
    for entry in run.propose(width=20):
        entry.rounds.append(Round({"objective": loss(entry)}))
    run.absorb()
    assert remaining_gain(run) > 2


@pytest.mark.parametrize(
    ("keys", "wait", "goes_on"),
    [
        (LIMITED, lambda x: 0.5 - x, False),
        (LIMITED, lambda x: 1 - x, True),
        (LIMITED, lambda x: 2 - x, True),
        (TRADED, lambda x: x, False),
        (TRADED, lambda x: -1e-6 * x, True),
    ],
    ids=[
        "settled",
        "feasible of late",
        "none is feasible",
        "one point",
        "the second still improves",
    ],
)
def test_every_goal_has_a_say_in_whether_the_search_is_over(keys, wait, goes_on):
    """The designs move from 0 to 1, so the first objective has long been at its best."""
    run = planned("random", **keys)
    for entry in run.propose(width=24):
        entry.design = {"x": (x := entry.id / 23)}
        entry.rounds.append(Round({"objective": 10 * x, "wait": wait(x)}))
    run.absorb()
    assert remaining_gain(run) > 2 if goes_on else remaining_gain(run) < 0.5


def test_only_the_last_algorithm_is_judged():
    assert next_look(planned("random:1,ga:2")) == 20 + 15


@pytest.mark.parametrize(
    ("schedule", "keys", "reason"),
    [
        ("ga", {"budget": 18}, "too late"),
        ("otl", {"budget": 9000, "simulator": {"step": "model.py:step"}}, "otl makes none"),
    ],
)
def test_a_study_that_it_cannot_serve_is_told_so(schedule, keys, reason):
    warn_if_idle(run := planned(schedule, **keys), (notes := list[Note]()).append)
    assert reason in notes[0].text
    assert next_look(run) is None


@pytest.mark.slow
def test_the_forecast_holds_the_gain_on_a_bowl_and_is_shown(tmp_path):
    toy, said = Toy(tmp_path, budget=12, top='history = "history.csv"'), []
    write_bowl_history(tmp_path, 20)
    with driving(load_study(toy.study), listen=Terminal(lambda *a: said.append(a[0]))) as driver:
        driver.replicas()
        forecast = driver.schedule().forecast
        best = min(driver.history, key=lambda row: row.value).design
        findings = Findings.of(driver.study, driver.journal)
    assert [each.budget for each in forecast] == [3, 6, 12, 24]
    assert 0 < forecast[0].gain <= forecast[-1].gain
    assert forecast[-1].low < (best["x"] - 1) ** 2 + (best["y"] + 2) ** 2 < forecast[-1].high
    assert any("a budget of 24" in line for line in said)
    assert "How many evaluations are needed?" in render(findings)


def test_a_pilots_few_rows_give_no_forecast_however_well_they_fit(tmp_path):
    toy = Toy(tmp_path, budget=3, top='history = "history.csv"')
    write_bowl_history(tmp_path, 12)
    with driving(load_study(toy.study)) as driver:
        assert driver.replicas().r2 > 0.5
        race = driver.schedule()
    assert not race.forecast
    assert "12 evaluations" in race.no_forecast


def forecast_of(gain, feasible=12):
    """From replicas on which a budget gains so much. On the others, the start breaks a limit."""
    run, counts = planned("random"), torch.arange(12) < feasible
    best = 99.0 * ~counts[:, None]
    race = SimpleNamespace(
        problem=run.problem,
        members=np.arange(12),
        trace=lambda each: SimpleNamespace(
            best=best, final=torch.full((12,), -gain(each.budget)), feasible=counts
        ),
        mean=lambda gains, members: gains[members].mean(0),
    )
    start = archive_of(torch.rand(1, 9, 1), torch.arange(9.0)[None])
    return forecast_gains(race, run.plan.schedule, start)


@pytest.mark.parametrize("gain", [lambda n: 1 - 10 / n, math.log], ids=["fading", "steady"])
def test_twice_the_budget_goes_on_as_the_doublings_before_it(gain):
    *_, whole, twice = forecast_of(gain)
    assert twice.budget == 120
    assert twice.gain / whole.gain == pytest.approx(gain(120) / gain(60))


def test_a_design_that_breaks_a_limit_is_no_start_for_a_gain():
    gains = [[each.gain for each in forecast_of(math.log, feasible)] for feasible in (12, 6, 2)]
    assert gains[1] == pytest.approx(gains[0])
    assert gains[2] == []


def test_replicas_that_see_nothing_to_gain_do_not_rule_a_gain_out():
    assert [each.gain == 0 < each.high for each in forecast_of(lambda n: 0)] == [True] * 4
