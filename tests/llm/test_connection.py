import random
import threading
import time
from email.utils import formatdate

import pytest

from sparring.errors import InputError, Interrupted
from sparring.llm import completions, retries
from sparring.llm.client import LLM
from sparring.llm.endpoint import OPENAI_URL, locate
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore, Response, ScriptedServer, in_turn

KEY = "sk-test-0123456789"


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(retries, "BACKOFF", (0.0, 0.0))
    monkeypatch.setattr(retries, "RATE_LIMIT_BACKOFF", (0.0, 0.0))
    monkeypatch.delenv("OPENAI_BASE_URL", raising=False)


def complete(server, times=1, **settings):
    with LLM(LLMEntry(model="m", base_url=server.url, **settings), "agents", MemoryStore()) as llm:
        asked = llm.channel, "Hello", {"type": "object"}, 7
        return [completions.complete(*asked) for _ in range(times)][-1]


def formats(server):
    return [request.get("response_format", {}).get("type") for request in server.requests]


def test_sampling_settings_are_sent_only_when_set():
    with ScriptedServer(in_turn("{}")) as server:
        complete(server)
        complete(server, temperature=0, top_p=0.9, max_tokens=50)
    bare, full = server.requests
    assert set(bare) == {"model", "messages", "response_format", "seed"}
    assert full == bare | {"temperature": 0, "top_p": 0.9, "max_tokens": 50}


def test_openai_credentials_stay_away_from_other_servers(monkeypatch):
    for variable in ("API_KEY", "ADMIN_KEY", "ORG_ID", "PROJECT_ID"):
        monkeypatch.setenv(f"OPENAI_{variable}", "secret")
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", "X-Token: secret\nAuthorization: Bearer secret")
    monkeypatch.setenv("MY_KEY", KEY + "\n")
    with ScriptedServer(in_turn("{}")) as server:
        complete(server)
        complete(server, api_key_env="MY_KEY")
    assert "secret" not in str(server.headers)
    assert [sent["authorization"] for sent in server.headers] == ["Bearer none", f"Bearer {KEY}"]


def test_only_openai_itself_is_paired_with_its_key(monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    default = locate(LLMEntry(model="m"))
    assert (default.url, default.key) == (OPENAI_URL, KEY)
    assert KEY not in repr(default)
    assert locate(LLMEntry(model="m", base_url="https://api.openai.com.example/v1")).key is None
    monkeypatch.setenv("OPENAI_BASE_URL", "https://elsewhere.example/v1")
    with pytest.raises(InputError, match="OPENAI_BASE_URL is set"):
        locate(LLMEntry(model="m"))


@pytest.mark.parametrize(("key", "problem"), [("", "is not set"), ("a\nb", "no key has")])
def test_an_unusable_key_is_refused_before_any_request(monkeypatch, key, problem):
    monkeypatch.setenv("MY_KEY", key)
    with ScriptedServer(in_turn("{}")) as server, pytest.raises(InputError, match=problem):
        complete(server, api_key_env="MY_KEY")
    assert server.requests == []


def test_an_echoed_key_is_hidden(monkeypatch):
    monkeypatch.setenv("MY_KEY", KEY)
    with ScriptedServer(in_turn(f"Yours is {KEY}", Response(404, f"Bad {KEY}"))) as server:
        assert complete(server, api_key_env="MY_KEY").text == "Yours is [key]"
        with pytest.raises(InputError, match=r"Bad \[key\]"):
            complete(server, api_key_env="MY_KEY")


def test_a_redirect_is_not_followed():
    with ScriptedServer(in_turn("{}")) as other:
        moved = Response(307, headers={"Location": f"{other.url}/chat/completions"})
        with ScriptedServer(in_turn(moved)) as server, pytest.raises(InputError, match="307"):
            complete(server)
    assert other.requests == []


@pytest.mark.parametrize(
    ("response", "error", "message"),
    [
        (Response(401, "Wrong key sk-te***89"), InputError, r"Wrong key \[key\]\. .*api_key_env"),
        (Response(404, "No such model"), InputError, "No such model.*base_url"),
        (Response(429, {"error": {"code": "insufficient_quota"}}), Interrupted, "credit"),
        (Response(429, headers={"Retry-After": "3600"}), Interrupted, "3600 s"),
    ],
)
def test_final_errors_are_not_retried(response, error, message):
    with ScriptedServer(in_turn(response)) as server, pytest.raises(error, match=message):
        complete(server)
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    "response",
    [Response(429), Response(503), Response(200, "plain text"), Response(200, {"choices": None})],
)
def test_a_passing_fault_is_retried_and_a_lasting_one_interrupts(response):
    with ScriptedServer(in_turn(response, response, "ok", response)) as server:
        assert complete(server).text == "ok"
        with pytest.raises(Interrupted, match="same command"):
            complete(server)
    controls = response.status == 429  # A short prompt shows that it is not the prompt's size.
    assert len(server.requests) == 6 + controls


def test_a_silent_server_times_out():
    released = threading.Event()
    with ScriptedServer(lambda request: str(released.wait())) as server:
        with pytest.raises(Interrupted, match=r"within 0\.05 s"):
            complete(server, timeout=0.05)
        released.set()


def test_retry_after_is_honoured_and_global_random_state_is_untouched(monkeypatch):
    monkeypatch.setattr(retries, "BACKOFF", (1.0, 2.0))
    waits = iter([retries.retry_after({"retry-after": "30"}), 0, 0])

    def call():
        raise retries.Outage("busy", next(waits))

    pauses, before = [], random.getstate()
    with pytest.raises(Interrupted):
        retries.persist(call, 0, lambda seconds, cause: pauses.append(seconds))
    assert pauses[0] == 30
    assert 1 <= pauses[1] <= 2
    assert random.getstate() == before


def test_retry_after_may_be_a_date_or_nonsense():
    in_an_hour = formatdate(time.time() + 3600, usegmt=True)
    assert retries.retry_after({"retry-after": in_an_hour}) == pytest.approx(3600, abs=600)
    assert [retries.retry_after({"retry-after": v}) for v in ("soon", "nan", "-1")] == [0, 0, 0]


@pytest.mark.parametrize("status", [400, 500])
def test_a_server_without_schemas_gets_json_object_from_then_on(status):
    def reply(request):
        return Response(status) if request["response_format"]["type"] == "json_schema" else "{}"

    with ScriptedServer(reply) as server:
        complete(server, times=4)
    assert formats(server) == ["json_schema", "json_object"] * 2 + ["json_object"] * 2


def test_one_passing_500_does_not_give_up_schemas():
    with ScriptedServer(in_turn(Response(500), "{}")) as server:
        complete(server, times=2)
    assert formats(server) == ["json_schema", "json_object", "json_schema"]


def test_our_own_settings_follow_the_server_but_the_users_are_never_dropped():
    def reply(request):
        for name, advice in [("max_tokens", "use max_completion_tokens"), ("seed", "no seed")]:
            if name in request:
                return Response(400, advice)
        return Response(400, "no temperature") if "temperature" in request else "{}"

    with ScriptedServer(reply) as server:
        complete(server, max_tokens=50)
        assert server.requests[-1]["max_completion_tokens"] == 50
        with pytest.raises(InputError, match="no temperature"):
            complete(server, temperature=1)


def test_an_error_that_merely_quotes_the_request_does_not_cost_the_seed():
    def reply(request):
        refused = request["response_format"]["type"] == "json_schema"
        return Response(400, {"invalid": request}) if refused else "{}"

    with ScriptedServer(reply) as server:
        complete(server, times=2)
    assert server.requests[-1]["seed"] == 7


def test_half_a_character_is_a_reply_and_not_an_outage():
    with ScriptedServer(in_turn("smile \ud83d")) as server:
        assert complete(server).text == "smile ?"
