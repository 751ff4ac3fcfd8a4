"""From a history, in a file or in memory, to its evaluations."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sparring.errors import InputError
from sparring.study.computed import completed, overruled
from sparring.study.frames import Frame
from sparring.study.goals import decisive_internals
from sparring.study.history.cells import Unusable, is_broken, result, setting
from sparring.study.history.numerals import Notation
from sparring.study.history.origin import Origin
from sparring.study.history.rivals import settle_columns
from sparring.study.history.rows import Row
from sparring.study.history.runs import one_row_a_run
from sparring.study.history.sheets import Cell
from sparring.study.history.statuses import KIND, Status, statuses
from sparring.study.history.table import RunTable, read_table
from sparring.study.inputs import Choice, Range
from sparring.study.limits import MAX_HISTORY_ROWS
from sparring.study.space.constraints import constraints_of
from sparring.study.spec import Study
from sparring.study.wording import listed, shown


def read_history(study: Study) -> tuple[list[Row], list[str]]:
    """The rows of the study's history, and notes on those that were not plainly taken."""
    source = study.history
    if source is None or (isinstance(source, Frame) and not source.rows):
        return [], []
    if isinstance(source, Path) and not source.is_file():
        problem = f"there is no file {source}. Correct the path, or remove it."
        raise study.error(("history",), problem)
    origin = Origin(source)
    table = read_table(origin, study)
    if not table.records:
        return [], [f"{origin.name} has no runs yet."]
    table = settle_columns(table, study)
    # An early step may be all that shows how the file writes its numbers.
    notation = _notation(table, study)
    table = one_row_a_run(table, study)
    _tell_of_copies(table)
    reader, rows = _Reader(table, study, notation, failed := statuses(table)), []
    for number in table.records:
        try:
            row = reader.row(number)
        except Unusable as reason:
            origin.on_row(number, f"left out, as {reason}")
            continue
        row, differing = _with_computed(row, study) if number not in failed else (row, [])
        rows.append(row)
        for name in differing:
            origin.on_row(number, f"{shown(name)} differs from its `equals`, whose value is used")
        for remark in reader.remarks(number, row):
            origin.on_row(number, remark)
        if len(rows) > MAX_HISTORY_ROWS:
            raise InputError(
                f"{origin.at(number)}: a history holds at most {MAX_HISTORY_ROWS:,} runs. "
                "Keep the most relevant ones."
            )
    for cell, value in notation.guesses.values():
        origin.on_file(f"{shown(cell)} is taken as {value:g}, and so on for numbers like it")
    return rows, origin.notes()


def _with_computed(row: Row, study: Study) -> tuple[Row, list[str]]:
    """The row with its computed objectives, and those of them that it gave another value of.

    A chain's row holds means over rounds, of which a formula's value is not the formula's mean.
    """
    name = study.objective.name
    given = row.internals | ({} if row.value is None else {name: row.value})
    values = (completed(given, row.design, study)[0] if given else {}) | (
        given if study.chain else {}
    )
    differing = overruled(given, values)
    return Row(row.design, values.pop(name, None), values), differing


def _tell_of_copies(table: RunTable) -> None:
    """Runs may well agree in design and results, but hardly in their times or numbers as well."""
    spare = {*table.header.spare()} - {*table.header.spare(KIND)}
    seen = set()
    for number, cells in table.records.items():
        if tuple(cells) in seen and any(cells[column] != "" for column in spare):
            table.origin.on_row(number, "kept, though an earlier row is the same in every cell")
        seen.add(tuple(cells))


def _notation(table: RunTable, study: Study) -> Notation:
    columns = table.header.columns
    numeric = [c for name, c in columns.items() if not isinstance(study.inputs.get(name), Choice)]
    return Notation({cells[column] for cells in table.records.values() for column in numeric})


class _Reader:
    """Reads the records of one table, each in the light of the others."""

    def __init__(
        self, table: RunTable, study: Study, notation: Notation, statuses: dict[int, Status]
    ) -> None:
        self._table, self._study, self._notation, self._statuses = table, study, notation, statuses
        self._searched, self._constraints = study.searched, constraints_of(study)
        self._goals = {study.objective.name, *decisive_internals(study)}
        names = (each.name for each in study.objectives or [study.objective])
        self._objectives = [name for name in names if name in table.header.columns]
        # Only in these inputs is an empty cell known to stand for a value, such as None.
        self._left_empty = {
            name for n in table.records if n not in statuses for name in self._empty_inputs(n)
        }

    def row(self, number: int) -> Row:
        study, status = self._study, self._statuses.get(number)
        empty, cells = self._empty_inputs(number), self._table.records[number]
        if status and status.kind == "unfinished":
            raise Unusable(status.reason)
        if status and not self._left_empty.issuperset(empty):
            raise Unusable("the trial failed before it had a whole design")
        values, columns = {}, self._table.header.columns
        failed = bool(status or self._broken(number))
        for name, column in columns.items():
            try:
                values[name] = self._value(name, cells[column], failed)
            except ValueError as error:
                if cells[column] == "" and status:
                    raise Unusable("the trial failed before it had a whole design") from None
                if len(empty) == len(self._searched) and self._table.header.from_tracker:
                    raise Unusable("no input is set") from None
                raise self._table.origin.error(number, column, shown(name), error) from None
        return Row(
            {name: values.get(name, entry.constant) for name, entry in study.inputs.items()},
            values.get(study.objective.name),
            {name: value for name in study.internals if (value := values.get(name)) is not None},
        )

    def remarks(self, number: int, row: Row) -> Iterator[str]:
        study = self._study
        measured = {*row.internals, *[study.objective.name] * (row.value is not None)}
        if status := self._statuses.get(number):
            yield f"taken as failed, as {status.reason}"
        elif row.value is None and self._goals.isdisjoint(row.internals):
            lacking = self._broken(number) or study.objective.name
            yield f"taken as failed, with no value of {shown(lacking)}"
        elif unmeasured := [name for name in self._objectives if name not in measured]:
            yield f"kept for its other results, with {listed(unmeasured)} taken as not measured"
        for name in self._empty_inputs(number):
            if choice := str(row.design[name]).strip():
                yield f"the empty {shown(name)} is taken as {shown(choice)}"
        if any(
            isinstance(entry, Range) and not entry.low <= row.design[name] <= entry.high
            for name, entry in study.inputs.items()
        ):
            yield "outside today's bounds, so kept for the model but never proposed"
        elif not all(constraint.nearly_met(row.design) for constraint in self._constraints):
            yield "outside today's constraints, so kept for the model but never proposed"

    def _value(self, name: str, cell: Cell, failed: bool) -> Any:
        if name in self._study.inputs:
            return setting(cell, name, self._study.inputs[name], self._notation)
        if failed and name in self._goals:
            return None
        return result(cell, self._notation)

    def _broken(self, number: int) -> str | None:
        """An objective whose cell says that the run went wrong, and is not merely empty."""
        cells, columns = self._table.records[number], self._table.header.columns
        return next((name for name in self._objectives if is_broken(cells[columns[name]])), None)

    def _empty_inputs(self, number: int) -> list[str]:
        cells, columns = self._table.records[number], self._table.header.columns
        return [name for name in self._searched if cells[columns[name]] == ""]
