"""Breaks off Python code in this process that will not return, such as a loop of retries.

Python cannot kill a thread, but it can raise an exception in one, again and again.
"""

import ctypes
import os
import signal
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, TypeVar

from sparring.errors import Interrupted
from sparring.simulators.programs import POLL

T = TypeVar("T")

GENTLE_TRIES = 10
"""After so many, the exception is also raised in the handlers that keep catching it."""
_OURS = f"{Path(__file__).parents[1]}{os.sep}"
_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), "<frozen")
_WAKING = getattr(signal, "SIGURG", None)
"""A signal that is ignored by default. Given a handler, it ends the main thread's sleep."""


class BrokenOff(BaseException):
    """As with KeyboardInterrupt, `except Exception` does not catch it."""

    def __init__(self) -> None:
        if not sys.gettrace():  # This runs in the thread that is hit, whose frames can now trace.
            sys.settrace(lambda *_: None)


class Breaker:
    """For one call, in the thread that builds this. The threads `ours` are left running."""

    def __init__(self, ours: Set[threading.Thread]) -> None:
        self._caller, self._ours = threading.current_thread(), ours
        self._raising = threading.Lock()

    def call(self, function: Callable[[], T]) -> T:
        tracing = sys.gettrace()
        try:
            with _wakeable():
                try:
                    return self._inside(function)
                finally:
                    with self._raising:  # An exception that is on its way lands by here.
                        pass
        except BrokenOff:
            sys.settrace(tracing)
            raise Interrupted("The simulator would not stop, and was broken off.") from None

    def break_off(self) -> None:
        """From another thread. It returns once the call and the threads that it uses have ended."""
        threads, tries = {*threading.enumerate()} - self._ours | {self._caller}, 0
        while threads := {thread for thread in threads if self._hit(thread, tries > GENTLE_TRIES)}:
            tries += 1
            time.sleep(POLL)

    def _inside(self, function: Callable[[], T]) -> T:
        """While this is on the caller's stack, the call has not returned."""
        return function()

    def _hit(self, thread: threading.Thread, in_handlers: bool) -> bool:
        """Raise in a thread, if it is still in the simulator's code."""
        with self._raising:
            stack = [*_stack(thread)]
            theirs = [*_users_own(stack)]
            if thread is self._caller:
                inside = Breaker._inside.__code__
                if not any(f.f_code is inside and f.f_locals["self"] is self for f in stack):
                    return False
            elif not theirs:
                return False
            for frame in theirs if in_handlers else ():
                frame.f_trace = _raise
            ident = ctypes.c_ulong(thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(BrokenOff))
            if _WAKING and thread is threading.main_thread():
                signal.pthread_kill(ident.value, _WAKING)
            return True


def _stack(thread: threading.Thread) -> Iterator[FrameType]:
    frame = sys._current_frames().get(thread.ident or 0) if thread.is_alive() else None
    while frame:
        yield frame
        frame = frame.f_back


def _users_own(stack: list[FrameType]) -> Iterator[FrameType]:
    """The frames that no library owns, from the innermost as far as sparring's first."""
    for frame in stack:
        if (file := frame.f_code.co_filename).startswith(_OURS):
            return
        if not file.startswith(_LIBRARIES):
            yield frame


def _raise(frame: FrameType, event: str, _: object) -> Any:
    """A frame's trace function. The next line after an exception is its handler's."""
    if event == "line":
        raise BrokenOff
    return _raise


@contextmanager
def _wakeable() -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    if not (_WAKING and is_main and signal.getsignal(_WAKING) == signal.SIG_DFL):
        yield
        return
    signal.signal(_WAKING, lambda *_: None)
    try:
        yield
    finally:
        signal.signal(_WAKING, signal.SIG_DFL)
