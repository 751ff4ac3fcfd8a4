"""A history file as a header, and the records under it."""

from dataclasses import dataclass

from sparring.errors import InputError
from sparring.study.history.cells import alike, is_missing, is_unit, matching
from sparring.study.history.header import Header, find_header
from sparring.study.history.notes import Notes
from sparring.study.history.origin import Origin
from sparring.study.history.sheets import Cell, Sheet
from sparring.study.inputs import Choice
from sparring.study.limits import MAX_HISTORY_RECORDS
from sparring.study.spec import Study
from sparring.study.wording import plain, shown

Records = dict[int, list[Cell]]
"""Rows by their number in the file, each as wide as the header."""


@dataclass(frozen=True)
class Table:
    origin: Origin
    header: Header
    records: Records


def read_table(origin: Origin, study: Study, notes: Notes) -> Table:
    header, sheet = find_header(origin, study)
    records = _records(sheet, header, origin)
    if records and _are_units(units := records[min(records)], header, study):
        notes.on_row(min(records), "skipped as a row of units. No number is converted")
        records = {number: cells for number, cells in records.items() if cells != units}
    if records and _ends_in_totals(records, header):
        notes.on_row(records.popitem()[0], "skipped as a row of totals")
    table = Table(origin, header, records)
    _check_rivals(table)
    return table


def _records(sheet: Sheet, header: Header, origin: Origin) -> Records:
    width, records = len(header.cells), {}
    for number, cells in sheet:
        if cells == header.cells or (len(cells) == 1 and str(cells[0]).startswith("#")):
            continue
        if any(cell != "" for cell in cells[width:]):
            raise InputError(
                f"{origin.at(number)}, column {len(cells)}: the header has only {width} columns. "
                "Remove the extra cell, or quote any number or text that holds the delimiter."
            )
        records[number] = cells + [""] * (width - len(cells))
        if len(records) > MAX_HISTORY_RECORDS:
            raise InputError(
                f"{origin.at(number)}: a history holds at most {MAX_HISTORY_RECORDS:,} rows. "
                "Keep one row for each run."
            )
    return records


def _are_units(cells: list[Cell], header: Header, study: Study) -> bool:
    """Whether a row has words where numbers belong, and nothing that a run could have left."""
    numeric = []
    for name, column in header.columns.items():
        if not isinstance(entry := study.inputs.get(name), Choice):
            numeric.append(cells[column])
        elif not is_missing(cells[column]) and matching(cells[column], entry):
            return False
    return all(map(is_unit, numeric)) and not all(map(is_missing, numeric))


def _ends_in_totals(records: Records, header: Header) -> bool:
    """Whether the last row, and no other, starts with "Total" in a column of labels."""
    *others, last = (cells[0] for cells in records.values())
    labelled = plain(str(last)).rstrip(":") in ("total", "totals", "grand total")
    return labelled and last not in others and 0 not in header.columns.values()


def _check_rivals(table: Table) -> None:
    """Several columns may bear one name, as long as the first holds all that the others do."""
    header = table.header
    for name, (first, *others) in header.matches.items():
        for other in others:
            for number, cells in table.records.items():
                if cells[other] != "" and not alike(cells[first], cells[other]):
                    raise InputError(
                        f"{table.origin.at(header.row)}: columns {first + 1} and {other + 1} are "
                        f"both {shown(name)}, and {header.title(first)} differs from "
                        f"{header.title(other)} in row {number}. Remove or rename one."
                    )
