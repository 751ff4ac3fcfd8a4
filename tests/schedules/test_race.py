"""Races on replicas whose truth is known: a bowl with its bottom at 0.3 in every coordinate."""

import json
import re

import numpy as np
import pytest
import torch

from sparring.algorithms.archive import Archive
from sparring.algorithms.protocol import Problem
from sparring.llm.client import LLM
from sparring.models.observations import Observations
from sparring.schedules import race as race_module
from sparring.schedules.family import Family
from sparring.schedules.llm_planner import LLMPlanner
from sparring.schedules.metrics import WEIGHTS
from sparring.schedules.numeric_planner import NumericPlanner
from sparring.schedules.race import Race
from sparring.schedules.revision import Revision, RevisionSettings
from sparring.schedules.schedule import Schedule
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore, ScriptedServer

BUDGET = 16
STUDY = parse_study(
    {
        "description": "Three dials on a kiln.",
        "budget": BUDGET,
        "inputs": {name: {"low": 0, "high": 1} for name in "xyz"},
    }
)
PROBLEM = Problem(Space(STUDY, dtype=torch.float32))
NUMERIC = NumericPlanner(["random", "ga", "bo-ei"], BUDGET)


class Bowls:
    """Stands for an ensemble and for its replicas."""

    def __init__(self):
        self.calls, self.batches = 0, []

    def mix(self, weights, seeds):
        self.batches.append(len(seeds))
        return self

    def truth(self, designs):
        return (designs.double() - 0.3).square().sum(-1)

    def outcomes(self, designs):
        return self.truth(designs), designs[..., :0].double()

    def advance(self, state, design, rounds, rng):
        self.calls += 1
        losses = self.truth(design) + 0.005 * torch.randn(len(design), generator=rng)
        return design[:, :0], losses[:, None], design[:, :0].double()


def races(bowls, size=32):
    family = Family.draw(np.ones(1), np.ones(1), size, seed=0)
    start = Archive.after(Observations.of([], STUDY, Space(STUDY)), runs=1)
    parts = family.split(np.arange(size), 0.6, seed=0)
    return [Race(PROBLEM, start, bowls, family, members, seed=0) for members in parts]


def schedule(text):
    return Schedule.parse(text, BUDGET, PROBLEM)


def decide(planner, standing, effort=RevisionSettings(1, 1, 2)):  # noqa: B008
    race, test = races(Bowls())
    revision = Revision(race, planner, schedule(standing), 0, effort, lambda attempt: None)
    return revision.decide(test), revision.attempts


def test_a_common_prefix_is_run_once_and_changes_nothing():
    shared, alone = Bowls(), Bowls()
    [race, _], [fresh, _] = races(shared), races(alone)
    race.trace(schedule("pso"))
    hybrid = race.trace(schedule("pso:3,ga:1"))
    assert shared.calls == BUDGET + 4
    assert hybrid.designs.equal(fresh.trace(schedule("pso:3,ga:1")).designs)


def test_the_score_is_of_the_true_value_against_the_true_optimum():
    [race, _] = races(Bowls())
    trace = race.trace(schedule("random"))
    assert trace.final.equal(Bowls().truth(trace.designs))
    assert trace.gap == pytest.approx(trace.best[:, 0], abs=0.02)


def test_a_large_race_runs_in_chunks(monkeypatch):
    monkeypatch.setattr(race_module, "CHUNK", 8)
    [race, _] = races(bowls := Bowls())
    assert max(bowls.batches) <= 8
    assert len(race.scores(schedule("random"))) == len(race.members)


def test_the_numeric_search_displaces_a_poor_schedule():
    verdict, _ = decide(NUMERIC, "random")
    assert "bo-ei" in str(verdict.winner)
    assert verdict.test.mean > 0


def screen(standing):
    [race, _] = races(Bowls(), size=20)
    revision = Revision(race, NUMERIC, schedule(standing), 0, RevisionSettings(), lambda _: None)
    return revision.screen(revise=False), revision.attempts


def test_a_screening_ends_the_race_unless_the_standing_schedule_could_lose():
    result, attempts = screen("bo-ei")
    assert (result.leaders, result.verdict.winner) == ([], schedule("bo-ei"))
    assert [each.proposal.author for each in attempts].count("numeric search") == 1
    assert schedule("bo-ei") in screen("random")[0].leaders


def test_a_second_screening_drops_a_leader_that_was_only_lucky():
    [race, _] = races(Bowls())
    revision = Revision(race, NUMERIC, schedule("ga"), 0, RevisionSettings(), lambda _: None)
    second = revision.screen_again([schedule("random"), schedule("bo-ei")])
    assert second.leaders == [schedule("bo-ei")]


def llm_planner(url, fallbacks):
    llm = LLM(LLMEntry(model="planner", base_url=url), "planner", MemoryStore())
    return LLMPlanner(llm, STUDY, 0, NUMERIC, fallbacks.append)


def test_the_llm_sees_its_rejected_attempts_and_measurement_decides():
    def reply(request):
        if "will be raced" in request["messages"][0]["content"]:
            return json.dumps({"algorithms": ["ga", "bo-ei"]})
        phases = [{"algorithm": "random", "percent": 60}, {"algorithm": "ga", "percent": 20}]
        return json.dumps({"reason": "luck", "phases": phases})

    with ScriptedServer(reply) as server:
        verdict, attempts = decide(llm_planner(server.url, []), "bo-ei")
    last_prompt = server.requests[-1]["messages"][0]["content"]
    assert "Three dials on a kiln." in last_prompt
    assert any(
        line.startswith("random:12,ga:4") and "rejected" in line for line in last_prompt.split("\n")
    )
    proposals = [each for each in attempts if each.proposal.author == "llm"]
    assert last_prompt.count("| rejected") == len(proposals) - 1 == 2
    numbers = {*map(float, re.findall(r"\d\.\d+", last_prompt))}
    for told in (*WEIGHTS[:2], *(each.score.mean for each in attempts[:-1])):
        assert min(abs(told - number) for number in numbers) < 0.0051
    assert not re.search(r"^- [\w-]+: *$", last_prompt, re.M), "an algorithm is not described"
    assert attempts[-1].proposal.rescaled
    assert verdict.winner == schedule("bo-ei")


def test_an_llm_that_talks_nonsense_is_replaced_by_the_numeric_search():
    with ScriptedServer(lambda request: "import os") as server:
        _, attempts = decide(llm_planner(server.url, fallbacks := []), "bo-ei")
    assert len(fallbacks) == 4
    assert {attempt.proposal.author for attempt in attempts} == {"baseline", "numeric search"}


@pytest.mark.slow
def test_revision_against_a_real_server(local_url):
    _, attempts = decide(llm_planner(local_url, []), "ga", RevisionSettings(1, 1, 1))
    assert "llm" in {attempt.proposal.author for attempt in attempts}
    assert {attempt.schedule.budget for attempt in attempts} == {BUDGET}
