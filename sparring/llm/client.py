"""Ask a model for data of a given shape, and keep every reply that was paid for."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Self

from sparring.llm.parsing import M, ValidatorCrashed, parse
from sparring.llm.prompts import render
from sparring.llm.replies import CUT_OFF, Reply, ReplyStore
from sparring.llm.schemas import Schema, in_integers, schema_of, sketch, strict
from sparring.seeds import derive
from sparring.study.spec import LLMEntry

if TYPE_CHECKING:
    from sparring.llm.connection import Connection

ATTEMPTS = 3
MAX_FAULT_CHARS = 500


class InvalidReply(Exception):
    """No attempt gave a usable reply."""


class LLM:
    """Synchronous and thread-safe. Nothing is contacted until a reply is missing from the store."""

    def __init__(self, entry: LLMEntry, role: str, store: ReplyStore) -> None:
        self.entry = entry
        self.role = role
        self.store = store
        self._connection: Connection | None = None
        self._connecting = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._connecting:
            if self._connection is not None:
                self._connection.close()
            self._connection = None

    def ask(
        self,
        prompt: str,
        shape: type[M],
        *,
        key: str,
        seed: int,
        check: Callable[[M], None] | None = None,
        rank: int | None = None,
    ) -> M:
        """A valid reply. A bad one, or a ValueError from `check`, is sent back with its fault.

        Attempts are stored under `key` and replayed from there. Raises InvalidReply when they run
        out, Interrupted on an outage, and InputError on a wrong key, model or URL.
        A lower `rank` is more urgent; the server is told so only if the entry has a `priority`.
        """
        schema, fault = schema_of(shape), None
        for attempt in range(ATTEMPTS):
            stored = self._stored(key, attempt)
            reply = stored or self._buy(
                prompt, fault, schema, derive(seed, "attempt", attempt), rank
            )
            try:
                answer, reply = _judge(reply, shape, schema, check)
            finally:  # a bug in a validator must not lose what was paid for
                if stored is None:
                    self.store.add_reply(self._key(key, attempt, reply.fault == CUT_OFF), reply)
            if answer is not None:
                return answer
            fault = reply.fault
        raise InvalidReply(f"no usable reply in {ATTEMPTS} attempts; the last: {fault}")

    def recall(self, shape: type[M], *, key: str) -> M | None:
        """What `ask` answered under this key, if the store has it. Nothing is bought."""
        for attempt in range(ATTEMPTS):
            if (reply := self._stored(key, attempt)) and reply.fault is None:
                with suppress(ValidatorCrashed):
                    return _judge(reply, shape, schema_of(shape), None)[0]
        return None

    def connection(self) -> "Connection":
        from sparring.llm.connection import Connection  # its HTTP client is slow to import

        with self._connecting:
            self._connection = self._connection or Connection(self.entry)
            return self._connection

    def _key(self, key: str, attempt: int, cut_off: bool) -> str:
        """A reply belongs to its model. One that was cut off also belongs to the limits on it."""
        settings = self.entry.model_name, self.entry.reply_limits if cut_off else ""
        return f"{key}/{derive(0, *settings):x}/{attempt}"

    def _stored(self, key: str, attempt: int) -> Reply | None:
        for cut_off in (False, True):
            if reply := self.store.reply(self._key(key, attempt, cut_off)):
                return reply
        # The first release's keys name no settings, but a reply shows the limit that cut it off.
        reply = self.store.reply(f"{key}/{attempt}")
        if reply and reply.fault == CUT_OFF and 0 < reply.tokens_out < (self.entry.max_tokens or 0):
            return None
        return reply

    def _buy(
        self, prompt: str, fault: str | None, schema: Schema, seed: int, rank: int | None
    ) -> Reply:
        self.store.admit()
        connection = self.connection()
        if (scaled := in_integers(schema)) != schema and connection.bounds_integers_only():
            schema = scaled
        text = render(__package__, "request.jinja", prompt=prompt, form=sketch(schema), fault=fault)
        got = connection.complete(text, strict(schema), seed, rank)
        return Reply(self.role, got.text, got.tokens_in, got.tokens_out, got.fault, prompt=text)


def _judge(
    reply: Reply, shape: type[M], schema: Schema, check: Callable[[M], None] | None
) -> tuple[M | None, Reply]:
    """The answer if there is one, and the reply marked as repaired or faulty."""
    if reply.fault is not None:
        return None, reply
    try:
        answer, repaired = parse(reply.text, shape, schema)
        if check is not None:
            check(answer)
    except ValueError as error:
        return None, replace(reply, fault=str(error)[:MAX_FAULT_CHARS] or "it was refused")
    return answer, replace(reply, repaired=repaired)
