"""Each mock answers in the shape that its provider documents. No provider is contacted."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pydantic import BaseModel, Field

from sparring.errors import InputError, Interrupted
from sparring.llm import stopping
from sparring.llm.client import LLM, InvalidReply
from sparring.llm.replies import CUT_OFF, Reply
from sparring.study.reader import load_study, parse_study
from tests.command_line import Toy, write_bowl_history
from tests.drivers import driving
from tests.scripted import (
    MemoryStore,
    Response,
    ScriptedServer,
    completion,
    in_turn,
    prompt_of,
    schema_in,
)

GOOD = '{"price": 6.5}'


class Bid(BaseModel):
    price: float = Field(ge=6, le=8)


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The retry policy's pauses, which are noted and not taken."""
    noted = []
    monkeypatch.setattr(stopping.Brake, "pause", lambda self, seconds: noted.append(seconds))
    return noted


def model(server, store=None, **settings):
    llm = {"model": "m", "base_url": server.url} | settings
    study = parse_study({"budget": 9, "inputs": {"x": {"low": 0, "high": 1}}, "llm": llm})
    return LLM(study.llm_for("agents"), "agents", store or MemoryStore())


def ask(server, store=None, **settings):
    with model(server, store, **settings) as llm:
        return llm.ask("Bid.", Bid, key="k", seed=1).price


def error(status, message, **more):
    return Response(status, {"error": {"message": message, **more}})


def choice(**fields):
    return Response(body={"choices": [{"message": {"content": None}} | fields]})


DROPPED = {"code": 502, "message": "Provider disconnected"}


@pytest.mark.parametrize(
    "response", [choice(finish_reason="error", error=DROPPED), Response(body={"error": DROPPED})]
)
def test_openrouters_error_inside_a_200_is_an_outage(response):
    store = MemoryStore()
    with ScriptedServer(in_turn(response, GOOD, response)) as server:
        assert ask(server) == 6.5
        with pytest.raises(Interrupted, match="Provider disconnected"):
            ask(server, store)
    assert store.replies == {}


@pytest.mark.parametrize(
    ("response", "reason"),
    [
        (error(400, "It was filtered.", code="content_filter", param="prompt"), "was filtered"),
        (error(400, "Against policy.", code="invalid_prompt"), "Against policy"),
        (error(403, "Flagged.", metadata={"reasons": ["hate"], "flagged_input": "B"}), "Flagged"),
        (choice(message={"content": None, "refusal": "I will not."}), "I will not"),
        (choice(finish_reason="content_filter"), "content_filter"),
        (error(400, "prompt is too long: 210000 tokens > 200000 maximum"), "too long"),
        (error(400, "maximum context length is 16 tokens (90 in the messages)"), "too long"),
    ],
)
def test_one_refused_prompt_is_an_unusable_reply_with_its_reason(response, reason):
    server = ScriptedServer(lambda request: response if "Bid." in prompt_of(request) else GOOD)
    with server, pytest.raises(InvalidReply, match=reason):
        ask(server)
    assert sum("Bid." in prompt_of(request) for request in server.requests) == 3


@pytest.mark.parametrize(
    "message",
    [
        "'max_tokens' or 'max_completion_tokens' is too large: 9000. This model's maximum "
        "context length is 4096 tokens and your request has 20 input tokens",
        "This model's maximum context length is 4096 tokens. However, you requested 9020 tokens "
        "(20 in the messages, 9000 in the completion).",
        "max_tokens: 9000 > 8192, which is the maximum allowed number of output tokens",
    ],
)
def test_too_large_a_max_tokens_is_a_setting_to_mend(message):
    server = ScriptedServer(in_turn(error(400, message)))
    with server, pytest.raises(InputError, match=r"Lower .*max_tokens"):
        ask(server, max_tokens=9000)
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("message", "kind", "remedy"),
    [
        ("Please pass a valid API key", InputError, "api_key_env"),
        ("Your credit balance is too low to access the API", Interrupted, "Add credit"),
    ],
)
def test_a_400_may_be_about_the_account(message, kind, remedy):
    with ScriptedServer(in_turn(error(400, message))) as server, pytest.raises(kind, match=remedy):
        ask(server)
    assert len(server.requests) == 1


def test_the_wait_is_read_from_geminis_body_and_openais_header(pauses):
    info = {"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": "37s"}
    gemini = Response(429, [{"error": {"status": "RESOURCE_EXHAUSTED", "details": [info]}}])
    openai = Response(429, headers={"retry-after-ms": "20500"})
    with ScriptedServer(in_turn(gemini, openai, GOOD)) as server:
        assert ask(server) == 6.5
    assert pauses == [37, 20.5]


@pytest.mark.parametrize("headers", [{}, {"retry-after": "100"}])
def test_a_rate_limit_is_waited_out_for_a_few_minutes(pauses, headers):
    server = ScriptedServer(in_turn(Response(429, headers=headers)))
    with server, pytest.raises(Interrupted):
        ask(server)
    assert 150 <= sum(pauses) <= 360


def test_extra_fields_are_sent_as_they_are():
    extra = {"reasoning_effort": "low", "chat_template_kwargs": {"enable_thinking": False}}
    with ScriptedServer(in_turn(GOOD)) as server:
        ask(server, extra=extra)
        with pytest.raises(InputError, match="sparring sets it"):
            ask(server, extra={"stream": True})
    assert server.requests[0].items() >= extra.items()


def test_a_slow_reply_is_asked_for_twice_and_may_be_billed():
    released = threading.Event()
    with ScriptedServer(lambda request: str(released.wait())) as server:
        with pytest.raises(Interrupted, match=r"may bill both.*timeout") as stop:
            ask(server, timeout=1)
        released.set()
    assert len(server.requests) == 2
    assert "Nothing was charged" not in str(stop.value)


def test_thinking_that_only_the_total_shows_is_counted():
    usage = {"prompt_tokens": 10, "completion_tokens": 5, "total_tokens": 115}
    store, thought = MemoryStore(), Response(body=completion(GOOD).body | {"usage": usage})
    with ScriptedServer(in_turn(thought)) as server:
        ask(server, store)
    assert [reply.tokens_out for reply in store.replies.values()] == [105]


def test_azures_dated_address_keeps_its_version_and_gets_its_header(monkeypatch):
    monkeypatch.setenv("AZURE_KEY", "azure-secret")
    with ScriptedServer(in_turn(GOOD)) as server:
        url = server.url.replace("/v1", "/openai/deployments/d?api-version=2024-10-21")
        ask(server, base_url=url, api_key_env="AZURE_KEY")
        with pytest.raises(InputError, match="must not hold"):
            ask(server, base_url=f"{url}&api-key=secret")
    assert server.paths == ["/openai/deployments/d/chat/completions?api-version=2024-10-21"]
    assert server.headers[0]["api-key"] == "azure-secret"


def test_openai_gets_its_organisation_and_its_name_for_the_limit(monkeypatch):
    monkeypatch.setattr("sparring.llm.endpoint.Endpoint.is_openai", True)
    monkeypatch.setenv("OPENAI_API_KEY", "sk-test-0123456789")
    monkeypatch.setenv("OPENAI_ORG_ID", "org-1")
    with ScriptedServer(in_turn(GOOD)) as server:
        ask(server, max_tokens=50)
    assert server.headers[0]["openai-organization"] == "org-1"
    assert server.headers[0]["authorization"] == "Bearer sk-test-0123456789"
    assert server.requests[0]["max_completion_tokens"] == 50


def test_prompts_that_overflow_llama_cpp_together_are_sent_one_at_a_time(pauses):
    inside, together = [], threading.Barrier(4)
    full = error(500, "Context size has been exceeded.", type="server_error")

    def reply(request):
        if len(server.requests) <= 4:
            together.wait(20)
            return full
        inside.append(request)
        time.sleep(0.05)
        crowded = len(inside) > 1
        inside.remove(request)
        return full if crowded else GOOD

    with ScriptedServer(reply) as server, model(server) as llm, ThreadPoolExecutor(4) as pool:
        bids = pool.map(lambda n: llm.ask("Bid.", Bid, key=str(n), seed=n).price, range(4))
        assert [*bids] == [6.5] * 4
    assert (len(server.requests), pauses) == (8, [])


@pytest.mark.parametrize(("owner", "name"), [("vllm", "price"), ("llamacpp", "price_x100")])
def test_a_real_is_scaled_only_for_llama_cpp(owner, name):
    with ScriptedServer(in_turn(GOOD), owner) as server:
        ask(server)
    assert [*schema_in(server.requests[0])["properties"]] == [name]
    assert f'"{name}": ' in prompt_of(server.requests[0])


def test_a_mended_limit_or_another_model_is_asked_again():
    def reply(request):
        return completion(GOOD, "length" if request["max_tokens"] < 50 else "stop")

    store = MemoryStore()
    with ScriptedServer(reply) as server:
        for _ in range(2):
            with pytest.raises(InvalidReply, match="cut off"):
                ask(server, store, max_tokens=5)
        assert len(server.requests) == 3
        assert ask(server, store, max_tokens=50) == ask(server, store, max_tokens=99) == 6.5
        assert len(server.requests) == 4
        ask(server, store, max_tokens=50, model="other")
        assert len(server.requests) == 5


def test_the_first_releases_replies_are_served_unless_their_limit_was_raised():
    cut, whole = Reply("agents", "{", 10, 5, CUT_OFF), Reply("agents", '{"price_x100": 700}')
    store = MemoryStore({"k/0": cut, "k/1": whole})
    with ScriptedServer(in_turn(GOOD)) as server:
        assert ask(server, store, max_tokens=5) == 7
        assert server.requests == []
        assert ask(server, store, max_tokens=50) == 6.5


def test_replicas_are_drawn_again_once_the_planners_limit_is_mended(tmp_path):
    write_bowl_history(tmp_path, 10)
    with ScriptedServer(in_turn(completion("{", "length"))) as server:
        for limit in (5, 50):
            llm = f'[llm]\nmodel = "m"\nbase_url = "{server.url}"\nmax_tokens = {limit}'
            toy = Toy(tmp_path, top='history = "history.csv"', tables=llm)
            with driving(load_study(toy.study)) as driver:
                assert driver.replicas().id == driver.replicas().id
    assert {request["max_tokens"] for request in server.requests} == {5, 50}
