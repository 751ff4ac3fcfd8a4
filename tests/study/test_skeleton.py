import json

import pytest

from sparring.study.reader import parse_study
from sparring.study.skeleton import Skeleton


def declared(**objective):
    inputs = {name: {"low": 0, "high": 1} for name in "ab"} | {"fixed": {"low": 1, "high": 1}}
    internals = {"late": {"depends_on": ["held", "fixed"]}, "held": {}, "free": {}}
    data = {"budget": 1, "inputs": inputs, "internals": internals}
    return Skeleton.declared(parse_study(data | {"objective": {"name": "cost", **objective}}))


def test_the_declared_graph_leaves_out_constants():
    skeleton = declared()
    assert skeleton.inputs == ("a", "b")
    assert skeleton.internals == ("held", "late", "free")
    assert skeleton.edges == [("held", "late")]


@pytest.mark.parametrize(
    ("cause", "effect", "reason"),
    [
        ("late", "held", "cycle"),
        ("free", "free", "cycle"),
        ("held", "a", "input"),
        ("cost", "free", "objective"),
        ("a", "nothing", "unknown"),
        ("a", "late", "already gives"),
    ],
)
def test_refused_edges(cause, effect, reason):
    skeleton = declared()
    assert reason in skeleton.connect(cause, effect)
    assert skeleton == declared()


def test_completion_adds_the_default_edges_to_a_copy():
    skeleton = declared()
    assert skeleton.connect("a", "held") is None
    whole = skeleton.completed()
    assert [whole.parents(name) for name in ("held", "free", "cost")] == [
        ("a",),
        ("a", "b"),
        ("late", "free"),
    ]
    assert skeleton.parents("cost") == ()
    assert declared(depends_on=["late"]).completed().parents("cost") == ("late",)


def test_json_keeps_everything():
    skeleton = declared()
    skeleton.add_internal("queue", "Orders that wait")
    skeleton.connect("queue", "held")
    restored = Skeleton.from_json(json.loads(json.dumps(skeleton.to_json())))
    assert restored.internals == ("free", "queue", "held", "late")
    assert restored.graph.nodes["queue"]["description"] == "Orders that wait"
    assert "already gives" in restored.connect("a", "late")
