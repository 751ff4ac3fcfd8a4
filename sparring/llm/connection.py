"""One chat completion from any OpenAI-compatible server, whatever its dialect."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import BaseModel, Field

from sparring.llm.channel import Channel
from sparring.llm.replies import CUT_OFF
from sparring.llm.responses import Response
from sparring.llm.retries import Outage
from sparring.llm.schemas import Schema
from sparring.study.limits import MAX_REPLY_CHARS
from sparring.study.spec import LLMEntry

FORMATS = ("json_schema", "json_object", None)
REFUSALS_TO_DROP_A_FORMAT = 2
"""One could be a passing fault of the server's."""
LLAMA_CPP_OWNERS = ("llamacpp", "library", "me")
"""The `owned_by` of a model in llama.cpp's list, in Ollama's and in llama-cpp-python's."""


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
        self.channel = Channel(entry)
        self._refusals = dict.fromkeys(FORMATS, 0)
        self._length_setting = self.channel.endpoint.length_setting
        self._takes_seed = True
        self._is_llama_cpp = False if self.channel.endpoint.is_openai else None

    def complete(
        self, prompt: str, schema: Schema, seed: int, rank: int | None = None
    ) -> Completion:
        request = partial(self._request, prompt, schema, seed, rank)
        return self.channel.persist(lambda: self._negotiate(request), seed)

    def bounds_integers_only(self) -> bool:
        """Whether llama.cpp's grammars are behind the server, as its list of models shows."""
        if self._is_llama_cpp is None:
            with suppress(Outage):
                match self.channel.get("models").data:
                    case {"data": [{"owned_by": owner}, *_]}:
                        self._is_llama_cpp = owner in LLAMA_CPP_OWNERS
                    case _:
                        self._is_llama_cpp = False
        return bool(self._is_llama_cpp)

    def close(self) -> None:
        self.channel.close()

    def _negotiate(self, request_in: Callable[[str | None], dict[str, Any]]) -> Completion:
        """Ask in the strictest format that the server takes."""
        refused: list[str | None] = []
        for form in [f for f in FORMATS if self._refusals[f] < REFUSALS_TO_DROP_A_FORMAT]:
            response = self._send_adapting(request_in(form))
            if response.status == 200 and (completion := _completion(response)):
                self._refusals |= {f: self._refusals[f] + 1 for f in refused} | {form: 0}
                return completion
            if reason := response.refusal:
                return Completion("", fault=reason)
            if not _may_refuse_format(response, form):
                break
            refused.append(form)
        raise response.failure(self.channel.endpoint.host, self._entry.model)

    def _send_adapting(self, request: dict[str, Any]) -> Response:
        """Change a setting of ours that the server objects to, for good if that proves the cure."""
        response = self.channel.post("chat/completions", request | self._entry.extra)
        if not response.is_bad_request or response.refusal or response.wants_fewer_tokens:
            return response
        if "max_tokens" in request and "max_completion_tokens" in response.text:
            request["max_completion_tokens"] = request.pop("max_tokens")
            if (response := self._send_adapting(request)).status == 200:
                self._length_setting = "max_completion_tokens"
        elif "seed" in request and re.search(r"\bseed\b", response.text):
            del request["seed"]
            if (response := self._send_adapting(request)).status == 200:
                self._takes_seed = False
        return response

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
            request["priority"] = rank if priority == "low-first" else -rank
        return {name: value for name, value in request.items() if value is not None}


def _may_refuse_format(response: Response, form: str | None) -> bool:
    if response.status == 500:  # llama-cpp-python's answer to json_schema
        return form == "json_schema" and "retry-after" not in response.headers
    return response.is_bad_request and not response.wants_fewer_tokens


class _Part(BaseModel):
    text: str = ""


class _Message(BaseModel):
    content: str | list[_Part] | None = None
    refusal: str | None = None


class _Choice(BaseModel):
    message: _Message | None = None
    finish_reason: str | None = None

    @property
    def text(self) -> str:
        content = (self.message.content if self.message else None) or ""
        return content if isinstance(content, str) else "".join(part.text for part in content)

    @property
    def fault(self) -> str | None:
        if self.message and self.message.refusal:
            return f"the model refused: {self.message.refusal:.300}"
        if self.finish_reason in ("content_filter", "refusal"):
            return f"the provider's filter stopped the reply ({self.finish_reason})"
        if self.finish_reason == "length":
            return CUT_OFF
        if len(self.text) > MAX_REPLY_CHARS:
            return f"it is longer than {MAX_REPLY_CHARS} characters"
        return None


class _Body(BaseModel):
    """The little that we need of a response."""

    choices: list[_Choice] = Field(min_length=1)


def _completion(response: Response) -> Completion | None:
    """Half of a character, which a model may well produce, becomes a question mark."""
    try:
        whole = json.dumps(response.data, ensure_ascii=False).encode(errors="replace")
        choice = _Body.model_validate_json(whole).choices[0]
    except (ValueError, RecursionError):
        return None
    return Completion(choice.text[:MAX_REPLY_CHARS], *response.tokens, choice.fault)
