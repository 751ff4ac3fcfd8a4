"""What an agent is told, and the name under which its reply is journalled."""

from pydantic import BaseModel, Field

from sparring.agents import Agent, Society, View
from sparring.agents.prompt import Prompter
from sparring.llm.client import LLM
from sparring.simulators.society import SocietySimulator
from sparring.study.reader import parse_study
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore, ScriptedServer, in_turn, prompt_of


class Bid(BaseModel):
    price: float = Field(description="in coins")


def settle(state, design, rng):
    state["value"], state["ann"]["gain"] = 1, 7


def test_an_agent_is_told_the_round_its_payoff_and_what_values_mean():
    ann = Agent(
        "ann",
        role="Bid.",
        action=Bid,
        remembers=["ann.price", "value", "pool.stock"],
        payoff="ann.gain",
    )
    society = Society(start={"pool": {"stock": 3}}, order=[ann, settle], meanings={"stock": "tons"})
    objective = {"name": "value", "description": "welfare"}
    study = parse_study(
        {
            "budget": 9,
            "objective": objective,
            "inputs": {"x": {"low": 0, "high": 1}},
            "simulator": {"step": "m.py:s"},
        }
    )
    with (
        ScriptedServer(in_turn('{"price": 2}')) as server,
        LLM(LLMEntry(model="m", base_url=server.url), "agents", MemoryStore()) as llm,
    ):
        list(SocietySimulator(society, study, llm).advance(None, {"x": 0}, [1, 2], "ab", age=10))
    first, second = map(prompt_of, server.requests)
    assert "This is round 11." in first
    assert "payoff" not in first
    told = [
        "- ann.price: 2.0 (in coins)",
        "- value: 1 (welfare)",
        "- pool.stock: 3 (tons)",
        "- your payoff: 7",
    ]
    assert "\n".join(told) in second
    assert "This is round 12." in second


def test_replies_keep_the_keys_that_the_first_release_gave_them():
    view = View(
        attributes={"age": 3}, design={"x": 0.5}, seen={"a": [1.5]}, remembered={"b": "hi"}, round=4
    )
    assert Prompter({"x": "a tax"}, {"a": "apples"}).digest("Bid.", view) == "e0b1e22abea7fc73"
