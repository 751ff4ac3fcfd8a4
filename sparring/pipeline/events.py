"""What a run tells its listeners: the terminal, MLflow, a notebook or a user's callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from sparring.study.spec import Design

if TYPE_CHECKING:  # Records import torch, which the light commands do without.
    from sparring.journal.records import AdviceRecord, RaceRecord, ReplicasRecord


class Event:
    """Listeners ignore the kinds that they do not know."""


Listener = Callable[[Event], bool | None]
"""It stops the run by answering an `Evaluated` with True. A `Progress` may come from any thread."""


@dataclass(frozen=True)
class Note(Event):
    text: str
    warning: bool = False


@dataclass(frozen=True)
class StageBegan(Event):
    stage: Literal["replicas", "schedule", "optimize"]


@dataclass(frozen=True)
class Progress(Event):
    """Of one task at a time, from 0 to 1. `done` is None when the task ends, however it ends."""

    task: str
    done: float | None
    status: str = ""


@dataclass(frozen=True)
class Advised(Event):
    record: "AdviceRecord"
    path: Path
    """Where it is written as a part of a study file."""


@dataclass(frozen=True)
class ReplicasFitted(Event):
    record: "ReplicasRecord"


@dataclass(frozen=True)
class RaceDecided(Event):
    record: "RaceRecord"


@dataclass(frozen=True)
class Evaluated(Event):
    """An evaluation, or some rounds of a chain, that the journal now holds. None is a failure."""

    design: Design
    value: float | None
    internals: dict[str, float]
    spent: int
    budget: int


@dataclass(frozen=True)
class Committed(Event):
    """Nothing in the journal will be taken back. At a `milestone`, views should catch up now."""

    milestone: bool = False


def broadcast(*listeners: Listener) -> Listener:
    """One listener for several, or for none. A request to stop stands once it is made."""
    stop = False

    def listen(event: Event) -> bool:
        nonlocal stop
        answers = [listener(event) for listener in listeners]
        stop = stop or (isinstance(event, Evaluated) and any(answers))
        return stop

    return listen


ignore = broadcast()


@contextmanager
def progress(listen: Listener, task: str) -> Iterator[Callable[[float, str], None]]:
    """Yields a function of the share that is done and a word on how it is going."""

    def update(done: float, status: str) -> None:
        listen(Progress(task, done, status))

    update(0, "")
    try:
        yield update
    finally:
        listen(Progress(task, None))
