"""Rows as a CSV file that reads back exactly, and holds nothing that a spreadsheet would run."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from sparring.study.history.rows import Row
from sparring.study.history.sheets import escaped
from sparring.study.history.statuses import KIND, ROUND
from sparring.study.spec import Study


def write_history(
    rows: Iterable[Row], study: Study, path: Path, rounds: Sequence[Row] = ()
) -> None:
    """Write a file that `read_history` turns back into `rows`."""
    table = as_table(rows, study, rounds, none="None")
    text = io.StringIO()
    csv.writer(text).writerows([escaped(c) if isinstance(c, str) else c for c in r] for r in table)
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    path.write_bytes(text.getvalue().encode(encoding))


def as_table(
    rows: Iterable[Row], study: Study, rounds: Sequence[Row] = (), none: str | None = None
) -> list[list[Any]]:
    """The titles and the rows' cells, with `none` for an input whose value is None.

    Single `rounds` of a chain follow them, and a last column then tells the two kinds apart.
    """

    def cells(row: Row) -> list[Any]:
        settings = [none if row.design[name] is None else row.design[name] for name in study.inputs]
        return [*settings, row.value, *map(row.internals.get, study.internals)]

    names = [*study.inputs, study.objective.name, *study.internals]
    table: list[list[Any]] = [names, *map(cells, rows)]
    if rounds:
        title = KIND
        while title in map(str.strip, names):
            title += "_"
        table = [[*names, title], *([*line, "evaluation"] for line in table[1:])]
        table += [[*cells(row), ROUND] for row in rounds]
    return table
