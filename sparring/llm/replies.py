"""A paid reply, and the place where it is kept so that it is never paid for twice."""

from dataclasses import dataclass, field
from typing import Protocol

CUT_OFF = "it was cut off at the limit on tokens, so it must be shorter"


@dataclass(frozen=True)
class Reply:
    """One answer of a model, usable or not. Every field is a JSON value."""

    role: str
    text: str
    tokens_in: int = 0
    """As the server counted them; 0 if it did not say."""
    tokens_out: int = 0
    fault: str | None = None
    """Why the reply could not be used."""
    repaired: bool = False
    """Whether it was usable only after a repair, such as dropping prose around the JSON."""
    prompt: str = ""
    status: int = 200
    """For the gateway, whose `prompt` and `text` are the bodies of a request and its response."""


class ReplyStore(Protocol):
    """Several threads may call any method at once."""

    def reply(self, key: str) -> Reply | None: ...

    def admit(self) -> None:
        """Called before a reply is bought. It raises Interrupted if none may be."""

    def add_reply(self, key: str, reply: Reply) -> None: ...


@dataclass
class MemoryStore:
    """A store for work that has no run folder."""

    replies: dict[str, Reply] = field(default_factory=dict)

    def reply(self, key: str) -> Reply | None:
        return self.replies.get(key)

    def admit(self) -> None:
        pass

    def add_reply(self, key: str, reply: Reply) -> None:
        self.replies[key] = reply
