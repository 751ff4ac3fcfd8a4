import json
from dataclasses import replace

import pytest
import torch

from sparring.algorithms.protocol import Problem
from sparring.llm.client import LLM
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space
from sparring.study.spec import LLMEntry
from tests.algorithms.chains import play, started
from tests.algorithms.driving import archive_of, bowl, empty
from tests.scripted import MemoryStore, ScriptedServer, in_turn, prompt_of, schema_in

everyone = pytest.mark.parametrize("name", ["llm-solver", "llm-solver-cot", "llm-designer"])

STUDY = parse_study(
    {
        "description": "A stall sells {{ lemonade }}.",
        "budget": 10,
        "objective": {"name": "profit", "goal": "maximize"},
        "inputs": {
            "price [€]": {"low": 1, "high": 5, "description": "Of one glass"},
            "jugs": {"low": 0, "high": 9, "integer": True},
        },
        "constraints": ["jugs <= 6"],
    }
)
SPACE = Space(STUDY)
DESIGN = {"price [€]": 2.5, "jugs": 4}


def reply(**changes):
    return json.dumps({"design": DESIGN | changes})


def problem_at(url, store=None):
    llm = LLM(LLMEntry(model="m", base_url=url), "planner", store or MemoryStore())
    return Problem(SPACE, llm=llm, study=STUDY)


def first_design(name, problem, archive=None):
    with problem.llm:
        [query] = started(name, problem, archive or empty(problem, 1)).ask(10)
    return SPACE.decode(query.design[0])


@everyone
def test_speaks_in_the_users_names_and_units(name):
    x = SPACE.encode_all([{"price [€]": 3, "jugs": 2}, {"price [€]": 1.5, "jugs": 6}])[None]
    with ScriptedServer(in_turn(reply())) as server:
        archive = archive_of(x, torch.tensor([[-17.5, torch.nan]]))
        assert first_design(name, problem_at(server.url), archive) == DESIGN
    [request] = server.requests
    prompt = prompt_of(request)
    assert '{"price [€]": 3.0, "jugs": 2} -> 17.5\n' in prompt
    assert '{"price [€]": 1.5, "jugs": 6} -> failed\n' in prompt
    assert "- jugs: a whole number from 0 to 9\nConstraint: jugs <= 6\n" in prompt
    for context in (STUDY.description, "Of one glass", "profit"):
        assert (context in prompt) == (name == "llm-designer")
    first_field = next(iter(schema_in(request)["properties"]))
    assert first_field == ("reasoning" if name == "llm-solver-cot" else "design")


@everyone
def test_a_design_that_breaks_a_constraint_is_asked_for_again_and_paid_for_once(name):
    store = MemoryStore()
    with ScriptedServer(in_turn(reply(jugs=8), reply())) as server:
        for _ in range(2):
            assert first_design(name, problem_at(server.url, store)) == DESIGN
    assert len(server.requests) == 2
    assert "breaks a bound or a constraint" in prompt_of(server.requests[1])


@everyone
def test_a_numeric_proposal_stands_in_near_the_best_design(name):
    x = SPACE.encode_all([{"price [€]": 1, "jugs": 0}, {"price [€]": 5, "jugs": 6}])[None]
    with ScriptedServer(in_turn("I would rather not.")) as server:
        design = first_design(name, problem_at(server.url), archive_of(x, -x.sum(-1)))
    assert design["price [€]"] > 3.5
    assert 3 <= design["jugs"] <= 6


def test_the_designer_follows_one_trajectory_and_hands_on_its_last_design():
    with ScriptedServer(in_turn(reply(jugs=1), reply(jugs=2), reply())) as server:
        problem = replace(problem_at(server.url), chain=True, rounds=40)
        with problem.llm:
            archive = play(started("llm-designer", problem, empty(problem, 1)), bowl, 3)
    assert [result.query.start for result in archive.results] == [None, 0, 1]
    assert SPACE.decode(archive.x[0, archive.iterates[0]]) == DESIGN


@pytest.mark.slow
@everyone
def test_the_real_server_gives_a_design(name, local_url):
    store = MemoryStore()
    problem = problem_at(local_url, store)
    study = STUDY.model_copy(update={"constraints": ()})
    design = first_design(name, replace(problem, study=study, space=Space(study)))
    *_, last = store.replies.values()
    assert last.fault is None
    assert design["price [€]"] == json.loads(last.text)["design"]["price [€]_x100"] / 100


def test_the_designer_leaves_a_dead_trajectory_and_the_designs_chosen_on_it():
    def dying(_):
        return torch.tensor([next(losses, 0.0)], dtype=torch.float64)

    losses = iter([3.0, 4.0, 5.0, 4.0])
    with ScriptedServer(in_turn(*4 * [reply()], reply(jugs=1))) as server:
        problem = replace(problem_at(server.url), chain=True, rounds=4)
        with problem.llm:
            loop = started("llm-designer", problem, empty(problem, 1))
            archive = play(loop, dying, 20, finish=False)
            assert loop.ask(99)[0].start is None
            loop.finish()
    assert SPACE.decode(archive.x[0, -1]) == DESIGN
