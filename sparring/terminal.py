"""What the user reads while a command runs. It all goes to standard error, as plain text."""

import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Column

from sparring.study.spec import Design

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

Update = Callable[[float, str], None]
"""Takes the share of the work that is done, and a word on how it is going."""

QUIET_SECONDS = 15
"""The least time between two lines of progress where there is no terminal."""


def heading(text: str) -> None:
    console.print(f"\n{printable(text)}", style="bold")


def say(text: str) -> None:
    console.print(printable(text))


def warn(text: str) -> None:
    console.print(printable(text), style="yellow")


def printable(text: str) -> str:
    """Text from a study, a simulator or a model, less what could steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text)


def number(value: float, margin: float = 0) -> str:
    """Four digits, or as many more as it takes to show a margin."""
    if not math.isfinite(value):
        return str(value)
    digits = next((n for n in range(4, 16) if abs(value) < abs(margin) * 10 ** (n - 2)), 4)
    return f"{value:.{max(digits, len(str(int(value))) if abs(value) < 1e9 else 0)}g}"


def estimate(mean: float, interval: tuple[float, float], basis: str) -> str:
    shown, low, high = (number(value, interval[1] - interval[0]) for value in (mean, *interval))
    return f"{shown} (95% interval {low} to {high}; {basis})"


def assignments(design: Design) -> str:
    return ", ".join(
        f"{name}={number(value) if isinstance(value, float) else value}"
        for name, value in design.items()
    )


@contextmanager
def progress(title: str) -> Iterator[Update]:
    """A bar with the time left; or, for a log file, a plain line now and then."""
    if not console.is_terminal:
        yield _lines(title)
        return
    status = Column(no_wrap=True, overflow="ellipsis", ratio=1)
    columns = (
        TextColumn(title, markup=False),
        BarColumn(bar_width=20),
        TaskProgressColumn(),
        TimeRemainingColumn(compact=True),
        TextColumn("{task.description}", markup=False, table_column=status),
    )
    wrapping = Console(stderr=True, markup=False, highlight=False, emoji=False)
    with Progress(*columns, console=wrapping, transient=True, expand=True) as bar:
        task = bar.add_task("", total=1)
        yield lambda done, text: bar.update(task, completed=done, description=printable(text))


def _lines(title: str) -> Update:
    last = time.monotonic()

    def update(done: float, text: str) -> None:
        nonlocal last
        if time.monotonic() - last > QUIET_SECONDS:
            last = time.monotonic()
            say(f"{title} {done:.0%} {text}".rstrip())

    return update
