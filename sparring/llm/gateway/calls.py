"""A simulator's request as the provider gets it, and the provider's response as it is stored."""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any, Self

from sparring.llm.endpoint import OPENAI_URL, Endpoint
from sparring.llm.gateway.streams import completion_events, final_response
from sparring.llm.replies import Reply
from sparring.llm.responses import Response, loaded
from sparring.study.spec import LLMEntry

CHAT, RESPONSES, EMBEDDINGS = "chat/completions", "responses", "embeddings"
_RESULTS = {CHAT: "choices", RESPONSES: "output", EMBEDDINGS: "data"}
"""Each path that is served, and the list that its reply holds."""
PATHS = (*_RESULTS,)


@dataclass(frozen=True)
class Call:
    path: str
    asked: dict[str, Any]
    sent: dict[str, Any]
    digest: str

    @classmethod
    def of(cls, path: str, asked: dict[str, Any], entry: LLMEntry) -> Self:
        """The study's model and settings replace the program's. Embeddings keep their own."""
        sent = asked if path == EMBEDDINGS else asked | _settings(path, asked, entry)
        if path == CHAT:  # It is journalled whole, so nothing is gained by streaming it to us.
            sent = {k: v for k, v in sent.items() if k not in ("stream", "stream_options")}
        named = sent if path == EMBEDDINGS else sent | {"model": entry.model_name}
        text = json.dumps([path, named], sort_keys=True)
        return cls(path, asked, sent, hashlib.blake2b(text.encode(), digest_size=12).hexdigest())

    def reply(self, response: Response, role: str) -> Reply | None:
        """What the simulator is to be told, or None if the run itself has a problem."""
        prompt = json.dumps(self.sent)
        if response.refusal or response.is_bad_request:
            status = response.status if response.status < 500 else 400
            fault = response.refusal or response.said
            return Reply(role, response.text, fault=fault, prompt=prompt, status=status)
        if self.path == RESPONSES and response.data is None:
            response = replace(response, data=final_response(response.text))
        if response.status == 200 and self._is_result(response.data):
            return Reply(role, response.text, *response.tokens, prompt=prompt)
        return None

    def answer(self, reply: Reply) -> tuple[str, str]:
        """The body that the simulator gets, and its media type."""
        if reply.status != 200 or not self.asked.get("stream") or self.path == EMBEDDINGS:
            return reply.text, "application/json"
        if self.path == RESPONSES:
            return reply.text, "text/event-stream"
        options = self.asked.get("stream_options")
        with_usage = isinstance(options, dict) and bool(options.get("include_usage"))
        return completion_events(loaded(reply.text), with_usage), "text/event-stream"

    def _is_result(self, data: Any) -> bool:
        results = data.get(_RESULTS[self.path]) if isinstance(data, dict) else None
        if not isinstance(results, list) or (self.path == CHAT and not results):
            return False
        return all(isinstance(result, dict) for result in results)


def _settings(path: str, asked: dict[str, Any], entry: LLMEntry) -> dict[str, Any]:
    limits = [name for name in ("max_tokens", "max_completion_tokens") if asked.get(name)]
    if path == RESPONSES:
        limits = ["max_output_tokens"]
    usual = Endpoint(entry.base_url or OPENAI_URL).length_setting
    settings: dict[str, Any] = {"temperature": entry.temperature, "top_p": entry.top_p}
    settings |= {"model": entry.model, **dict.fromkeys(limits or [usual], entry.max_tokens)}
    given = {name: value for name, value in settings.items() if value is not None}
    return given | (entry.extra if path == CHAT else {})
