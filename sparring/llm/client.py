"""Ask a model for data of a given shape, and keep every reply that was paid for."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Self

from sparring.llm.parsing import M, parse
from sparring.llm.prompts import render
from sparring.llm.replies import Reply, ReplyStore
from sparring.llm.schemas import Schema, schema_of, sketch, strict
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
        self._store = store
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

        Attempts are stored as `key/0`, `key/1`, … and replayed from there. Raises InvalidReply
        when they run out, Interrupted on an outage, and InputError on a wrong key, model or URL.
        A lower `rank` is more urgent; the server is told so only if the entry has a `priority`.
        """
        schema = schema_of(shape)
        form, fault = sketch(schema), None
        for attempt in range(ATTEMPTS):
            request = render(__package__, "request.jinja", prompt=prompt, form=form, fault=fault)
            stored = self._store.reply(f"{key}/{attempt}")
            reply = stored or self._buy(request, schema, derive(seed, "attempt", attempt), rank)
            try:
                answer, reply = _judge(reply, shape, schema, check)
            finally:  # a bug in a validator must not lose what was paid for
                if stored is None:
                    self._store.add_reply(f"{key}/{attempt}", reply)
            if answer is not None:
                return answer
            fault = reply.fault
        raise InvalidReply(f"no usable reply in {ATTEMPTS} attempts; the last: {fault}")

    def _buy(self, prompt: str, schema: Schema, seed: int, rank: int | None) -> Reply:
        from sparring.llm.connection import Connection  # the SDK is slow to import

        with self._connecting:
            connection = self._connection = self._connection or Connection(self.entry)
        got = connection.complete(prompt, strict(schema), seed, rank)
        return Reply(self.role, got.text, got.tokens_in, got.tokens_out, got.fault, prompt=prompt)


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
