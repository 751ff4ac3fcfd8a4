"""A paid reply, and the place where it is kept so that it is never paid for twice."""

from dataclasses import dataclass
from typing import Protocol

from sparring.errors import Interrupted

CUT_OFF = "it was cut off at the limit on tokens, so it must be shorter"


class CapReached(Interrupted):
    """No further call may be bought."""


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
    """Of the HTTP response. Through the gateway, `prompt` and `text` are whole bodies too."""
    tokens_cached: int = 0
    """Those of `tokens_in` that the provider read from its cache."""


class ReplyStore(Protocol):
    """Several threads may call any method at once."""

    def reply(self, key: str) -> Reply | None: ...

    def admit(self) -> None:
        """Called before a reply is bought. It raises CapReached if none may be."""

    def release(self) -> None:
        """Called when a call that was admitted has bought nothing."""

    def add_reply(self, key: str, reply: Reply) -> None: ...
