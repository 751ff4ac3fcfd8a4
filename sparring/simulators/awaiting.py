"""Awaits what an async simulator returns, whether or not the caller is inside an event loop.

A notebook's own loop is blocked for as long as a run lasts, so another is needed. There is one for
the whole process, because a client that is kept between calls stays bound to its first loop.
"""

import asyncio
import inspect
import os
import threading
from collections.abc import Awaitable
from concurrent.futures import wait
from contextlib import suppress

from sparring.simulators.programs import POLL, give_up_if

_loops: dict[int, asyncio.AbstractEventLoop] = {}
"""By process ID, since a loop's thread does not survive a fork."""
_starting = threading.Lock()


def awaited(output: object, stop: threading.Event | None = None) -> object:
    """The result of `output` if it is awaitable, or else `output`. An interrupt cancels it."""
    if not inspect.isawaitable(output):
        return output
    future = asyncio.run_coroutine_threadsafe(_outcome(output), _loop())
    try:
        while not wait([future], POLL).done:
            if stop:
                give_up_if(stop)
    finally:
        future.cancel()
    result, error = future.result()
    if error:
        raise error
    return result


async def _outcome(awaitable: Awaitable[object]) -> tuple[object, BaseException | None]:
    """Nothing is raised here, where `SystemExit` or `KeyboardInterrupt` would end the loop."""
    try:
        return await awaitable, None
    except asyncio.CancelledError as error:
        return None, RuntimeError("the call was cancelled").with_traceback(error.__traceback__)
    except BaseException as error:
        return None, error


def _loop() -> asyncio.AbstractEventLoop:
    with _starting:
        if os.getpid() not in _loops:
            loop = _loops[os.getpid()] = asyncio.new_event_loop()
            threading.Thread(target=_serve, args=[loop], name="sparring-async", daemon=True).start()
        return _loops[os.getpid()]


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    while True:
        # A task that the simulator started may exit. Its waiter gets the same exception.
        with suppress(SystemExit, KeyboardInterrupt):
            loop.run_forever()
