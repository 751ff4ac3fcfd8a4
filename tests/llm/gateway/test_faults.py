"""Whose fault an error is. The wordings here are ones that the source does not know."""

import json

import openai
import pytest

import sparring
from sparring.errors import InputError, Interrupted
from sparring.llm import retries
from tests.llm.gateway.studies import (
    HELLO,
    KEY,
    SWALLOWING,
    counting,
    gated,
    in_a_round,
    paid,
    run,
)
from tests.scripted import MemoryStore, Response, ScriptedServer, in_turn, prompt_of

NO = Response(400, {"error": {"message": "Rule 12 forbids it."}})
FALLING_BACK = """try:
        return float(ask({}))
    except openai.OpenAIError:
        return {}"""
LONG = {"model": "theirs", "messages": [{"role": "user", "content": "Long " * 50}]}


@pytest.mark.parametrize("status", [400, 422])
def test_a_study_whose_every_call_is_refused_saves_nothing_until_it_is_mended(tmp_path, status):
    refusal = Response(status, NO.body)
    with ScriptedServer(lambda request: refusal if request["max_tokens"] > 99 else "2") as server:
        toy = gated(tmp_path, server.url, SWALLOWING, llm="max_tokens = 999\ncall_cap = 12")
        with pytest.raises(InputError, match=r"Rule 12 forbids it.*max_tokens"):
            run(toy)
        with pytest.raises(InputError, match="Rule 12"):
            sparring.simulate(toy.study, {"x": 0, "y": 0})
        assert paid(toy) == []
        run(gated(tmp_path, server.url, SWALLOWING, llm="max_tokens = 99\ncall_cap = 12"))
    assert paid(toy) == [{"cost": 6}] * 4


@pytest.mark.parametrize("words", ["Rule 12 forbids it.", "Held for moderation: context length"])
def test_an_account_that_stops_working_spoils_no_evaluation(tmp_path, words):
    refusal = Response(400, {"error": {"message": words}})
    with ScriptedServer(in_turn(*"1111", refusal)) as server:
        toy = gated(tmp_path, server.url, SWALLOWING)
        with pytest.raises(Interrupted, match=f"{words}.*answered before"):
            run(toy)
    assert paid(toy) == [{"cost": 3}]
    with ScriptedServer(in_turn("1")) as server:
        run(gated(tmp_path, server.url, SWALLOWING))
    assert (paid(toy), len(server.requests)) == ([{"cost": 3}] * 4, 12 - 4)


def test_one_refused_prompt_is_the_programs_and_its_control_is_capped(tmp_path):
    body = "ask()\n    " + FALLING_BACK.format('"Rude"', "-1")
    with ScriptedServer(lambda request: NO if prompt_of(request) == "Rude" else "1") as server:
        with pytest.raises(Interrupted, match="call_cap = 2"):
            run(toy := gated(tmp_path, server.url, body, llm="call_cap = 2"))
        assert (paid(toy), len(server.requests)) == ([], 2)
        run(gated(tmp_path, server.url, body))
    assert paid(toy) == [{"cost": -1}] * 4


def test_an_evaluation_fails_if_no_prompt_has_been_answered_yet(tmp_path):
    body = FALLING_BACK.format('f"Long {seed}"', "-1")

    def reply(request):
        first = prompt_of(request) == prompt_of(server.requests[0])
        return NO if first or (always and "Long" in prompt_of(request)) else "1"

    always = True
    with ScriptedServer(reply) as server:
        toy = gated(tmp_path, server.url, body, budget=6)
        with pytest.raises(InputError, match=r"refused every request\. The last: Rule 12"):
            run(toy)
        assert not any(paid(toy))
        always = False
        run(toy)
    assert paid(toy) == [None, *[{"cost": 1}] * 5]


def test_a_program_may_try_a_feature_first_and_do_without(tmp_path):
    body = FALLING_BACK.format('response_format={"type": "json_object"}', "10 + float(ask())")
    with ScriptedServer(lambda request: NO if "response_format" in request else "1") as server:
        run(toy := gated(tmp_path, server.url, body))
    assert paid(toy) == [{"cost": 11}] * 4


def test_a_field_that_is_always_refused_can_be_omitted(tmp_path):
    body = FALLING_BACK.format('stop=["."]', "-1")
    with ScriptedServer(lambda request: NO if "stop" in request else "1") as server:
        with pytest.raises(InputError, match="omit"):
            run(gated(tmp_path, server.url, body))
        run(toy := gated(tmp_path, server.url, body, llm='omit = ["stop"]'))
        with pytest.raises(InputError, match="cannot do without `messages`"):
            run(gated(tmp_path, server.url, body, llm='omit = ["messages"]'))
    assert paid(toy) == [{"cost": 1}] * 4


@pytest.mark.parametrize(
    "change",
    [
        'client.api_key = "sk-written-in"',
        f'os.environ["OPENAI_API_KEY"] = "{KEY}"; client = openai.OpenAI()',
    ],
    ids=["written in", "replaced"],
)
def test_a_key_of_the_simulators_own_stops_the_run(tmp_path, change):
    body = f"global client\n    {change}\n    {SWALLOWING}"
    with ScriptedServer(counting()) as server:
        toy = gated(tmp_path, server.url, body)
        with pytest.raises(
            InputError, match=r"key of its own.*OPENAI_API_KEY.*load_dotenv"
        ) as stop:
            run(toy)
    assert (paid(toy), server.requests) == ([], [])
    assert KEY not in str(stop.value)


@pytest.mark.parametrize("key", [KEY, "wrong.own", "none"])
def test_a_request_without_the_token_is_told_why(key):
    def call():
        with in_a_round(counting()) as (client, server):
            with pytest.raises(openai.AuthenticationError, match="OPENAI_API_KEY"):
                client.with_options(api_key=key).chat.completions.create(**HELLO)
            assert server.requests == []

    with pytest.raises(InputError, match="key of its own"):
        call()


@pytest.mark.parametrize(
    ("words", "tries"), [("Request too large for m on tokens per min", 1), ("Over rule 12", 4)]
)
def test_a_429_that_one_prompt_always_gets_is_that_prompts(monkeypatch, words, tries):
    monkeypatch.setattr(retries, "RATE_LIMIT_BACKOFF", (0.0, 0.0))
    refusal = Response(429, {"error": {"message": words, "code": "rate_limit_exceeded"}})
    with in_a_round(lambda r: refusal if "Long" in prompt_of(r) else "1") as (client, server):
        client.chat.completions.create(**HELLO)
        with pytest.raises(openai.RateLimitError, match=words):
            client.chat.completions.create(**LONG)
        client.chat.completions.create(**HELLO)
    assert sum("Long" in prompt_of(request) for request in server.requests) == tries


def stream(*events):
    return Response(body="".join(f"event: {e['type']}\ndata: {json.dumps(e)}\n\n" for e in events))


BEGUN = {"type": "response.created", "response": {"output": [], "error": None}}
DONE = stream(BEGUN, {"type": "response.completed", "response": {"output": []}})


@pytest.mark.parametrize(
    "event",
    [
        {"type": "error", "error": {"code": "context_length_exceeded", "message": "Shorten it."}},
        {"type": "error", "code": "rule_12", "message": "Shorten it."},
        {"type": "response.failed", "response": {"error": {"code": "x", "message": "Shorten it."}}},
    ],
)
def test_an_error_inside_a_stream_reaches_the_program_and_is_kept(event):
    store = MemoryStore()
    for _ in range(2):
        script = lambda r: stream(BEGUN, event) if "Long" in r["input"] else DONE  # noqa: E731
        with in_a_round(script, store) as (client, server):
            assert len([*client.responses.create(model="m", input="Hi", stream=True)]) == 2
            with pytest.raises(openai.BadRequestError, match="Shorten it"):
                client.responses.create(model="m", input="Long " * 9, stream=True)
    assert server.requests == []


def test_no_credit_inside_a_stream_stops_the_run_with_its_reason():
    error = {"type": "error", "error": {"code": "insufficient_quota", "message": "Pay up"}}

    def call():
        with (
            in_a_round(in_turn(stream(BEGUN, error))) as (client, _),
            pytest.raises(openai.APIStatusError),
        ):
            client.responses.create(model="m", input="Hi", stream=True)

    with pytest.raises(Interrupted, match=r"Pay up\. Add credit"):
        call()


@pytest.mark.parametrize("status", [400, 404, 501])
def test_a_server_without_embeddings_is_not_blamed_for_its_chat_model(tmp_path, status):
    body = """try:
        ask(), client.embeddings.create(model="small", input="a")
    finally:
        return 1"""
    with ScriptedServer(lambda r: Response(status, "No") if "input" in r else "1") as server:
        toy = gated(tmp_path, server.url, body)
        with pytest.raises(InputError, match="embeddings from 'small'") as stop:
            run(toy)
    assert "[llm] model" not in str(stop.value)
    assert paid(toy) == []
