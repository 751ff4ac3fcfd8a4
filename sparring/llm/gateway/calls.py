"""A simulator's request as the provider gets it, and its reply as the simulator does."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from sparring.llm.dialect import LIMITS
from sparring.llm.emptiness import ORDINARY_ENDINGS, empty_ending
from sparring.llm.endpoint import length_setting
from sparring.llm.gateway.streams import completion_events
from sparring.llm.replies import Reply
from sparring.llm.requests import CHAT, EMBEDDINGS, RESPONSES, Request
from sparring.llm.responses import Response, loaded
from sparring.study.spec import LLMEntry

_NOT_FORWARDED = re.compile(
    r"host|connection|keep-alive|te|trailer|transfer-encoding|upgrade|expect|user-agent|cookie"
    r"|(accept|content|proxy|x-stainless)(-.*)?|authorization|(x-)?api-key|idempotency-key"
)
"""Headers that concern only the hop to the gateway, its client or its credentials."""


@dataclass(frozen=True)
class RelayedCall:
    asked: dict[str, Any]
    request: Request
    digest: str
    """It names the journalled reply, so it ignores headers and what the channel adapts."""

    @classmethod
    def of(
        cls, path: str, asked: dict[str, Any], headers: Mapping[str, str], entry: LLMEntry
    ) -> Self:
        """The study's model and settings replace the program's. Embeddings keep their own."""
        sent = asked if path == EMBEDDINGS else asked | _settings(path, asked, entry)
        sent = {name: value for name, value in sent.items() if name not in entry.omit}
        if path == CHAT:  # It is journalled whole, so nothing is gained by streaming it to us.
            sent |= entry.extra
            sent = {k: v for k, v in sent.items() if k not in ("stream", "stream_options")}
        named = sent if path == EMBEDDINGS else sent | {"model": entry.model_name}
        text = json.dumps([path, named], sort_keys=True)
        forwarded = {
            name: value
            for name, value in headers.items()
            if value.isascii() and not _NOT_FORWARDED.fullmatch(name)
        }
        digest = hashlib.blake2b(text.encode(), digest_size=12).hexdigest()
        return cls(asked, Request(path, sent, forwarded), digest)

    def lack(self, response: Response) -> str | None:
        """Why a reply gave the simulator nothing. One who asks for one token may want no text."""
        if any(self.request.body.get(name) in (0, 1) for name in LIMITS):
            return None
        return ORDINARY_ENDINGS.get(empty_ending(response.data) or "")

    def answer(self, reply: Reply) -> tuple[str, str]:
        """The body that the simulator gets, and its media type."""
        if reply.status != 200 or not self.asked.get("stream") or self.request.path == EMBEDDINGS:
            return reply.text, "application/json"
        if self.request.path == RESPONSES:
            return reply.text, "text/event-stream"
        options = self.asked.get("stream_options")
        with_usage = isinstance(options, dict) and bool(options.get("include_usage"))
        return completion_events(loaded(reply.text), with_usage), "text/event-stream"


def _settings(path: str, asked: dict[str, Any], entry: LLMEntry) -> dict[str, Any]:
    limits = [name for name in LIMITS if asked.get(name)] or [length_setting(entry)]
    if path == RESPONSES:
        limits = ["max_output_tokens"]
    settings: dict[str, Any] = {"temperature": entry.temperature, "top_p": entry.top_p}
    settings |= {"model": entry.model, **dict.fromkeys(limits, entry.max_tokens)}
    return {name: value for name, value in settings.items() if value is not None}
