import json
import re
from functools import partial

import networkx as nx
import pytest

from sparring.errors import Interrupted
from sparring.llm.client import LLM
from sparring.replicas.skeletons.discovery import DRAWS, draw_skeletons
from sparring.study.spec import LLMEntry
from tests.replicas import systems
from tests.replicas.systems import observations, uniform
from tests.scripted import MemoryStore, ScriptedServer, prompt_of

box = partial(systems.box, discovery="breadth-first")
SHOP = {"x0": ["demand"], "x1": ["cost"], "demand": ["stock_outs"], "stock_outs": ["cost"]}


def cause_in(request):
    found = re.search(r"directly caused by (\S+)\.", prompt_of(request))
    return found and found[1]


def planner(effects, internals=("demand", "Stock outs")):
    def reply(request):
        if cause := cause_in(request):
            return json.dumps({"effects": effects.get(cause, [])})
        return json.dumps({"internals": [{"name": n, "description": "Units"} for n in internals]})

    return reply


def draw(url, study, space, store=None):
    x = uniform(20, space.d)
    data = observations(x, x[:, 0], x[:, :1].repeat(1, len(study.internals)))
    with LLM(LLMEntry(model="test", base_url=url), "planner", store or MemoryStore()) as llm:
        return draw_skeletons(study, space, data, llm if url else None, 0)


def test_variables_are_expanded_breadth_first_with_history_and_hints():
    with ScriptedServer(planner(SHOP, ["demand", "Stock outs", "X0", "?"])) as server:
        drawing = draw(server.url, *box(2))
    assert (drawing.source, drawing.notes) == ("llm", [])
    assert set(drawing.skeletons[0].edges) == {(c, e) for c in SHOP for e in SHOP[c]}
    causes = [cause_in(request) for request in server.requests]
    assert list(dict.fromkeys(causes)) == [None, "x0", "x1", "demand", "stock_outs"]
    assert (
        len({request["seed"] for request in server.requests})
        == len(causes)
        == 5 * DRAWS["breadth-first"]
    )
    prompts = {cause_in(request): prompt_of(request) for request in server.requests}
    assert "cost: +1.00" in prompts["x0"]
    assert "stock_outs <- demand" in prompts["stock_outs"]


def test_the_guesses_follow_the_llms_skeletons_so_that_a_poor_one_costs_nothing():
    with ScriptedServer(planner(SHOP)) as server:
        assert draw(server.url, *box(2)).skeletons[1:] == draw(None, *box(2)).skeletons


def test_a_cycle_is_refused_and_noted():
    with ScriptedServer(planner(SHOP | {"stock_outs": ["demand", "cost"]})) as server:
        drawing = draw(server.url, *box(2))
    assert ("stock_outs", "demand") not in drawing.skeletons[0].edges
    assert "cycle" in drawing.notes[0]


def test_an_unknown_name_is_asked_again():
    def reply(request):
        corrected = "could not be used" in prompt_of(request)
        return planner(SHOP if corrected else SHOP | {"x0": ["weather"]})(request)

    with ScriptedServer(reply) as server:
        assert draw(server.url, *box(2)).skeletons[0].parents("demand") == ("x0",)


def test_nonsense_falls_back_to_the_data_and_says_so():
    with ScriptedServer(lambda request: "I would rather not.") as server:
        drawing = draw(server.url, *box(2))
    assert drawing.source == "data"
    assert "no usable skeleton" in drawing.notes[0]
    assert drawing.skeletons == draw(None, *box(2)).skeletons


def test_an_outage_is_not_mistaken_for_nonsense(monkeypatch):
    def down(*args, **kwargs):
        raise Interrupted("down")

    monkeypatch.setattr(LLM, "ask", down)
    with ScriptedServer(planner(SHOP)) as server, pytest.raises(Interrupted):
        draw(server.url, *box(2))


def test_depends_on_is_honoured_by_every_skeleton():
    objective = {"name": "cost", "goal": "minimize", "depends_on": ["stock", "wait"]}
    study, space = box(
        2, objective=objective, internals={"stock": {"depends_on": ["x1"]}, "wait": {}}
    )
    with ScriptedServer(planner({"x0": ["wait", "demand"]})) as server:
        drawing = draw(server.url, study, space)
    assert drawing.source == "llm"
    for skeleton in drawing.skeletons:
        assert skeleton.parents("stock") == ("x1",)
        assert skeleton.parents("cost") == ("stock", "wait")
        assert set(skeleton.internals) == {"stock", "wait"}


def test_nothing_is_paid_for_twice():
    store = MemoryStore()
    with ScriptedServer(planner(SHOP)) as server:
        first = draw(server.url, *box(2), store)
        paid = len(server.requests)
        assert draw(server.url, *box(2), store) == first
        assert len(server.requests) == paid


def test_prompts_stay_short_for_a_large_study():
    inputs = {f"input_{i}": {"low": 0, "high": 1, "description": "word " * 99} for i in range(30)}
    everything = {name: ["demand", "stock_outs", "cost"] for name in inputs}
    with ScriptedServer(planner(everything)) as server:
        draw(server.url, *box(0, inputs=inputs, description="Long. " * 5000))
    assert max(len(prompt_of(request)) for request in server.requests) < 8000


@pytest.mark.slow
def test_a_real_model_gives_valid_skeletons(local_url, monkeypatch):
    monkeypatch.setattr("sparring.replicas.skeletons.discovery.DRAWS", {"breadth-first": 1})
    drawing = draw(local_url, *box(1, description="The price x0 sets demand, which sets cost."))
    assert drawing.source == "llm"
    for skeleton in drawing.skeletons:
        assert nx.is_directed_acyclic_graph(skeleton.graph)
        assert nx.has_path(skeleton.graph, "x0", "cost")


def test_by_default_the_whole_graph_is_asked_for_in_one_call():
    effects = {"Demand": ["x0", "cost"], "cost": ["demand", "x1", "weather"]}
    reply = {
        "internals": [{"name": "Demand", "description": "Units"}],
        "effects": [{"name": name, "causes": causes} for name, causes in effects.items()],
    }
    with ScriptedServer(lambda request: json.dumps(reply)) as server:
        drawing = draw(server.url, *systems.box(2))
    assert len(server.requests) == 1
    assert set(drawing.skeletons[0].edges) == {("x0", "demand"), ("demand", "cost"), ("x1", "cost")}
    assert drawing.notes[0].startswith("2 of the LLM's edges were refused")
