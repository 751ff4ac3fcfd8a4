"""Runs a program so that nothing it starts outlives the call, or this process."""

import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from sparring.errors import Interrupted
from sparring.study.limits import MAX_OUTPUT

POLL = 0.1
"""Seconds between looks at the stop event, while waiting for a process."""

_KEPT = 4 * MAX_OUTPUT + 1024
"""Bytes kept from the end of each stream: over MAX_OUTPUT characters, however wide they are."""

_WARDEN = "import os, signal; os.read(0, 1); os.killpg(0, signal.SIGKILL)"


@dataclass(frozen=True)
class Ended:
    status: int | None
    """The return code, or None after a time-out."""
    stdout: str
    stderr: str


def has_process_groups() -> bool:
    """Windows has none, and so nothing there could be sure to end what a program starts."""
    return hasattr(os, "killpg") and not sys.platform.startswith("win")


@contextmanager
def process_group() -> Iterator[int]:
    """A new process group, which is killed on leaving the block, or when this process dies.

    Its leader only waits on a pipe. The system closes that pipe even after `kill -9`, when no code
    of ours could run. Being out of the terminal's foreground, the group never sees Ctrl-C.
    """
    warden = [sys.executable, "-I", "-S", "-c", _WARDEN]
    with subprocess.Popen(warden, stdin=subprocess.PIPE, process_group=0) as leader:
        try:
            yield leader.pid
        finally:
            with suppress(ProcessLookupError, PermissionError):  # It is gone already.
                os.killpg(leader.pid, signal.SIGKILL)


def run_program(
    command: Sequence[str],
    stdin: str,
    folder: Path,
    timeout: float | None,
    stop: threading.Event,
    environment: Mapping[str, str] | None = None,
) -> Ended:
    """Run the program to its end or its time-out, and keep the end of what it wrote."""
    with tempfile.TemporaryFile() as request, process_group() as group:
        request.write(stdin.encode())
        request.seek(0)
        program = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=request,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            process_group=group,
        )
        stdout, stderr = _Tail(program.stdout), _Tail(program.stderr)
        try:
            status = _wait(program, timeout, stop)
        finally:
            program.kill()
            program.wait()
    return Ended(status, stdout.text(), stderr.text())


def _wait(
    program: subprocess.Popen[bytes], timeout: float | None, stop: threading.Event
) -> int | None:
    deadline = time.monotonic() + (timeout or math.inf)
    while time.monotonic() < deadline:
        give_up_if(stop)
        with suppress(subprocess.TimeoutExpired):
            return program.wait(POLL)
    return None


def give_up_if(stop: threading.Event) -> None:
    """Ctrl-C reaches only the main thread, so the others are told by an event."""
    if stop.is_set():
        raise Interrupted("The run was stopped during a call of the simulator.")


class _Tail(threading.Thread):
    """Drains a pipe, so that the program never blocks on it, in bounded memory."""

    def __init__(self, pipe: IO[bytes] | None) -> None:
        super().__init__(daemon=True)
        assert pipe is not None
        self._pipe, self._kept = pipe, bytearray()
        self.start()

    def run(self) -> None:
        with self._pipe:
            while chunk := os.read(self._pipe.fileno(), 1 << 16):
                self._kept += chunk
                del self._kept[:-_KEPT]

    def text(self) -> str:
        self.join(timeout=2)  # A daemon that left the group may hold the pipe open for ever.
        return bytes(self._kept).decode(errors="replace")
