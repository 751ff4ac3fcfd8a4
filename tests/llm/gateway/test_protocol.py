"""The openai SDK against the gateway itself."""

import json
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
from pydantic import BaseModel

from sparring.errors import Interrupted
from sparring.llm.gateway.access import Access, Ticket
from tests.llm.gateway.studies import HELLO, KEY, counting, in_a_round
from tests.scripted import MemoryStore, Response, ScriptedServer, completion, in_turn

TOOL = {"type": "function", "function": {"name": "buy", "parameters": {"type": "object"}}}
BOUGHT = {"id": "c1", "type": "function", "function": {"name": "buy", "arguments": '{"n": 2}'}}
TEXT = {"type": "output_text", "text": "Hi", "annotations": []}
RESPONSE = {
    "output": [{"type": "message", "role": "assistant", "content": [TEXT]}],
    "usage": {"input_tokens": 7, "output_tokens": 2},
}


def tokens(store):
    return [(reply.tokens_in, reply.tokens_out) for reply in store.replies.values()]


def test_a_schema_passes_and_the_studys_settings_win():
    class Order(BaseModel):
        units: int

    settings = {"temperature": 0.5, "max_tokens": 9, "extra": {"reasoning_effort": "low"}}
    with in_a_round(in_turn('{"units": 3}'), **settings) as (client, server):
        theirs = {"temperature": 1, "top_p": 0.3, "max_completion_tokens": 99}
        reply = client.chat.completions.parse(**HELLO, **theirs, response_format=Order)
    assert reply.choices[0].message.parsed == Order(units=3)
    assert server.requests[0].pop("response_format")["json_schema"]["name"] == "Order"
    ours = {"model": "ours", "temperature": 0.5, "top_p": 0.3, "max_tokens": 9}
    assert server.requests[0] == HELLO | ours | settings["extra"]


def test_a_stream_with_tools_is_journalled_before_its_first_chunk():
    body = completion("Buying.", "tool_calls").body
    body["choices"][0]["message"]["tool_calls"] = [BOUGHT]
    store, asked = MemoryStore(), {"tools": [TOOL], "stream_options": {"include_usage": True}}
    with (
        in_a_round(in_turn(Response(body=body)), store) as (client, server),
        client.chat.completions.stream(**HELLO, **asked) as stream,
    ):
        assert tokens(store) == [(10, 5)]
        final = stream.get_final_completion()
    message = final.choices[0].message
    assert (message.content, message.tool_calls[0].function.arguments) == ("Buying.", '{"n": 2}')
    assert (final.choices[0].finish_reason, final.usage.prompt_tokens) == ("tool_calls", 10)
    assert server.requests[0]["tools"] == [TOOL]


def test_embeddings_and_responses_pass_through_are_counted_and_replayed():
    events = [{"type": "response.output_text.delta", "delta": "Hi"}]
    events += [{"type": "response.completed", "response": RESPONSE}]
    stream = "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)
    vectors = {"data": [{"embedding": [0.5], "index": 0}], "usage": {"prompt_tokens": 3}}
    broken = stream.partition("event: response.completed")[0]
    replies = [Response(body=body) for body in (vectors, RESPONSE, broken, stream)]
    store = MemoryStore()
    for paths in (["/v1/embeddings", *["/v1/responses"] * 3], []):
        with in_a_round(in_turn(*replies), store) as (client, server):
            assert client.embeddings.create(model="small", input="a").data[0].embedding == [0.5]
            assert client.responses.create(model="theirs", input="a").output_text == "Hi"
            heard = client.responses.create(model="theirs", input="a", stream=True)
            assert [event.type for event in heard] == [event["type"] for event in events]
        assert server.paths == paths
    assert tokens(store) == [(3, 0), (7, 2), (7, 2)]
    assert [json.loads(r.prompt)["model"] for r in store.replies.values()][:2] == ["small", "ours"]


def test_what_is_not_served_is_explained_and_reaches_no_provider(monkeypatch):
    monkeypatch.setattr("sparring.llm.gateway.app.MAX_REQUEST_BYTES", 2**20)
    with in_a_round(counting()) as (client, server):
        with pytest.raises(openai.NotFoundError, match="GET /v1/models is not served"):
            client.models.list()
        with pytest.raises(openai.APIStatusError, match="at most 1 MB"):
            client.embeddings.create(model="m", input="a" * 2**21)
        with pytest.raises(openai.BadRequestError, match="JSON object"):
            client.post("/chat/completions", cast_to=object, body=[1])
        assert str(client.base_url).startswith("http://127.0.0.1:")
    assert server.requests == []


def test_a_refused_prompt_is_the_programs_to_handle_and_an_echoed_key_is_hidden():
    filtered = Response(400, {"error": {"code": "content_filter", "message": f"No, {KEY}"}})
    with in_a_round(in_turn(filtered, f"Yes, {KEY}")) as (client, _):
        with pytest.raises(openai.BadRequestError, match=r"No, \[key\]"):
            client.chat.completions.create(**HELLO)
        assert client.chat.completions.create(**HELLO).choices[0].message.content == "Yes, [key]"


def test_a_client_that_times_out_and_retries_pays_once():
    slow = threading.Event()
    with in_a_round(lambda request: str(slow.wait(60))) as (client, server):
        with pytest.raises(openai.APITimeoutError):
            client.with_options(timeout=1, max_retries=0).chat.completions.create(**HELLO)
        time.sleep(0.5)  # As the SDK does before a retry.
        slow.set()
        client.chat.completions.create(**HELLO)
    assert len(server.requests) == 1


def test_a_client_that_gives_up_during_an_outage_voids_its_round():
    def give_up():
        with (
            in_a_round(in_turn(Response(503, headers={"retry-after": 3}), "late")) as (client, _),
            pytest.raises(openai.APITimeoutError),
        ):
            client.with_options(timeout=1.5, max_retries=0).chat.completions.create(**HELLO)

    with pytest.raises(Interrupted, match="stopped waiting"):
        give_up()


def test_a_proxy_is_told_to_leave_the_gateway_alone(monkeypatch):
    with ScriptedServer(in_turn("from the proxy")) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url.removesuffix("/v1"))
        monkeypatch.setenv("no_proxy", "intranet")
        with in_a_round(counting()) as (client, _):
            assert client.chat.completions.create(**HELLO).choices[0].message.content == "0"
    assert (proxy.requests, os.environ["no_proxy"]) == ([], "intranet")


def test_no_more_calls_are_in_flight_than_the_concurrency():
    inside, crowds = [], []

    def reply(request):
        inside.append(request)
        time.sleep(0.05)
        crowds.append(len(inside))
        inside.pop()
        return "1"

    with in_a_round(reply, concurrency=2) as (client, _), ThreadPoolExecutor(8) as pool:
        [*pool.map(lambda _: client.chat.completions.create(**HELLO), range(8))]
    assert len(crowds) == 8
    assert max(crowds) <= 2


def test_a_worker_that_cannot_reach_the_gateway_says_where_to_run():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        ticket = Ticket(Access(deaf.getsockname()[1], "secret", frozenset()), "round")
        with pytest.raises(Interrupted, match="own machine"):
            ticket.claim("lane")
