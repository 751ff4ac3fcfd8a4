"""Standard output carries a command's result, whatever a simulator or a library prints."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

from sparring.formatting import printable


@dataclass(frozen=True)
class Printout:
    """What a command has to say on standard output."""

    value: object
    """With `--json`."""
    text: str = ""
    """Without."""
    error: Exception | None = None
    """It is raised once the rest is printed, by a command that has done a part of its work."""


@contextmanager
def results_only(as_json: bool) -> Iterator[Callable[[Printout], None]]:
    """Give the one way to standard output. All else goes to standard error, until the process ends.

    The descriptor itself is replaced, since child processes and C libraries print too.
    """
    sys.stdout.flush()
    with os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace") as stdout:
        os.dup2(2, 1)

        def write(printout: Printout) -> None:
            if as_json:
                print(json.dumps(printout.value, allow_nan=False), file=stdout)
            elif text := printable(printout.text):
                print(text, file=stdout)
            if printout.error:
                raise printout.error

        yield write


def stop(message: str, status: int) -> NoReturn:
    from sparring.terminal import say

    say(message)
    sys.exit(status)
