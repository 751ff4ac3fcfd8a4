"""The calls of one round, and the keys under which their replies are journalled."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from sparring.errors import Interrupted
from sparring.llm.client import LLM
from sparring.llm.failures import NeverWorked
from sparring.llm.replies import Reply
from sparring.llm.track_record import TrackRecord


class Replay(Interrupted):
    """A round went without a reply that it may get if it is played again on the journal."""


class Unanswered(Exception):
    """A round has met only refusals, so whatever the simulator returned is no result."""


@dataclass
class Session:
    """The nth time that a round makes some request, it gets that request's nth reply.

    So a repeated prompt is a new sample, and a round that is run again finds its replies whatever
    order its threads take. Only the server's own thread deals out keys.
    """

    llm: LLM
    prefix: str
    on_stop: Callable[[], object] = lambda: None
    stopped: bool = False
    """Whether a call went without its reply because the run had to stop."""
    answered: bool = False
    """Whether any call has had a reply with no fault."""
    refusal: str | None = None
    """The reason for the last error that was one request's own fault, or the last empty reply."""
    unattributed: list[tuple[TrackRecord, NeverWorked]] = field(default_factory=list)
    """The errors that came before anything had worked, whose fault is not yet known."""
    in_flight: set[Future[Reply]] = field(default_factory=set)
    abandoned: dict[str, set[str]] = field(default_factory=dict)
    """By digest, the keys of the calls whose clients stopped waiting."""
    _taken: Counter[str] = field(default_factory=Counter)

    def take_key(self, digest: str) -> str:
        """A client that timed out and tries again takes up the call that it left."""
        if left := self.abandoned.pop(digest, None):
            left.remove(key := min(left))
            if left:
                self.abandoned[digest] = left
            return key
        self._taken[digest] += 1
        return f"{self.prefix}/{digest}/{self._taken[digest]}"

    def abandon(self, digest: str, key: str) -> None:
        self.abandoned.setdefault(digest, set()).add(key)

    def restart(self) -> None:
        """Dask plays a round again, from its start, if the worker that had it dies."""
        self._taken.clear()
        self.abandoned.clear()

    def stop(self) -> None:
        if not self.stopped:
            self.stopped = True
            self.on_stop()
