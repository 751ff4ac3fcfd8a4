"""What a server's response means. Providers agree on little but the happy case."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sparring.errors import InputError, Interrupted
from sparring.llm.retries import Outage, RateLimit, retry_after

TOO_LONG = "the prompt is too long for the model's context"

_LONG_PROMPT = re.compile(r"(?i)context[ _](length|size|window)|prompt is too long|token count")
_LARGE_LIMIT = re.compile(r"max_(completion_)?tokens'? is too large|max_tokens: \d+ >")
_FILTERED = re.compile(r"content_(filter|policy_violation)|invalid_prompt|flagged_input|moderation")
_NO_CREDIT = re.compile(r"insufficient_quota|credit balance is too low")
_BAD_KEY = re.compile(r"API_KEY_INVALID|valid API key")


@dataclass(frozen=True)
class Response:
    status: int
    text: str
    headers: Mapping[str, str]
    data: Any = None
    """The text as JSON, if it is that."""

    @property
    def tokens(self) -> tuple[int, int]:
        """In and out, or 0 if uncounted. Gemini counts its thinking in the total alone."""
        usage = self.data.get("usage") if isinstance(self.data, dict) else None
        given = usage if isinstance(usage, dict) else {}
        counts = Counter({name: n for name, n in given.items() if type(n) is int and n > 0})
        read = counts["prompt_tokens"] or counts["input_tokens"]
        written = counts["completion_tokens"] or counts["output_tokens"]
        return read, max(written, counts["total_tokens"] - read)

    @property
    def is_crowded(self) -> bool:
        """llama.cpp's slots share one context, which prompts that each fit can fill together."""
        return self.status == 500 and "context size has been exceeded" in self.text.lower()

    @property
    def is_bad_request(self) -> bool:
        """Gemini answers a wrong key with a 400 too, and Anthropic an empty account."""
        excused = _NO_CREDIT.search(self.text) or _BAD_KEY.search(self.text)
        return self.status in (400, 413, 422) and not excused

    @property
    def wants_fewer_tokens(self) -> bool:
        """Whether the prompt would fit but for `max_tokens`. vLLM may give only the numbers."""
        context = re.search(r"context length is (\d+)", self.text)
        prompt = re.search(r"(\d+) (in the messages|input tokens)", self.text)
        if context and prompt:
            return int(prompt[1]) < int(context[1])
        return bool(_LARGE_LIMIT.search(self.text))

    @property
    def refusal(self) -> str | None:
        """Why this one prompt is refused, when others will not be."""
        if self.status in (400, 403) and _FILTERED.search(self._error):
            return f"the provider's filter refused the prompt: {self.said}"
        long = self.is_bad_request and _LONG_PROMPT.search(self.text)
        return TOO_LONG if self.is_crowded or (long and not self.wants_fewer_tokens) else None

    @property
    def said(self) -> str:
        """The error's message if it has one, or else the text, on one short line."""
        message = (_error_in(self.data) or {}).get("message")
        return " ".join((message if isinstance(message, str) else self.text).split())[:300]

    @property
    def _error(self) -> str:
        """The error alone, since some servers quote the request beside it."""
        return json.dumps(_error_in(self.data))

    def failure(self, host: str, model: str) -> Exception:
        """What to raise for a response that is not a reply."""
        status, problem = self.status, f"{host} answered {self.status}: {self.said}"
        if status == 200:
            return Outage(f"{host} (`[llm] base_url`) sent something other than a reply")
        if status in (401, 403) or _BAD_KEY.search(self.text):  # these quote parts of the key
            return InputError(
                f"{host} refused access ({status}). "
                "Set `[llm] api_key_env` to the name of a variable that holds a valid key."
            )
        if status == 402 or _NO_CREDIT.search(self.text):
            return Interrupted(f"{problem.rstrip('.')}. Add credit.")
        if status in (408, 409, 429) or status >= 500:
            kind = RateLimit if status == 429 else Outage
            return kind(problem, retry_after(self.headers, self.text))
        if self.wants_fewer_tokens:
            return InputError(f"{problem}. Lower `[llm] max_tokens`.")
        if self.is_bad_request:
            return InputError(f"{problem}. Change the setting in `[llm]` that it objects to.")
        return InputError(
            f"{problem}. Check `[llm] model` ({model}) and base_url, which usually ends in /v1."
        )


def read_response(status: int, text: str, headers: Mapping[str, str]) -> Response:
    """OpenRouter sends its 200 before the model starts, so an error after that is in the body."""
    data = loaded(text)
    if status != 200 or (error := _error_in(data)) is None:
        return Response(status, text, headers, data)
    code, text = error.get("code"), json.dumps(data := {"error": error})
    if code in (400, 403) and (refused := Response(code, text, headers, data)).refusal:
        return refused
    return Response(code if code in (402, 429) else 502, text, headers, data)


def loaded(text: str | bytes) -> Any:
    """JSON, or None."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _error_in(data: Any) -> dict[str, Any] | None:
    match data:
        case {"error": dict(error)} | [{"error": dict(error)}, *_] if error:
            return error
        case {"choices": [{"error": dict(error)}, *_]} if error:
            return error
        case {"error": str(message)} if message:
            return {"message": message}
        case {"choices": [{"finish_reason": "error"}, *_]}:
            return {"message": "the model failed in mid-reply"}
    return None
