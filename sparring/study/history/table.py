"""A history file as a header, and the records under it."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

from sparring.errors import InputError
from sparring.study.history.cells import is_missing, is_unit, matching
from sparring.study.history.columns import Header
from sparring.study.history.header import find_header
from sparring.study.history.origin import Origin
from sparring.study.history.sheets import Cell, Sheet
from sparring.study.inputs import Choice
from sparring.study.limits import MAX_HISTORY_RECORDS
from sparring.study.spec import Study
from sparring.study.wording import plain

Records = dict[int, list[Cell]]
"""Rows by their number in the file, each as wide as the header."""

_SUMMARIES = {
    *("total", "totals", "grand total", "subtotal", "sum", "count", "mean", "average", "avg"),
    *("median", "min", "max", "minimum", "maximum", "sd", "std", "stdev", "std dev"),
}
_TOTAL = re.compile(r"(.+ |sub-?)?totals?|(sub[- ]?total|total (for|of))\b.*")


@dataclass(frozen=True)
class RunTable:
    origin: Origin
    header: Header
    records: Records


def read_table(origin: Origin, study: Study) -> RunTable:
    header, sheet = find_header(origin, study)
    records = _records(sheet, header, origin)
    if records and _are_units(units := records[min(records)], header, study):
        origin.on_row(min(records), "skipped as a row of units. No number is converted")
        records = {number: cells for number, cells in records.items() if cells != units}
    if 0 not in header.columns.values():
        _read_labels(records, origin)
    return RunTable(origin, header, records)


def _records(sheet: Sheet, header: Header, origin: Origin) -> Records:
    width, records, lengths = len(header.cells), {}, {}
    titles = {column: header.cells[column] for column in header.columns.values()}
    for number, cells in sheet:
        if len(cells) == 1 and str(cells[0]).startswith(("#", "```")):
            origin.on_row(number, "skipped as a comment")
            continue
        if all(title in cells for title in titles.values()):
            if any(cells[column : column + 1] != [title] for column, title in titles.items()):
                raise InputError(
                    f"{origin.at(number)}: this is a second header, in another order than the "
                    "first. Put the columns of both parts in one order."
                )
            continue
        if any(cell != "" for cell in cells[width:]):
            raise InputError(
                f"{origin.at(number)}, column {len(cells)}: the header has only {width} columns. "
                "Remove the extra cell, or quote any number or text that holds the delimiter."
            )
        records[number], lengths[number] = cells + [""] * (width - len(cells)), len(cells)
        if len(records) > MAX_HISTORY_RECORDS:
            raise InputError(
                f"{origin.at(number)}: a history holds at most {MAX_HISTORY_RECORDS:,} rows. "
                "Keep one row for each run."
            )
    _tell_of_lengths(lengths, header, origin)
    return records


def _tell_of_lengths(lengths: dict[int, int], header: Header, origin: Origin) -> None:
    """A lost cell or an unquoted comma moves all later cells into the wrong columns."""
    titled = max(column for column, title in enumerate(header.cells, start=1) if title != "")
    # Some programs end every row with a delimiter.
    most = max(len(header.cells), min(lengths.values(), default=0))
    for number, length in lengths.items():
        if not titled <= length <= most:
            remark = f"it has {length} cells for {titled} titles. Check that none has moved"
            origin.on_row(number, remark)


def _are_units(cells: list[Cell], header: Header, study: Study) -> bool:
    """Whether a row has words where numbers belong, and nothing that a run could have left."""
    numeric = []
    for name, column in header.columns.items():
        if not isinstance(entry := study.inputs.get(name), Choice):
            numeric.append(cells[column])
        elif not is_missing(cells[column]) and matching(cells[column], entry):
            return False
    return all(map(is_unit, numeric)) and not all(map(is_missing, numeric))


def _read_labels(records: Records, origin: Origin) -> None:
    """Remove totals, and last rows whose first cells, unlike any other's, name a statistic."""
    labels = {number: plain(str(cells[0])).rstrip(":") for number, cells in records.items()}
    counts = Counter(labels.values())
    last = [
        *takewhile(lambda n: labels[n] in _SUMMARIES and counts[labels[n]] == 1, reversed(labels))
    ]
    totals = [number for number, label in labels.items() if _TOTAL.fullmatch(label)]
    # Where most rows have such a label, it says what kind of run they are.
    summaries = {*last, *(totals if 2 * len(totals) <= len(records) else ())}
    if len(summaries) < len(records):
        for number in sorted(summaries):
            origin.on_row(number, "skipped as a row of totals or statistics")
            del records[number]
    marked = [number for number in records if labels[number].startswith("#")]
    if len(marked) < len(records):
        for number in marked:
            origin.on_row(number, "kept, though it starts with #. Delete it if it is no run")
