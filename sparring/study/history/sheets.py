"""A CSV or Excel file as numbered rows of cells, before anything is known of their meaning."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from sparring.errors import InputError
from sparring.study.limits import MAX_HISTORY_BYTES
from sparring.study.text import decoded, read_bytes

Cell = str | float
"""Text, or a number that a workbook stores as one."""
Sheet = Iterator[tuple[int, list[Cell]]]
"""The rows that hold something, each with its number in the file."""

_END = "\0"
_FORMULA = r"[=+\-@']"


def sheets_of(path: Path, tell: Callable[[str], object]) -> list[tuple[str, Sheet]]:
    """Each way to read the file: a workbook's named sheets, or a text under each delimiter."""
    content = read_bytes(path, MAX_HISTORY_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, path)
    if content.startswith((b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b", b"SQLite format")):
        raise InputError(f"{path}: this format cannot be read. Save it as CSV or .xlsx.")
    lines = io.StringIO(f"{decoded(content, path, tell)}\n{_END}").readlines()
    return [("", _delimited(lines, delimiter, path)) for delimiter in ",;\t|"]


def escaped(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    text = text.strip()
    return f"'{text}" if re.match(_FORMULA, text) else text


def unescaped(text: str) -> str:
    return text[1:] if re.match(f"'{_FORMULA}", text) else text


def _delimited(lines: list[str], delimiter: str, path: Path) -> Sheet:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                break
            cells: list[Cell] = [cell.strip().strip("\ufeff\u200b\x1a") for cell in row]
            if any(cells):
                yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, row {number}: a cell is longer than {csv.field_size_limit():,} characters. "
            "Shorten it, or close the quote that opens it."
        ) from None
    raise InputError(f'{path}, row {number}: a quote (") is never closed. Close it or remove it.')


def _workbook(content: bytes, path: Path) -> list[tuple[str, Sheet]]:
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked <= MAX_HISTORY_BYTES:
            results, entries = _cells(content, results=True), _cells(content, results=False)
            return [
                (name, _worksheet(results[name], rows)) for name, rows in entries.items() if rows
            ]
    except Exception:  # A damaged workbook can fail anywhere in the zip, XML or openpyxl code.
        raise InputError(
            f"{path}: this is not a readable .xlsx workbook. Save it again, as .xlsx or CSV."
        ) from None
    raise InputError(
        f"{path}: unpacks to more than the limit of {MAX_HISTORY_BYTES >> 20} MB. "
        "Save the sheet of runs alone, as CSV."
    )


def _cells(content: bytes, results: bool) -> dict[str, list[tuple[object, ...]]]:
    """Sheets of rows of values, with each formula as its saved result or else as its text.

    The active sheet comes first, and hidden ones last.
    """
    import openpyxl  # It is slow to import, and most histories are CSV.

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong size.
        sheets = sorted(
            book.worksheets,
            key=lambda each: (each.sheet_state != "visible", each is not book.active),
        )
        return {sheet.title: [*sheet.iter_rows(values_only=True)] for sheet in sheets}


def _worksheet(results: list[tuple[object, ...]], entries: list[tuple[object, ...]]) -> Sheet:
    width = max(map(len, entries), default=0)
    for number, rows in enumerate(zip(results, entries, strict=True), start=1):
        # A formula with no saved result shows as its text, and so cannot pass for a failed run.
        cells = [_cell(entry if got is None else got) for got, entry in zip(*rows, strict=True)]
        if any(cell != "" for cell in cells):
            yield number, cells + [""] * (width - len(cells))


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).strip()
