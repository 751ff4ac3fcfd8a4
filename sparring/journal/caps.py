"""The spending caps of `[llm]`. Reaching one stops the run, and a larger one resumes it."""

import threading
from collections import Counter
from dataclasses import dataclass

from sparring.errors import Interrupted
from sparring.journal.journal import Journal
from sparring.llm.replies import Reply
from sparring.study.spec import LLMEntry, Study


class Meter:
    """Calls and tokens by role. A cap in `[llm]` is on both roles together."""

    def __init__(self, study: Study) -> None:
        self._tables: list[tuple[str, LLMEntry | None, tuple[str, ...]]] = []
        if llm := study.llm:
            self._tables = [
                ("llm", llm, ("agents", "planner")),
                ("llm.agents", llm.agents, ("agents",)),
                ("llm.planner", llm.planner, ("planner",)),
            ]
        self._calls: Counter[str] = Counter()
        self._tokens: Counter[str] = Counter()
        self._lock = threading.Lock()

    def include(self, journal: Journal) -> None:
        """Count what a journal has already paid for."""
        for reply in journal.replies().values():
            self._calls[reply.role] += 1
            self.charge(reply)

    def admit(self, role: str) -> None:
        """Count a call that is about to be made, so that calls in flight cannot pass the cap."""
        with self._lock:
            for name, table, roles in self._tables:
                if table and role in roles:
                    _check(f"{name}.call_cap", table.call_cap, sum(self._calls[r] for r in roles))
                    _check(
                        f"{name}.token_cap", table.token_cap, sum(self._tokens[r] for r in roles)
                    )
            self._calls[role] += 1

    def charge(self, reply: Reply) -> None:
        with self._lock:
            self._tokens[reply.role] += _tokens(reply)


def _tokens(reply: Reply) -> int:
    """At four characters each if the server does not count them, so that the cap still holds."""
    return reply.tokens_in + reply.tokens_out or len(reply.prompt + reply.text) // 4


def _check(key: str, cap: int | None, used: int) -> None:
    if cap is not None and used >= cap:
        raise Interrupted(f"the spending cap {key} = {cap} is reached, at {used}. Raise it.")


@dataclass(frozen=True)
class MeteredReplies:
    """One role's replies, under the caps."""

    journal: Journal
    meter: Meter
    role: str

    def reply(self, key: str) -> Reply | None:
        return self.journal.reply(key)

    def admit(self) -> None:
        self.meter.admit(self.role)

    def add_reply(self, key: str, reply: Reply) -> None:
        self.journal.add_reply(key, reply)
        self.meter.charge(reply)
