"""Sparring's own calls: one user message and a schema, and the text that comes back."""

from dataclasses import replace
from typing import Any

from sparring.llm.channel import Channel
from sparring.llm.endpoint import length_setting
from sparring.llm.replies import CUT_OFF, Reply
from sparring.llm.requests import CHAT, Request
from sparring.llm.schemas import Schema
from sparring.study.limits import MAX_REPLY_CHARS
from sparring.study.spec import LLMEntry


def complete(
    channel: Channel, prompt: str, schema: Schema, seed: int, rank: int | None = None
) -> Reply:
    """A reply that holds the prompt and the model's text, and not the bodies around them."""
    request = Request(CHAT, _body(channel.entry, prompt, schema, seed, rank), any_format=True)
    reply = channel.reply(request, response := channel.send(request, seed))
    if reply.fault is not None:
        return replace(reply, prompt=prompt, text="")
    try:
        text, fault = _read(response.data["choices"][0])
    except (AttributeError, TypeError):
        text, fault = "", "it is not a chat completion"
    return replace(reply, prompt=prompt, text=text[:MAX_REPLY_CHARS], fault=fault)


def _body(
    entry: LLMEntry, prompt: str, schema: Schema, seed: int, rank: int | None
) -> dict[str, Any]:
    form = {"name": "reply", "strict": True, "schema": schema}
    body = {
        "model": entry.model,
        "messages": [{"role": "user", "content": prompt}],
        "response_format": {"type": "json_schema", "json_schema": form},
        "seed": seed,
        "temperature": entry.temperature,
        "top_p": entry.top_p,
        length_setting(entry): entry.max_tokens,
    }
    if rank is not None and entry.priority:
        body["priority"] = rank if entry.priority == "low-first" else -rank
    return {k: v for k, v in body.items() if v is not None and k not in entry.omit} | entry.extra


def _read(choice: dict[str, Any]) -> tuple[str, str | None]:
    """The model's text, and why it cannot be used."""
    message, ending = choice.get("message") or {}, choice.get("finish_reason")
    content = "" if message.get("content") is None else message["content"]
    text = content if isinstance(content, str) else "".join(p.get("text", "") for p in content)
    text = _whole(text)
    if refusal := message.get("refusal"):
        return text, f"the model refused: {_whole(refusal):.300}"
    if ending in ("content_filter", "refusal"):
        return text, f"the provider's filter stopped the reply ({ending})"
    if ending == "length":
        return text, CUT_OFF
    too_long = f"it is longer than {MAX_REPLY_CHARS} characters"
    return text, too_long if len(text) > MAX_REPLY_CHARS else None


def _whole(text: str) -> str:
    """Half of a character, which a model may well produce, becomes a question mark."""
    return text.encode(errors="replace").decode()
