"""Runs a Python simulator in worker processes, where calls overlap, and crash or hang alone."""

import math
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from multiprocessing import Pipe
from queue import SimpleQueue
from typing import Any, TypeGuard

import cloudpickle

from sparring.errors import InputError
from sparring.llm.client import LLM
from sparring.llm.gateway.access import Access, new_lane
from sparring.simulators.command import CommandSimulator, how_it_ended
from sparring.simulators.functions import FunctionSimulator
from sparring.simulators.loading import Passed, open_simulator
from sparring.simulators.outputs import failed
from sparring.simulators.programs import POLL, give_up_if, has_process_groups, process_group
from sparring.simulators.protocol import Opening, Round, RoundByRound, Simulator
from sparring.study.spec import Study

# Not multiprocessing's spawn, which would run the user's script again in every worker.
_START = (
    "import sys; sys.path[:] = sys.argv[2:];"
    "from sparring.simulators.serving import serve; serve(int(sys.argv[1]))"
)


@contextmanager
def open_workers(
    study: Study,
    llm: LLM | None,
    count: int,
    function: Passed | None = None,
    access: Access | None = None,
) -> Iterator[Simulator]:
    """As `open_simulator`, for `count` threads that call `advance` at once.

    A function runs in `count` processes. A command is a process already, async calls overlap on
    their event loop, and a society waits on its LLM.
    The gateway tells calls apart by their process, so with it async functions get processes too.
    So they do with a `timeout`, since only a process can be stopped whatever it is doing.
    Leaving the block ends the processes, and calls still in them raise Interrupted.
    """
    # On a cluster, this process has no gateway in its environment, and must not import the file.
    only_there = access is not None and not (study.simulator and study.simulator.command)
    simulator = None if only_there else open_simulator(study, llm, function)
    if simulator:
        check_workers(simulator, function)
    with ExitStack() as stack:
        if simulator is None or _needs_processes(simulator):
            simulator = _Pool(study, function, count, access)
            stack.callback(simulator.close)
            simulator.start()
        elif isinstance(simulator, CommandSimulator | FunctionSimulator):
            stack.callback(simulator.stop.set)
        yield simulator


def check_workers(simulator: Simulator, function: Passed | None) -> None:
    """Refuse what worker processes could not run, without starting any."""
    if _needs_processes(simulator):
        if not has_process_groups():
            remedy = f"Use {_alone(simulator.study)}, or WSL."
            raise InputError(f"Worker processes cannot be run on Windows. {remedy}")
        _pack(simulator.study, function)


def _needs_processes(simulator: Simulator) -> TypeGuard[FunctionSimulator]:
    return isinstance(simulator, FunctionSimulator) and (
        not simulator.is_async or simulator.study.gated or bool(simulator.study.timeout)
    )


def _alone(study: Study) -> str:
    """What keeps the simulator in this process."""
    return "one worker and no timeout" if study.timeout else "one worker"


def _pack(study: Study, function: Passed | None) -> bytes:
    try:
        return cloudpickle.dumps((study, function))
    except Exception as error:  # An object that refuses to be pickled may raise anything.
        raise InputError(
            f"The simulator cannot be sent to worker processes: {error}. "
            f"Create that object inside the function, or use {_alone(study)}."
        ) from None


class _Pool(RoundByRound):
    """Lends each round to whichever worker is idle."""

    def __init__(
        self, study: Study, function: Passed | None, count: int, access: Access | None
    ) -> None:
        self.stop = threading.Event()
        simulator = _pack(study, function)
        self._workers = [_Worker(study, simulator, self.stop, access) for _ in range(count)]
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def start(self) -> None:
        for worker in self._workers:
            worker.launch()
        for worker in self._workers:
            worker.load()

    def play(self, opening: Opening) -> Round:
        worker = self._idle.get()
        try:
            give_up_if(self.stop)
            return worker.play(opening)
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        self.stop.set()
        for worker in [self._idle.get() for _ in self._workers]:
            worker.retire()
            self._idle.put(worker)  # A thread that is still queueing must wake, to give up.


class _Worker:
    """One process at a time, in a group of its own. One thread uses it at a time."""

    def __init__(
        self, study: Study, simulator: bytes, stop: threading.Event, access: Access | None
    ) -> None:
        self._study, self._simulator, self._stop, self._access = study, simulator, stop, access
        self._resources = ExitStack()
        self._launched = False

    def launch(self) -> None:
        self._lane = new_lane()
        self._pipe, theirs = Pipe()
        self._resources.enter_context(self._pipe)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-c", _START, str(theirs.fileno()), *map(str, sys.path)],
                env=self._access.environment(self._lane) if self._access else None,
                stdin=subprocess.DEVNULL,
                stdout=2,
                pass_fds=[theirs.fileno()],
                process_group=self._resources.enter_context(process_group()),
            )
        self._resources.callback(self._process.wait)
        self._resources.callback(self._process.kill)
        self._launched = True

    def load(self) -> None:
        if self._ask(self._simulator) is None:
            raise InputError(
                f"A worker {how_it_ended(self._process.returncode)} while loading the simulator. "
                f"See its output above, or use {_alone(self._study)}."
            )

    def play(self, opening: Opening) -> Round:
        if self._process.poll() is not None:
            self._resources.close()
            self.launch()
            self.load()
        if opening.ticket:
            opening.ticket.claim(self._lane)
        try:
            outcome = self._ask(replace(opening, ticket=None), self._study.timeout)
        except subprocess.TimeoutExpired as late:
            return failed(f"the simulator was stopped at its timeout of {late.timeout:g} s")
        if outcome is None:
            return failed(f"the simulator's process {how_it_ended(self._process.returncode)}")
        return outcome

    def _ask(self, request: object, timeout: float | None = None) -> Any:
        """The process's answer, or None if it died instead. An exception in answer is raised."""
        deadline = time.monotonic() + (timeout or math.inf)
        try:
            self._pipe.send(request)
            while not self._pipe.poll(POLL):
                give_up_if(self._stop)
                if self._process.poll() is not None:  # A child of its own holds the pipe open.
                    raise EOFError
                if timeout and time.monotonic() > deadline:
                    raise subprocess.TimeoutExpired("worker", timeout)
            answer = self._pipe.recv()
            if isinstance(answer, BaseException):
                raise answer
        except (EOFError, OSError):
            self.retire()
            return None
        except BaseException:
            self._resources.close()  # Or its late answer would be taken for the next round's.
            raise
        return answer

    def retire(self) -> None:
        """Give the process a moment to end by itself, so that it flushes its files."""
        with self._resources:
            if self._launched:
                self._pipe.close()
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(2)
