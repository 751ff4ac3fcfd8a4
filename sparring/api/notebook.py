"""The listener in a notebook: one bar, redrawn in place, with what the terminal would say below."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

from sparring.formatting import printable
from sparring.pipeline.events import Event, Listener, Progress
from sparring.terminal import Terminal

REDRAW_SECONDS = 0.25
_TEXT = "white-space: pre-wrap; margin: 0.2em 0"


@contextmanager
def display() -> Iterator[Listener | None]:
    """A listener if this is a notebook's kernel, and otherwise none."""
    ipython = sys.modules.get("IPython")
    if not (ipython and hasattr(ipython.get_ipython(), "kernel")):
        yield None
        return
    bar, ending = Bar(), "Stopped"
    try:
        yield bar
        ending = "Done"
    finally:
        bar.close(ending)


class Bar:
    """Warnings stay in view, and other lines fold away. With nothing to say, it shows nothing."""

    def __init__(self) -> None:
        self._words = Terminal(self._say)
        self._task, self._status = "", ""
        self._done: float | None = None
        self._lines: list[str] = []
        self._warnings: list[str] = []
        self._handle: Any = None
        self._drawn, self._closed = 0.0, False
        self._drawing = threading.Lock()

    def __call__(self, event: Event) -> None:
        if not isinstance(event, Progress):
            self._words(event)
        elif event.done is not None:
            self._task, self._done, self._status = event.task, event.done, event.status
            if event.done in (0, 1) or time.monotonic() - self._drawn > REDRAW_SECONDS:
                self._draw()

    def close(self, ending: str) -> None:
        """The best value so far has luck in it, so it does not stay beside the answer."""
        self._task, self._status, self._closed = self._task and ending, "", True
        if self._handle:
            self._draw()

    def _say(self, text: str, style: str | None = None) -> None:
        (self._warnings if style == "yellow" else self._lines).append(printable(text).strip())
        self._draw()

    def _draw(self) -> None:
        from IPython.display import display as show

        plain = [f"{self._task} {self._status}".strip(), *self._warnings, *self._lines[-1:]]
        forms = {"text/html": self._html(), "text/plain": "\n".join(filter(None, plain))}
        with self._drawing:
            self._drawn = time.monotonic()
            if self._handle:
                self._handle.update(forms, raw=True)
            else:
                self._handle = show(forms, raw=True, display_id=True)

    def _html(self) -> str:
        parts = []
        if self._task:
            bar = f'<progress value="{self._done:.3f}" style="vertical-align: middle"></progress>'
            parts.append(f"<div>{bar} <b>{escape(self._task)}</b> {escape(self._status)}</div>")
        for warning in self._warnings:
            edge = "border-left: 3px solid #e69f00; padding-left: 0.5em"
            parts.append(f'<div style="{_TEXT}; {edge}">{escape(warning)}</div>')
        if self._lines:
            latest = "Messages" if self._closed else escape(self._lines[-1].rpartition("\n")[2])
            log = escape("\n".join(self._lines))
            parts.append(
                f'<details style="margin-bottom: 0.5em"><summary>{latest}</summary>'
                f'<div style="{_TEXT}">{log}</div></details>'
            )
        return "".join(parts)
