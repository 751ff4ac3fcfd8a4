"""Run the engine's coroutines from synchronous code, in any thread, a notebook's included."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def run_inline(coroutine: Coroutine[Any, Any, T]) -> T:
    """Finish a coroutine that never waits. An event loop would cost more than a round of rules."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return finished.value
    raise AssertionError("the coroutine waited, so it needs an event loop")


def run_on_loop(coroutine: Coroutine[Any, Any, T], threads: int) -> T:
    """Finish a coroutine on a loop of its own, which runs that many blocking calls at a time.

    When it fails, or on Ctrl-C, calls that have begun are finished and the others are dropped.
    """
    loop = asyncio.new_event_loop()
    loop.set_default_executor(ThreadPoolExecutor(threads))
    with ThreadPoolExecutor(1) as host:  # the caller's own thread may be running a loop already
        host.submit(loop.run_forever)
        try:
            return asyncio.run_coroutine_threadsafe(coroutine, loop).result()
        finally:
            loop.call_soon_threadsafe(loop.stop)
            host.submit(_wind_down, loop)


def _wind_down(loop: asyncio.AbstractEventLoop) -> None:
    """Closing a Runner cancels the loop's tasks, waits for its threads and closes it."""
    with asyncio.Runner(loop_factory=lambda: loop):
        pass
