"""One column for each name, where the cells must decide between several that might hold it."""

from dataclasses import replace
from itertools import permutations

from sparring.errors import InputError
from sparring.study.history.cells import alike, is_missing
from sparring.study.history.table import RunTable
from sparring.study.spec import Study
from sparring.study.wording import listed, shown


def settle_columns(table: RunTable, study: Study) -> RunTable:
    """The table with all that is known of each name in the column that is read."""
    _check_order(table, study)
    header = table.header
    for name, (first, *others) in header.matches.items():
        for other in others:
            if (row := _first_conflict(table, first, other)) is None:
                table = _filled(table, first, other)
                continue
            kept, passed = header.title(first), header.title(other)
            if not header.from_optuna or kept == passed:
                raise InputError(
                    f"{table.origin.at(header.row)}: columns {first + 1} and {other + 1} are both "
                    f"{shown(name)}, and {kept} differs from {passed} in row {row}. "
                    "Remove or rename one."
                )
            # What Optuna was told to optimise is often the negative, or has a penalty added.
            table.origin.on_file(f"{shown(name)} is read from {kept}, and not from {passed}")
            if name == study.objective.name:
                table = _measured(table, first, other)
    records = table.records.values()
    if varied := [c for c in header.spare_settings() if len({r[c] for r in records} - {""}) > 1]:
        titles = listed(header.cells[column] for column in varied)
        table.origin.on_file(f"the runs also differ in {titles}, which is no input and is ignored")
    return table


def _check_order(table: RunTable, study: Study) -> None:
    """Refuse to take a column for one objective if it holds another, whatever its sign."""
    header = table.header
    names = [each.name for each in study.objectives if each.name in header.columns]
    for guessed, named in permutations(names, 2):
        if guessed in header.guessed and named not in header.guessed:
            one, other = header.columns[guessed], header.columns[named]
            pairs = {
                (str(cells[one]).lstrip("-"), str(cells[other]).lstrip("-"))
                for cells in table.records.values()
                if not (is_missing(cells[one]) or is_missing(cells[other]))
            }
            if len(pairs) > 1 and all(alike(*pair) for pair in pairs):
                raise InputError(
                    f"{table.origin.at(header.row)}: {header.title(one)} would be "
                    f"{shown(guessed)} by its place, but it repeats {header.title(other)}. "
                    f"Name the right column {shown(guessed)}."
                )


def _first_conflict(table: RunTable, one: int, other: int) -> int | None:
    for number, cells in table.records.items():
        if cells[one] != "" and cells[other] != "" and not alike(cells[one], cells[other]):
            return number
    return None


def _filled(table: RunTable, first: int, other: int) -> RunTable:
    gaps = {
        number: [*cells[:first], cells[other], *cells[first + 1 :]]
        for number, cells in table.records.items()
        if cells[first] == "" and cells[other] != ""
    }
    if gaps:
        table.origin.on_file(
            f"{table.header.title(other)} fills the gaps in {table.header.title(first)}"
        )
    return replace(table, records=table.records | gaps)


def _measured(table: RunTable, first: int, other: int) -> RunTable:
    """Without the runs that gave another result but not the objective, for they did not fail."""
    records, title = {}, table.header.title
    for number, cells in table.records.items():
        if cells[first] == "" and not is_missing(cells[other]):
            table.origin.on_row(number, f"left out, as it has {title(other)} but no {title(first)}")
        else:
            records[number] = cells
    return replace(table, records=records)
