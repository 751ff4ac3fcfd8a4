"""A program that was written for one provider, behind the gateway to another."""

import os
import urllib.request

import openai
import pytest

from sparring.llm.client import LLM
from sparring.llm.gateway.access import Access
from sparring.llm.gateway.server import open_gateway
from sparring.study.spec import LLMEntry
from tests.llm.gateway.studies import HELLO, KEY, counting, in_a_round
from tests.llm.test_connection import complete
from tests.scripted import MemoryStore, Response, ScriptedServer, completion, in_turn

LIMITS = ("max_tokens", "max_completion_tokens")


def limits(request):
    return {name: request[name] for name in LIMITS if name in request}


@pytest.mark.parametrize("theirs", LIMITS)
@pytest.mark.parametrize(
    "refusal", [None, "Use 'max_completion_tokens' instead.", "Unknown field: max_tokens"]
)
def test_the_length_limit_goes_under_the_name_that_the_server_honours(theirs, refusal):
    def reply(request):
        return Response(400, refusal) if refusal and "max_tokens" in request else "1"

    with in_a_round(reply) as (client, server):
        for _ in range(2):
            client.chat.completions.create(**HELLO, **{theirs: 7})
    honoured = [{"max_completion_tokens": 7}] * 2 if refusal else [{"max_tokens": 7}]
    assert [*map(limits, server.requests)] == [{"max_tokens": 7}, *honoured]


def test_the_programs_own_name_for_the_limit_is_tried_whatever_the_refusal_says():
    with in_a_round(lambda r: Response(400) if "max_tokens" in r else "1") as (client, server):
        client.chat.completions.create(**HELLO, max_completion_tokens=7)
    assert [*map(limits, server.requests)] == [{"max_tokens": 7}, {"max_completion_tokens": 7}]


def test_a_call_in_flight_adapts_though_another_has_just_done_so():
    def reply(request):
        if request is server.requests[0]:
            client.chat.completions.create(**HELLO, max_tokens=7)
        return Response(400, "Use max_completion_tokens") if "max_tokens" in request else "1"

    with in_a_round(reply) as (client, server):
        client.chat.completions.create(**HELLO, max_tokens=8)
    assert limits(server.requests[-1]) == {"max_completion_tokens": 8}


@pytest.mark.parametrize("words", ["Unrecognized: {}", "Rule 12"])
def test_hints_for_another_model_are_left_out_once_refused(words):
    hints = {"reasoning_effort": "minimal", "verbosity": "low"}

    def reply(request):
        refused = [name for name in hints if name in request]
        return Response(400, words.format(refused[0])) if refused else "1"

    with in_a_round(reply) as (client, server):
        for _ in range(2):
            client.chat.completions.create(**HELLO, **hints, seed=3)
    assert server.requests[0].items() >= hints.items()
    assert server.requests[-2:] == [HELLO | {"model": "ours", "seed": 3}] * 2


def test_a_programs_headers_pass_but_no_credentials(monkeypatch):
    monkeypatch.setenv("OPENAI_ORG_ID", "secret")
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", "X-Token: secret")
    with in_a_round(counting()) as (client, server):
        theirs = {"OpenAI-Beta": "b=v2", "X-Title": "Town", "X-Copy": client.api_key}
        client.chat.completions.create(**HELLO, extra_headers=theirs | {"api-key": "secret"})
    [sent] = server.headers
    assert (sent["openai-beta"], sent["x-title"]) == ("b=v2", "Town")
    assert sent["authorization"] == f"Bearer {KEY}"
    assert "secret" not in str(sent)
    assert client.api_key not in str(sent)


def test_each_streamed_choice_has_its_logprobs_once():
    [choice] = completion("a").body["choices"]
    token = {"token": "a", "logprob": -1.0, "bytes": None, "top_logprobs": []}
    two = Response(body={"choices": [choice | {"logprobs": {"content": [token]}}] * 2})
    with (
        in_a_round(in_turn(two)) as (client, _),
        client.chat.completions.stream(**HELLO, n=2, logprobs=True) as stream,
    ):
        choices = stream.get_final_completion().choices
    heard = [(c.message.role, c.message.content, len(c.logprobs.content)) for c in choices]
    assert heard == [("assistant", "a", 1)] * 2


def test_embeddings_go_to_their_own_azure_deployment():
    with ScriptedServer(in_turn(Response(body={"data": [{"embedding": [1.0]}]}))) as server:
        url = server.url.replace("/v1", "/openai/deployments/chat?api-version=2024-10-21")
        with (
            LLM(LLMEntry(model="chat", base_url=url), "agents", MemoryStore()) as llm,
            open_gateway(llm, []),
            openai.OpenAI() as client,
        ):
            client.embeddings.create(model="small", input="a")
    assert server.paths == ["/openai/deployments/small/embeddings?api-version=2024-10-21"]


@pytest.fixture
def system_proxy(monkeypatch):
    """As on macOS and Windows, the system's setting holds unless a variable names any proxy."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with ScriptedServer(in_turn("from the proxy")) as proxy:
        setting = {"http": proxy.url.removesuffix("/v1")}

        def getproxies():
            return urllib.request.getproxies_environment() or setting

        for module in ("urllib.request", "httpx2._utils"):
            monkeypatch.setattr(f"{module}.getproxies", getproxies)
        yield proxy


def test_a_system_proxy_is_kept_for_all_but_the_gateway(system_proxy):
    with in_a_round(counting()) as (client, _):
        assert client.chat.completions.create(**HELLO).choices[0].message.content == "0"
        assert urllib.request.getproxies()["http"] == system_proxy.url.removesuffix("/v1")
    assert system_proxy.requests == []


@pytest.mark.parametrize(("exempt", "heard"), [(True, "0"), (False, "from the proxy")])
def test_the_systems_exceptions_hold_for_the_provider(system_proxy, monkeypatch, exempt, heard):
    monkeypatch.setattr("sparring.llm.endpoint.Endpoint.is_loopback", False)
    monkeypatch.setattr("urllib.request.proxy_bypass", lambda host: exempt)
    with ScriptedServer(counting()) as server:
        assert complete(server).text == heard


@pytest.mark.parametrize(
    ("own", "given"), [({}, "1"), ({"OPENAI_AGENTS_DISABLE_TRACING": "0"}, "0")]
)
def test_the_agents_sdk_sends_no_traces_unless_the_user_asks(monkeypatch, own, given):
    monkeypatch.setattr(os, "environ", own)
    environment = Access(1, "secret", frozenset()).environment("lane")
    assert environment["OPENAI_AGENTS_DISABLE_TRACING"] == given
