"""Which row of a history file is its header, and which column holds what."""

import difflib
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from sparring.errors import InputError
from sparring.study.history.origin import Origin
from sparring.study.history.sheets import Cell, Sheet, unescaped
from sparring.study.spec import Study
from sparring.study.wording import listed, plain, shown

_TITLE_ROWS = 100
_SETTINGS = ("params.", "params/", "config/", "config.")
_METRICS = ("metrics.", "metrics/", "summary.", "summary/", "last_result/")
"""What MLflow, Ray and W&B put before the name of an input, and of a result."""
_BOOKKEEPING = {
    *("status", "state", "name", "run id", "experiment id", "trial id", "start time", "end time"),
    *("step", "runtime", "date", "timestamp", "done", "pid", "training iteration"),
}
"""Columns of the trackers' own, which give way to a prefixed column of the same name."""


@dataclass(frozen=True)
class Header:
    row: int
    cells: list[Cell]
    matches: dict[str, list[int]]
    """The columns that bear each of the study's names, for the names that some column bears."""

    @cached_property
    def columns(self) -> dict[str, int]:
        return {name: found[0] for name, found in self.matches.items()}

    @cached_property
    def from_tracker(self) -> bool:
        """Whether MLflow, W&B or Ray wrote the file, and so may list runs that are no trials."""
        prefixed = any(str(cell).startswith(_SETTINGS) for cell in self.cells)
        return prefixed or bool(self.spare("source type", "runtime") and self.spare("name"))

    def title(self, column: int) -> str:
        return shown(self.cells[column])

    def titled(self, *titles: str) -> list[int]:
        """The columns that bear these titles, in the titles' order."""
        own = [plain(str(cell).removeprefix("# ")) for cell in self.cells]
        return [c for title in map(plain, titles) for c, text in enumerate(own) if text == title]

    def spare(self, *titles: str) -> list[int]:
        """Those of them that hold none of the study's own values."""
        taken = {column for found in self.matches.values() for column in found}
        return [column for column in self.titled(*titles) if column not in taken]


def find_header(origin: Origin, study: Study) -> tuple[Header, Sheet]:
    """The first row that names every input and the objective, and the rows below it."""
    required = [*study.searched, study.objective.name]
    near, faults = [], []
    for sheet in origin.sheets():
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
        _check_unique(header, origin)
        return header, sheet
    best = max(near, key=lambda h: (len(h.matches), len(h.cells), -h.row), default=None)
    if best is None or (faults and not best.matches):
        empty = InputError(
            f"{origin}: the file is empty. Start it with a row of {listed(required)}."
        )
        raise faults[0] if faults else empty
    if any(header.cells[:2] == ["[run number]", "1"] for header in near):
        raise InputError(
            f"{origin}: this is BehaviorSpace's spreadsheet, which has a column for each run. "
            "Export the experiment as a table."
        )
    raise _missing(best, [name for name in required if name not in best.matches], origin)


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

    def optuna_columns(name: str) -> list[int]:
        return next(filter(None, map(columns, _optuna_titles(name, study))), [])

    def tracker_columns(name: str) -> list[int]:
        prefixes = _SETTINGS if name in study.inputs else _METRICS
        bare = columns(name)
        prefixed = [c for p in prefixes for c in columns(p + name) if titles[c] not in exact]
        if not (bare or prefixed):  # A nested setting, as in config/model/depth.
            ends = f"/{name}", f".{name}"
            return [c for c, t in enumerate(titles) if t.startswith(prefixes) and t.endswith(ends)]
        return prefixed if prefixed and plain(name) in _BOOKKEEPING else bare + prefixed

    optuna = any(plain(f"params_{name}") in by_plain for name in study.inputs)
    found = {name: (optuna_columns if optuna else tracker_columns)(name) for name in names}
    return Header(row, cells, {name: where for name, where in found.items() if where})


def _optuna_titles(name: str, study: Study) -> list[str]:
    if name in study.inputs:
        return [f"params_{name}", name]
    if name in study.internals:
        return [f"user_attrs_{name}", f"values_{name}", name]
    return [f"values_{name}", f"value_{name}", "value", f"user_attrs_{name}", name]


def _check_unique(header: Header, origin: Origin) -> None:
    owners: dict[int, str] = {}
    for name, column in header.columns.items():
        if owners.setdefault(column, name) != name:
            raise InputError(
                f"{origin.at(header.row)}: column {column + 1} could be {shown(owners[column])} "
                f"or {shown(name)}. Give each a column, named exactly as in the study."
            )


def _missing(header: Header, names: list[str], origin: Origin) -> InputError:
    taken = set(header.columns.values())
    spare = [str(cell) for i, cell in enumerate(header.cells) if i not in taken and cell != ""]
    if close := difflib.get_close_matches(names[0], spare, n=1):
        remedy = f"If it is {shown(close[0])}, rename that to {shown(names[0])}."
    else:
        remedy = f"The row has {listed(header.cells)}. Name the columns as in the study."
    return InputError(f"{origin.at(header.row)}: no column is named {listed(names)}. {remedy}")
