"""Where a history comes from, a file or a table in memory, and what the user is told of it."""

from collections import defaultdict
from itertools import islice
from pathlib import Path

from sparring.errors import InputError
from sparring.study.frames import Frame
from sparring.study.history.sheets import Sheet, sheets_of
from sparring.study.wording import listed

_MOST_REMARKS = 10
_TITLES = -1
"""The number of a frame's row of titles. Its other rows count from 0, as `iloc` does."""


class Origin:
    """It words the errors, and collects the notes on all that was not plainly taken."""

    def __init__(self, source: Path | Frame) -> None:
        self.source, self.name = source, source.name if isinstance(source, Path) else "history"
        self._on_file: list[str] = []
        self._on_rows: dict[str, list[int]] = defaultdict(list)

    def sheets(self) -> list[tuple[str, Sheet]]:
        if isinstance(self.source, Path):
            return sheets_of(self.source, self.on_file)
        rows = enumerate([self.source.columns, *self.source.rows], start=_TITLES)
        return [("", ((n, [*cells]) for n, cells in rows if any(cell != "" for cell in cells)))]

    def at(self, row: int) -> str:
        return str(self) if row == _TITLES else f"{self}, row {row}"

    def error(self, row: int, column: int, title: str, problem: object) -> InputError:
        """The problem with one cell, after its place."""
        place = f"{column + 1} ({title})" if isinstance(self.source, Path) else title
        return InputError(f"{self.at(row)}, column {place}: {problem}")

    def on_file(self, remark: str) -> None:
        self._on_file.append(f"{self.name}: {remark}.")

    def on_row(self, number: int, remark: str) -> None:
        self._on_rows[remark].append(number)

    def notes(self) -> list[str]:
        """A line for each remark, however many rows it is about."""
        lines = self._on_file + [
            f"{self.name}, row{'s' * (len(numbers) > 1)} {listed(numbers, most=5)}: {remark}."
            for remark, numbers in islice(self._on_rows.items(), _MOST_REMARKS)
        ]
        untold = islice(self._on_rows.values(), _MOST_REMARKS, None)
        if rest := {number for numbers in untold for number in numbers}:
            lines.append(f"{self.name}: {len(rest)} more rows have notes like these.")
        return lines

    def __str__(self) -> str:
        return str(self.source) if isinstance(self.source, Path) else self.name
