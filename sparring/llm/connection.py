"""One chat completion from any OpenAI-compatible server, whatever its dialect."""

import json
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import openai
from pydantic import BaseModel, Field

from sparring.errors import InputError, Interrupted
from sparring.llm.endpoint import locate
from sparring.llm.retries import Outage, persist, retry_after
from sparring.llm.schemas import Schema
from sparring.study.limits import MAX_REPLY_CHARS
from sparring.study.spec import LLMEntry

FORMATS = ("json_schema", "json_object", None)
REFUSALS_TO_DROP_A_FORMAT = 2
"""One could be a passing fault of the server's."""

_PLAIN_HEADERS = re.compile(
    r"host|user-agent|accept(-encoding)?|content-(length|type)|x-stainless-raw-response"
)
_TOO_LONG = re.compile(r"context[ _](length|size|window)", re.IGNORECASE)


@dataclass(frozen=True)
class Completion:
    text: str
    tokens_in: int = 0
    tokens_out: int = 0
    fault: str | None = None


class Connection:
    """Thread-safe. It learns what the server refuses, and stops sending that."""

    def __init__(self, entry: LLMEntry) -> None:
        self._entry = entry
        self._endpoint = locate(entry)
        self._slots = threading.Semaphore(entry.concurrency)
        self._closed = threading.Event()
        self._refusals = dict.fromkeys(FORMATS, 0)
        self._length_setting = "max_completion_tokens" if self._endpoint.is_openai else "max_tokens"
        self._takes_seed = True
        self._client = openai.OpenAI(
            base_url=self._endpoint.url,
            api_key=self._endpoint.key or "none",
            timeout=entry.timeout,
            max_retries=0,
            http_client=self._http_client(),
        )

    def complete(
        self, prompt: str, schema: Schema, seed: int, rank: int | None = None
    ) -> Completion:
        request = partial(self._request, prompt, schema, seed, rank)
        with self._slots:
            return persist(lambda: self._negotiate(request), seed, self._closed.wait)

    def close(self) -> None:
        self._closed.set()
        self._client.close()

    def _http_client(self) -> Any:
        try:
            return openai.DefaultHttpxClient(
                follow_redirects=False,
                trust_env=not self._endpoint.is_loopback,  # no proxy between us and ourselves
                event_hooks={"request": [self._drop_ambient_headers]},
            )
        except ImportError:
            problem = "is a SOCKS proxy, which needs a package. Run: pip install socksio"
        except ValueError:  # Its words may quote the proxy's password.
            problem = "cannot be used. Its address must begin with http://, https:// or socks5://"
        raise InputError(
            f"The proxy in ALL_PROXY, HTTPS_PROXY or HTTP_PROXY {problem}\n"
            f"Or unset the variable, to reach {self._endpoint.host} directly."
        )

    def _drop_ambient_headers(self, request: Any) -> None:
        """The SDK adds OpenAI's organisation, project and custom headers from the environment."""
        if not self._endpoint.is_openai:
            for name in list(request.headers):
                if not _PLAIN_HEADERS.fullmatch(name):
                    del request.headers[name]
            request.headers["authorization"] = f"Bearer {self._client.api_key}"

    def _negotiate(self, request_in: Callable[[str | None], dict[str, Any]]) -> Completion:
        """Ask in the strictest format that the server takes."""
        formats = [f for f in FORMATS if self._refusals[f] < REFUSALS_TO_DROP_A_FORMAT]
        refused: list[str | None] = []
        while True:
            form = formats[len(refused)]
            try:
                completion = self._send_adapting(request_in(form))
            except openai.APIStatusError as error:
                if error.status_code in (400, 413) and _TOO_LONG.search(error.response.text):
                    return Completion("", fault="the prompt is too long for the model's context")
                if not _may_refuse_format(error, form):
                    raise self._verdict(error) from None
                refused.append(form)
            else:
                self._refusals |= {f: self._refusals[f] + 1 for f in refused} | {form: 0}
                return completion

    def _send_adapting(self, request: dict[str, Any]) -> Completion:
        """Change a setting of ours that the server objects to, for good if that proves the cure."""
        try:
            return self._send(request)
        except openai.APIStatusError as error:
            said = error.response.text if error.status_code in (400, 422) else ""
            if "max_tokens" in request and "max_completion_tokens" in said:
                request["max_completion_tokens"] = request.pop("max_tokens")
                completion = self._send_adapting(request)
                self._length_setting = "max_completion_tokens"
            elif "seed" in request and re.search(r"\bseed\b", said):
                del request["seed"]
                completion = self._send_adapting(request)
                self._takes_seed = False
            else:
                raise
            return completion

    def _request(
        self, prompt: str, schema: Schema, seed: int, rank: int | None, form: str | None
    ) -> dict[str, Any]:
        response_format: dict[str, Any] = {"type": form}
        if form == "json_schema":
            response_format[form] = {"name": "reply", "strict": True, "schema": schema}
        request = {
            "model": self._entry.model,
            "messages": [{"role": "user", "content": prompt}],
            "response_format": response_format if form else None,
            "seed": seed if self._takes_seed else None,
            "temperature": self._entry.temperature,
            "top_p": self._entry.top_p,
            self._length_setting: self._entry.max_tokens,
        }
        if rank is not None and (priority := self._entry.priority):
            request["extra_body"] = {"priority": rank if priority == "low-first" else -rank}
        return {name: value for name, value in request.items() if value is not None}

    def _send(self, request: dict[str, Any]) -> Completion:
        host = self._endpoint.host
        if self._closed.is_set():
            raise Interrupted(f"The connection to {host} was closed.")
        try:
            response = self._client.chat.completions.with_raw_response.create(**request)
        except openai.APITimeoutError:
            limit = f"{self._entry.timeout:g} s (`[llm] timeout`)"
            raise Outage(f"The model at {host} did not answer within {limit}") from None
        except openai.APIConnectionError:
            raise Outage(f"The model at {host} (`[llm] base_url`) cannot be reached") from None
        if (body := _read_body(response.http_response.text)) is None:
            raise Outage(f"{host} (`[llm] base_url`) sent something other than a reply")
        choice, usage = body.choices[0], body.usage or _Usage()
        text = self._endpoint.redact(choice.text)
        fault = None
        if choice.finish_reason == "length":
            fault = "it was cut off at the limit on tokens, so it must be shorter"
        elif len(text) > MAX_REPLY_CHARS:
            fault = f"it is longer than {MAX_REPLY_CHARS} characters"
        tokens = usage.prompt_tokens or 0, usage.completion_tokens or 0
        return Completion(text[:MAX_REPLY_CHARS], *tokens, fault)

    def _verdict(self, error: openai.APIStatusError) -> Exception:
        status, host = error.status_code, self._endpoint.host
        if status in (401, 403):  # these bodies quote parts of the key
            return InputError(
                f"{host} refused access ({status}). "
                "Set `[llm] api_key_env` to the name of a variable that holds a valid key."
            )
        said = " ".join(self._endpoint.redact(error.response.text).split())
        problem = f"{host} answered {status}: {said:.300}"
        if status == 402 or "insufficient_quota" in said:
            return Interrupted(f"{problem}. Add credit, and the same command goes on.")
        if status in (408, 409, 429) or status >= 500:
            return Outage(problem, retry_after(error.response.headers))
        if status in (400, 422):
            return InputError(f"{problem}. Change the setting in `[llm]` that it objects to.")
        return InputError(
            f"{problem}. Check `[llm] model` ({self._entry.model}) "
            "and base_url, which usually ends in /v1."
        )


def _may_refuse_format(error: openai.APIStatusError, form: str | None) -> bool:
    if error.status_code == 500:  # llama-cpp-python's answer to json_schema
        return form == "json_schema" and "retry-after" not in error.response.headers
    return error.status_code in (400, 422) and form is not None


class _Part(BaseModel):
    text: str = ""


class _Message(BaseModel):
    content: str | list[_Part] | None = None


class _Choice(BaseModel):
    message: _Message | None = None
    finish_reason: str | None = None

    @property
    def text(self) -> str:
        content = (self.message.content if self.message else None) or ""
        return content if isinstance(content, str) else "".join(part.text for part in content)


class _Usage(BaseModel):
    prompt_tokens: int | None = None
    completion_tokens: int | None = None


class _Body(BaseModel):
    """The little that we need of a response. The SDK's own types are not validated."""

    choices: list[_Choice] = Field(min_length=1)
    usage: _Usage | None = None


def _read_body(text: str) -> _Body | None:
    """Half of a character, which a model may well produce, becomes a question mark."""
    try:
        whole = json.dumps(json.loads(text), ensure_ascii=False).encode(errors="replace")
        return _Body.model_validate_json(whole)
    except (ValueError, RecursionError):
        return None
