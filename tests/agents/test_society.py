import pytest
from pydantic import BaseModel

from sparring.agents import Agent, Society
from sparring.errors import InputError


class Move(BaseModel):
    x: int


def agent(name="a", **changes):
    return Agent(name, **{"role": "You move.", "action": Move} | changes)


async def waiting_rule(view, rng):
    return Move(x=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "a.b"}, "without a dot"),
        ({"role": " "}, "role must be text"),
        ({"action": Move(x=1)}, "pydantic model class"),
        ({"action": dict}, "pydantic model class"),
        ({"attributes": "bold"}, "unless it is a dict"),
        ({"policy": "rule"}, "has no rule"),
        ({"policy": "model"}, "or a learner"),
        ({"sees": "stock"}, "sees must be a list"),
        ({"remembers": lambda: {}}, r"remembers must be a plain function of \(state\)"),
        ({"rule": lambda view: None}, r"\(view, rng\)"),
        ({"rule": waiting_rule}, "plain function"),
    ],
)
def test_a_wrong_agent_is_refused_as_it_is_declared(changes, message):
    with pytest.raises(InputError, match=message):
        agent(**changes)


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ({"order": []}, "no agent"),
        ({"order": agent()}, "must be a list"),
        ({"order": [agent(), [agent()]]}, "'a' is in order 2 times"),
        ({"order": [agent(), "settle"]}, r"order\[1\].*\(state, design, rng\)"),
        ({"order": [[agent(), print]]}, "only agents"),
        ({"order": [agent()], "start": 3}, r"\(design, rng\)"),
    ],
)
def test_a_wrong_society_is_refused_as_it_is_declared(declared, message):
    with pytest.raises(InputError, match=message):
        Society(**declared)
