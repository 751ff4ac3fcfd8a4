"""Calls to the model: earlier rounds first, under a cap (Xie et al., section 3.5).

Whatever waits for the model is a generator, a *task*. It yields a Call and is sent the answer, or
yields a list of tasks and is sent their results. So the society's own code runs in the caller's
thread, with no event loop, and only the calls themselves overlap.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import Any, Protocol, TypeAlias, TypeVar

from pydantic import BaseModel

from sparring.agents.failures import RoundFailed, crash
from sparring.agents.society import Agent, View
from sparring.llm.client import LLM, InvalidReply
from sparring.llm.parsing import ValidatorCrashed

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Call:
    agent: Agent
    view: View
    prompt: str
    seed: int
    key: str
    round: int


Answer: TypeAlias = BaseModel | RoundFailed
Task: TypeAlias = Generator["Call | list[Task[Any]]", Any, T]
Resume: TypeAlias = Callable[[Any], None]


class Server(Protocol):
    slots: int

    def send(self, call: Call) -> None: ...

    def receive(self) -> tuple[Call, Answer]:
        """Wait for whichever call finishes next. An outage is raised."""


class ModelServer:
    """The study's model, with a thread for each call in flight."""

    def __init__(self, llm: LLM) -> None:
        self.slots = llm.entry.concurrency
        self._llm = llm
        self._threads = ThreadPoolExecutor(self.slots, "sparring-call")
        self._finished: SimpleQueue[Future[tuple[Call, Answer]]] = SimpleQueue()

    def send(self, call: Call) -> None:
        self._threads.submit(self._ask, call).add_done_callback(self._finished.put)

    def receive(self) -> tuple[Call, Answer]:
        return self._finished.get().result()

    def close(self) -> None:
        """Calls that have begun are finished, so that what they cost is journalled."""
        self._threads.shutdown(cancel_futures=True)

    def _ask(self, call: Call) -> tuple[Call, Answer]:
        name = call.agent.name
        try:
            return call, self._llm.ask(
                call.prompt, call.agent.action, key=call.key, seed=call.seed, rank=call.round
            )
        except InvalidReply as error:
            return call, RoundFailed(f"{name!r} gave no valid action: {error}")
        except ValidatorCrashed as error:
            return call, crash(f"Validating the action of {name!r}", error.__cause__ or error)


class ReplayServer:
    """Answers from the model's journalled replies alone, so that it costs nothing."""

    slots = 1

    def __init__(self, llm: LLM) -> None:
        self._llm = llm

    def send(self, call: Call) -> None:
        self._call = call

    def receive(self) -> tuple[Call, Answer]:
        call = self._call
        answer = self._llm.recall(call.agent.action, key=call.key)
        return call, RoundFailed("no such reply was journalled") if answer is None else answer


class Dispatcher:
    """Runs tasks as far as they can go, and queues their calls for the server."""

    def __init__(self, server: Server | None) -> None:
        self._server = server
        self._runnable: deque[tuple[Task[Any], Resume, Any]] = deque()
        self._queued: list[tuple[int, int, Call, Resume]] = []
        self._sent: dict[Call, Resume] = {}
        self._tickets = itertools.count()

    def start(self, task: Task[Any], done: Resume) -> None:
        """`done` will be given the task's result, or its RoundFailed."""
        self._resume(task, done, None)
        self._run()

    def send(self, last_round: float = math.inf) -> None:
        """Fill the free slots with the earliest calls, but none from beyond `last_round`."""
        while self._queued and self._queued[0][0] <= last_round:
            assert self._server is not None
            if len(self._sent) == self._server.slots:
                return
            *_, call, resume = heapq.heappop(self._queued)
            self._sent[call] = resume
            self._server.send(call)

    def receive(self) -> None:
        """Wait for one answer, and let its task go on."""
        assert self._server is not None
        call, answer = self._server.receive()
        self._sent.pop(call)(answer)
        self._run()

    def abandon(self) -> None:
        """Drop every task. Calls in flight are waited for, or one might be bought twice at once."""
        self._queued.clear()
        while self._server is not None and self._sent:
            del self._sent[self._server.receive()[0]]

    def _resume(self, task: Task[Any], done: Resume, value: Any) -> None:
        self._runnable.append((task, done, value))

    def _run(self) -> None:
        while self._runnable:
            task, done, value = self._runnable.popleft()
            try:
                wanted = task.throw(value) if isinstance(value, RoundFailed) else task.send(value)
            except StopIteration as finished:
                done(finished.value)
            except RoundFailed as failure:
                done(failure)
            else:
                resume: Resume = partial(self._resume, task, done)
                if isinstance(wanted, Call):
                    ticket = next(self._tickets)
                    heapq.heappush(self._queued, (wanted.round, ticket, wanted, resume))
                else:
                    self._fork(wanted, resume)

    def _fork(self, tasks: list[Task[Any]], resume: Resume) -> None:
        """All run to their end, so that the failure reported is not merely the quickest."""
        outcomes: dict[int, Any] = {}

        def join(place: int, outcome: Any) -> None:
            outcomes[place] = outcome
            if len(outcomes) == len(tasks):
                results = [outcomes[place] for place in range(len(tasks))]
                resume(next((r for r in results if isinstance(r, RoundFailed)), results))

        for place, task in enumerate(tasks):
            self._resume(task, partial(join, place), None)
