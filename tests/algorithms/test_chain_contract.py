"""What every gradient method and LLM baseline must do on a chain."""

import json
from dataclasses import replace
from random import Random

import pytest
import torch

from sparring.algorithms.archive import Query
from sparring.algorithms.gradient.descent import Descent
from sparring.algorithms.llm.prompting import LLMProposer
from sparring.algorithms.registry import ALGORITHMS
from sparring.llm.client import LLM
from sparring.study.spec import LLMEntry
from tests.algorithms.chains import chain_of, play, started
from tests.algorithms.driving import UNIT, archive_of, bowl, empty, history
from tests.scripted import MemoryStore, ScriptedServer, schema_in

DESCENTS = [name for name, kind in ALGORITHMS.items() if issubclass(kind, Descent)]
BASELINES = [name for name, kind in ALGORITHMS.items() if issubclass(kind, LLMProposer)]
everyone = pytest.mark.parametrize("name", DESCENTS + BASELINES)
descents = pytest.mark.parametrize("name", DESCENTS)

SQUARE = {"x": UNIT, "y": UNIT}
MIXED = {
    "real": UNIT,
    "rate": {"low": 0.1, "high": 10, "log": True},
    "count": {"low": 0, "high": 5, "integer": True},
    "kind": {"choices": ["a", "b", "c"]},
}


def guess(request):
    """A random design within the reply's schema, which knows nothing of constraints."""
    rng = Random(request["seed"])

    def value(field):
        if "enum" in field:
            return rng.choice(field["enum"])
        return rng.randint(field.get("minimum", 1), field.get("maximum", 12))

    fields = schema_in(request)["properties"]["design"]["properties"]
    return json.dumps({"design": {name: value(field) for name, field in fields.items()}})


@pytest.fixture(scope="module")
def llm():
    with (
        ScriptedServer(guess) as server,
        LLM(LLMEntry(model="m", base_url=server.url), "planner", MemoryStore()) as model,
    ):
        yield model


def asked(archive):
    return torch.stack([result.query.design for result in archive.results], dim=1)


def short(name):
    """A budget for a few iterations."""
    return 80 if name in DESCENTS else 8


@pytest.mark.slow
@everyone
def test_stays_in_a_mixed_constrained_space_from_an_empty_archive(name, llm):
    problem = chain_of(MIXED, ["real + count <= 3"], llm=llm)
    archive = play(started(name, problem, empty(problem, 2)), bowl, short(name))
    assert short(name) / 2 < archive.spent <= short(name)
    for designs in (asked(archive), archive.x):
        assert problem.space.contains(designs).all()
        torch.testing.assert_close(problem.space.project(designs), designs)


@everyone
def test_meets_an_integer_equality(name, llm):
    inputs = {name: {"low": 0, "high": 10, "integer": True} for name in "abc"}
    problem = chain_of(inputs, ["a + b + c == 10"], llm=llm)
    archive = play(started(name, problem, empty(problem, 1)), bowl, short(name))
    designs = torch.cat([asked(archive)[0], archive.x[0]])
    assert (designs * 11).floor().sum(-1).tolist() == [10] * len(designs)


@everyone
def test_goes_on_when_every_round_fails(name, llm):
    problem = chain_of(SQUARE, llm=llm)
    loop = started(name, problem, empty(problem, 1))
    archive = play(loop, lambda x: bowl(x) * torch.nan, short(name))
    assert problem.space.contains(asked(archive)).all()
    assert archive.y.isnan().all()


@everyone
def test_is_not_led_outside_by_history(name, llm):
    problem = chain_of(SQUARE, llm=llm)
    x = history(problem, bowl, 1, 4).x + 1.5
    archive = play(started(name, problem, archive_of(x, -bowl(x))), bowl, short(name))
    assert problem.space.contains(asked(archive)).all()


@everyone
def test_resumes_from_the_results_alone(name, llm):
    def patchy(x):
        return bowl(x).masked_fill((1000 * x[..., 0]).sin() > 0.7, torch.nan)

    problem = chain_of(MIXED, llm=llm)
    unbroken, resumed = (started(name, problem, empty(problem, 1)) for _ in "ab")
    told = []
    play(unbroken, patchy, short(name), noise=0.05, told=told, finish=False)
    for results in told:
        resumed.tell(results)
    for one, other in zip(unbroken.ask(1000), resumed.ask(1000), strict=True):
        assert one.design.equal(other.design)
        assert replace(one, design=None) == replace(other, design=None)


@pytest.mark.slow
@descents
def test_hands_on_the_bottom_of_a_bowl_despite_noise_and_failed_rounds(name):
    problem = chain_of(SQUARE)
    archive = play(started(name, problem, empty(problem, 16)), bowl, 900, noise=0.01, failing=0.05)
    assert archive.iterates == [len(archive) - 1]
    assert (archive.x[:, -1] - 0.3).norm(dim=1).median() < 0.05
    assert archive.y[:, -1].median() == pytest.approx(0, abs=0.02)


@descents
def test_walks_across_integers(name):
    problem = chain_of({"n": {"low": 0, "high": 14, "integer": True}})
    archive = play(started(name, problem, empty(problem, 16)), bowl, 400)
    assert problem.space.decode(archive.x[:, -1].median(dim=0).values) == {"n": 4}


@pytest.mark.slow
@descents
def test_hands_on_a_design_that_works_when_the_best_ones_fail(name):
    def cliff(x):
        return bowl(x).masked_fill(x[..., 0] < 0.4, torch.nan)

    problem = chain_of(SQUARE)
    archive = play(started(name, problem, empty(problem, 32)), cliff, 400)
    assert cliff(archive.x[:, -1]).isfinite().float().mean() >= 0.75


@pytest.mark.slow
@descents
def test_leaves_a_start_that_fails(name):
    def ledge(x):
        return bowl(1 - x).masked_fill(x[..., 0] < 0.6, torch.nan)

    problem = chain_of(SQUARE)
    archive = play(started(name, problem, empty(problem, 16)), ledge, 400)
    assert ledge(archive.x[:, -1]).nan_to_num(9).median() < 0.03


@descents
def test_starts_from_the_best_design_and_keeps_it_if_nothing_matters(name):
    problem = chain_of(SQUARE)
    x = torch.tensor([[[0.9, 0.9], [0.4, 0.6], [0.1, 0.9]]], dtype=torch.float64)
    archive = play(started(name, problem, archive_of(x, bowl(x))), lambda x: 0 * bowl(x) + 7, 80)
    assert archive.x[0, -1].tolist() == pytest.approx([0.4, 0.6])


@descents
@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_proposes_the_same_at_any_scale(name, scale):
    def tried(loss):
        return asked(play(started(name, problem, empty(problem, 2)), loss, 80))

    problem = chain_of(SQUARE)
    assert tried(lambda x: scale * bowl(x)).equal(tried(bowl))


@descents
def test_waits_for_what_is_pending(name):
    problem = chain_of(SQUARE)
    loop = started(name, problem, empty(problem, 1))
    assert loop.ask(1000, [Query(torch.zeros(1, 2))]) == []


@everyone
def test_says_what_a_study_lacks(name):
    bare = replace(chain_of(SQUARE), guide=None)
    lacks = {"otl-guided": "cost"} | dict.fromkeys(BASELINES, "[llm]")
    objection = ALGORITHMS[name].objection(bare)
    assert lacks[name] in objection if name in lacks else objection is None
    plain = ALGORITHMS[name].objection(replace(bare, chain=False, llm=object()))
    assert "chain" in plain if name.startswith("otl") else plain is None
    assert ALGORITHMS[name].on_request == (name in BASELINES)
