"""Past runs: read from a file as people save them, and written so that they read back exactly."""

import csv
import io
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from sparring.errors import InputError
from sparring.study.constraints import Constraint, constraints_of
from sparring.study.history.cells import Unusable, result, setting
from sparring.study.history.header import Header, find_header
from sparring.study.history.numerals import Notation
from sparring.study.history.sheets import Cell, Sheet, escaped
from sparring.study.limits import MAX_HISTORY_ROWS
from sparring.study.spec import Choice, Design, Range, Study
from sparring.study.wording import listed, shown

_MOST_NOTES = 10


@dataclass(frozen=True)
class Row:
    """One evaluation, in the user's units. A value of None is a failed run."""

    design: Design
    value: float | None
    internals: dict[str, float] = field(default_factory=dict)


def read_history(study: Study) -> tuple[list[Row], list[str]]:
    """The rows of the study's history, and notes on those that were not plainly taken."""
    if (path := study.history) is None:
        return [], []
    if not path.is_file():
        raise study.error(("history",), f"there is no file {path}. Correct the path, or remove it.")
    header, sheet = find_header(path, study)
    records = _records(sheet, header, path)
    numeric = [c for k, c in header.columns.items() if not isinstance(study.inputs.get(k), Choice)]
    notation = Notation(cells[column] for cells in records.values() for column in numeric)
    constraints = constraints_of(study)
    rows, remarks = [], defaultdict(list)
    for number, cells in records.items():
        try:
            row = _row(cells, header, study, notation)
        except Unusable as reason:
            remarks[f"left out, as {reason}"].append(number)
        except ValueError as error:
            raise InputError(f"{path}, row {number}, {error}") from None
        else:
            rows.append(row)
            for remark in _remarks(row, study, constraints):
                remarks[remark].append(number)
    return rows, _notes(remarks, path) if records else [f"{path.name} has no runs yet."]


def write_history(rows: Iterable[Row], study: Study, path: Path) -> None:
    """Write a CSV file that `read_history` turns back into these rows."""
    table: list[list[Any]] = [[*study.inputs, study.objective.name, *study.internals]]
    for row in rows:
        settings = [row.design[name] for name in study.inputs]
        table.append([*settings, row.value, *map(row.internals.get, study.internals)])
    text = io.StringIO()
    csv.writer(text).writerows([escaped(c) if isinstance(c, str) else c for c in r] for r in table)
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    path.write_bytes(text.getvalue().encode(encoding))


def _records(sheet: Sheet, header: Header, path: Path) -> dict[int, list[Cell]]:
    """The rows of runs by their number, each as wide as the header."""
    width, records = len(header.cells), {}
    for number, cells in sheet:
        if cells == header.cells or (len(cells) == 1 and str(cells[0]).startswith("#")):
            continue
        if any(cell != "" for cell in cells[width:]):
            raise InputError(
                f"{path}, row {number}, column {len(cells)}: the header has only {width} columns. "
                "Remove the extra cell, or quote any number or text that holds the delimiter."
            )
        records[number] = cells + [""] * (width - len(cells))
        if len(records) > MAX_HISTORY_ROWS:
            raise InputError(
                f"{path}, row {number}: a history holds at most {MAX_HISTORY_ROWS:,} runs. "
                "Keep the most relevant ones."
            )
    return records


def _row(cells: list[Cell], header: Header, study: Study, notation: Notation) -> Row:
    state = "COMPLETE" if header.state is None else str(cells[header.state]).upper()
    if state in ("PRUNED", "RUNNING", "WAITING"):
        raise Unusable("Optuna did not finish the trial")
    values = {}
    for name, column in header.columns.items():
        cell = cells[column]
        try:
            if name not in study.inputs:
                values[name] = result(cell, notation)
            elif cell == "" and state == "FAIL":
                raise Unusable("the trial failed before it had a whole design")
            else:
                values[name] = setting(cell, name, study.inputs[name], notation)
        except ValueError as error:
            raise ValueError(f"column {column + 1} ({shown(name)}): {error}") from None
    return Row(
        {name: values.get(name, entry.constant) for name, entry in study.inputs.items()},
        None if state == "FAIL" else values[study.objective.name],
        {name: value for name in study.internals if (value := values.get(name)) is not None},
    )


def _remarks(row: Row, study: Study, constraints: Sequence[Constraint]) -> Iterator[str]:
    if row.value is None:
        yield f"taken as failed, with no value of {shown(study.objective.name)}"
    if any(
        isinstance(entry, Range) and not entry.low <= row.design[name] <= entry.high
        for name, entry in study.inputs.items()
    ):
        yield "outside today's bounds, so kept for the model but never proposed"
    elif not all(constraint.nearly_met(row.design) for constraint in constraints):
        yield "outside today's constraints, so kept for the model but never proposed"


def _notes(remarks: dict[str, list[int]], path: Path) -> list[str]:
    notes = [
        f"{path.name}, row{'s' * (len(numbers) > 1)} {listed(numbers, most=5)}: {remark}."
        for remark, numbers in islice(remarks.items(), _MOST_NOTES)
    ]
    if rest := {n for numbers in islice(remarks.values(), _MOST_NOTES, None) for n in numbers}:
        notes.append(f"{path.name}: {len(rest)} more rows have notes like these.")
    return notes
