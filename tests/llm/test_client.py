import json
from dataclasses import asdict

import pytest
from pydantic import BaseModel, Field, field_validator

from sparring.llm.client import ATTEMPTS, LLM, InvalidReply
from sparring.llm.parsing import ValidatorCrashed
from sparring.study.limits import MAX_REPLY_CHARS
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore, Response, ScriptedServer, completion, in_turn, prompt_of


class Order(BaseModel):
    units: int = Field(ge=0, le=9)


GOOD = '{"units": 3}'


def ask(server, store, shape=Order, prompt="How many?", check=None):
    with LLM(LLMEntry(model="m", base_url=server.url), "planner", store) as llm:
        return llm.ask(prompt, shape, key="k", seed=1, check=check)


def test_a_reply_is_stored_with_its_prompt_and_tokens():
    store = MemoryStore()
    with ScriptedServer(in_turn(GOOD)) as server:
        assert ask(server, store, prompt="{{ 7 * 7 }} {0}") == Order(units=3)
    sent = prompt_of(server.requests[0])
    assert sent.startswith("{{ 7 * 7 }} {0}\n")
    assert '{"units": <integer from 0 up to 9>}' in sent
    assert json.loads(json.dumps(asdict(*store.replies.values()))) == {
        "role": "planner",
        "text": GOOD,
        "tokens_in": 10,
        "tokens_out": 5,
        "fault": None,
        "repaired": False,
        "prompt": sent,
        "status": 200,
        "tokens_cached": 0,
    }


def test_an_action_out_of_range_is_asked_for_again_and_never_clipped():
    store = MemoryStore()
    with ScriptedServer(in_turn('{"units": 12}', f"Sorry! {GOOD}")) as server:
        assert ask(server, store).units == 3
    first, second = server.requests
    assert "less than or equal to 9, not 12" in prompt_of(second)
    assert first["seed"] != second["seed"]
    assert [(bool(r.fault), r.repaired) for r in store.replies.values()] == [
        (True, False),
        (False, True),
    ]


def test_the_callers_check_is_sent_back_too():
    def even(order):
        if order.units % 2:
            raise ValueError("units come in pairs")

    with ScriptedServer(in_turn(GOOD, '{"units": 4}')) as server:
        assert ask(server, MemoryStore(), check=even).units == 4
    assert "units come in pairs" in prompt_of(server.requests[1])


@pytest.mark.parametrize(
    ("reply", "fault"),
    [
        (completion(None), "no JSON object"),
        (Response(body={"choices": [{"finish_reason": "stop"}], "usage": None}), "no JSON object"),
        (completion(GOOD, "length"), "cut off"),
        (completion(GOOD + " " * MAX_REPLY_CHARS), "longer than"),
        (Response(400, {"error": "request exceeds the available context size"}), "too long"),
    ],
)
def test_attempts_are_bounded_and_each_is_kept(reply, fault):
    store = MemoryStore()
    server = ScriptedServer(lambda request: reply if "How many?" in prompt_of(request) else GOOD)
    with server, pytest.raises(InvalidReply, match=fault):
        ask(server, store)
    assert len(server.requests) == len(store.replies)
    assert sum("How many?" in prompt_of(request) for request in server.requests) == ATTEMPTS
    assert all(len(kept.text) <= MAX_REPLY_CHARS for kept in store.replies.values())


def test_a_resumed_question_pays_only_for_what_is_missing():
    store = MemoryStore()
    with ScriptedServer(in_turn("no", GOOD)) as server:
        ask(server, store)
        store.replies.popitem()
        assert ask(server, store).units == ask(server, store).units == 3
    assert len(server.requests) == 3
    assert server.requests[2] == server.requests[1]


def test_a_replay_needs_no_server(tmp_path):
    store = MemoryStore()
    with ScriptedServer(in_turn(GOOD)) as server:
        entry = LLMEntry(model="gone.gguf", base_url=server.url)
        with LLM(entry, "planner", store) as llm:
            llm.ask("How many?", Order, key="k", seed=1)
    gone = LLMEntry(model=str(tmp_path / "gone.gguf"))
    assert LLM(gone, "planner", store).ask("How many?", Order, key="k", seed=1).units == 3


def test_a_crashing_validator_does_not_lose_the_paid_reply():
    class Broken(Order):
        @field_validator("units")
        @classmethod
        def divide(cls, units):
            return units / 0

    store = MemoryStore()
    with ScriptedServer(in_turn(GOOD)) as server, pytest.raises(ValidatorCrashed):
        ask(server, store, Broken)
    assert [reply.text for reply in store.replies.values()] == [GOOD]
