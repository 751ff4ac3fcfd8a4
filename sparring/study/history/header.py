"""Which row of a history file is its header, and which column holds what."""

import difflib
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from sparring.errors import InputError
from sparring.study.history.sheets import Cell, Sheet, sheets_of, unescaped
from sparring.study.spec import Study
from sparring.study.wording import listed, plain, shown

_TITLE_ROWS = 100


@dataclass(frozen=True)
class Header:
    row: int
    cells: list[Cell]
    matches: dict[str, list[int]]
    """The columns that bear each of the study's names, for the names that some column bears."""
    state: int | None
    """The column that says how each trial ended, in an export from Optuna."""

    @cached_property
    def columns(self) -> dict[str, int]:
        return {name: found[0] for name, found in self.matches.items()}


def find_header(path: Path, study: Study) -> tuple[Header, Sheet]:
    """The first row that names every input and the objective, and the rows below it."""
    required = [*study.searched, study.objective.name]
    near, faults = [], []
    for sheet in sheets_of(path):
        try:
            for row, cells in islice(sheet, _TITLE_ROWS):
                header = _as_header(row, cells, study)
                if all(name in header.matches for name in required):
                    break
                near.append(header)
            else:
                continue
        except InputError as fault:  # It may be only the delimiter that is wrong.
            faults.append(fault)
            continue
        _check_unique(header, path)
        return header, sheet
    best = max(near, key=lambda h: (len(h.matches), len(h.cells), -h.row), default=None)
    if best is None or (faults and not best.matches):
        empty = InputError(f"{path}: the file is empty. Start it with a row of {listed(required)}.")
        raise faults[0] if faults else empty
    raise _missing(best, [name for name in required if name not in best.matches], path)


def _as_header(row: int, cells: list[Cell], study: Study) -> Header:
    names = [*study.inputs, *study.internals, study.objective.name]
    titles = [unescaped(str(cell)) for cell in cells]
    exact = {name.strip() for name in names}
    # A title that is exactly one name is never taken loosely for another.
    by_title: dict[str, list[int]] = {}
    by_plain: dict[str, list[int]] = {}
    for column, title in enumerate(titles):
        by_title.setdefault(title, []).append(column)
        if title not in exact:
            by_plain.setdefault(plain(title.removeprefix("# ")), []).append(column)

    def columns(name: str) -> list[int]:
        return by_title.get(name.strip()) or by_plain.get(plain(name), [])

    optuna = any(plain(f"params_{name}") in by_plain for name in study.inputs)
    matches = {}
    for name in names:
        spellings = _optuna_titles(name, study) if optuna else [name]
        if found := next(filter(None, map(columns, spellings)), None):
            matches[name] = found
    return Header(row, cells, matches, next(iter(columns("state")), None) if optuna else None)


def _optuna_titles(name: str, study: Study) -> list[str]:
    if name in study.inputs:
        return [f"params_{name}", name]
    if name in study.internals:
        return [f"user_attrs_{name}", f"values_{name}", name]
    return [f"values_{name}", f"value_{name}", "value", f"user_attrs_{name}", name]


def _check_unique(header: Header, path: Path) -> None:
    owners: dict[int, str] = {}
    for name, (first, *others) in header.matches.items():
        if others:
            raise InputError(
                f"{path}, row {header.row}: columns {first + 1} and {others[0] + 1} are both "
                f"{shown(name)}. Remove or rename one."
            )
        if owners.setdefault(first, name) != name:
            raise InputError(
                f"{path}, row {header.row}: column {first + 1} could be {shown(owners[first])} "
                f"or {shown(name)}. Give each a column, named exactly as in the study."
            )


def _missing(header: Header, names: list[str], path: Path) -> InputError:
    taken = set(header.columns.values())
    spare = [str(cell) for i, cell in enumerate(header.cells) if i not in taken and cell != ""]
    if close := difflib.get_close_matches(names[0], spare, n=1):
        remedy = f"If it is {shown(close[0])}, rename that to {shown(names[0])}."
    else:
        remedy = f"The row has {listed(header.cells)}. Name the columns as in the study."
    return InputError(f"{path}, row {header.row}: no column is named {listed(names)}. {remedy}")
