"""Which row of a history file is its header, and what the user is told of its columns."""

import difflib
from collections.abc import Iterator
from itertools import accumulate, islice

from sparring.errors import InputError
from sparring.study.computed import computed_in
from sparring.study.goals import decisive_internals
from sparring.study.history.columns import Header
from sparring.study.history.origin import Origin
from sparring.study.history.sheets import Cell, Sheet
from sparring.study.spec import Study
from sparring.study.wording import listed, shown

_TITLE_ROWS = 100


def find_header(origin: Origin, study: Study) -> tuple[Header, Sheet]:
    """The first row that names every input and an objective, and the rows below it.

    The outcomes that an objective is computed from will do in its place.
    """
    objectives = [each.name for each in study.objectives or [study.objective]]
    sources = {name: formula.outcomes for name, formula in computed_in(study).items()}
    results = (each for name in objectives for each in sources.get(name) or [name])
    required = [*study.searched, *dict.fromkeys(results)]
    enough = [{*study.searched, *each} for each in (*zip(objectives), *sources.values()) if each]
    sheets, near, faults = origin.sheets(), [], []
    for name, sheet in sheets:
        above: list[Header] = []
        try:
            for row, cells in islice(sheet, _TITLE_ROWS):
                if above and "params" in above[-1].cells and len(cells) == len(above[-1].cells):
                    cells = _joined(above.pop().cells, cells)
                header = Header(row, cells, study)
                if any(names <= header.columns.keys() for names in enough):
                    break
                above.append(header)
                near.append(header)
            else:
                continue
        except InputError as fault:  # It may be only the delimiter that is wrong.
            faults.append(fault)
            continue
        _check_unique(header, origin)
        if others := [other for other, _ in sheets if other != name]:
            origin.on_file(
                f"only the sheet {shown(name)} is read, and not {listed(others)}. "
                "To read another, save the workbook with that sheet open"
            )
        if above:
            origin.on_file(f"row {row} is taken for the header, and all above it is skipped")
        _tell_of_columns(header, study, origin)
        return header, sheet
    best = max(near, key=lambda h: (len(h.columns), len(h.cells), -h.row), default=None)
    if best is None or (faults and not best.columns):
        empty = InputError(
            f"{origin}: the file is empty. Start it with a row of {listed(required)}."
        )
        raise faults[0] if faults else empty
    if any(header.cells[:2] == ["[run number]", "1"] for header in near):
        raise InputError(
            f"{origin}: this is BehaviorSpace's spreadsheet, which has a column for each run. "
            "Export the experiment as a table."
        )
    wanted = required if best.columns.keys().isdisjoint(objectives) else study.searched
    missing = [name for name in wanted if name not in best.columns]
    remedy = _renaming(best, missing[0], study) or (
        f"The row has {listed(best.cells)}. Name the columns as in the study"
    )
    raise InputError(f"{origin.at(best.row)}: no column is named {listed(missing)}. {remedy}.")


def _joined(upper: list[Cell], lower: list[Cell]) -> list[Cell]:
    """Optuna's two rows of titles as one. A merged cell has its text in its first column."""
    groups: Iterator[Cell] = accumulate(upper, lambda left, cell: cell or left)
    pairs = zip(upper, groups, lower, strict=True)
    return [own if name == "" else f"{group}_{name}" for own, group, name in pairs]


def _check_unique(header: Header, origin: Origin) -> None:
    owners: dict[int, str] = {}
    for name, column in header.columns.items():
        if owners.setdefault(column, name) != name:
            raise InputError(
                f"{origin.at(header.row)}: column {column + 1} could be {shown(owners[column])} "
                f"or {shown(name)}. Give each a column, named exactly as in the study."
            )


def _tell_of_columns(header: Header, study: Study, origin: Origin) -> None:
    """Say which columns are guessed, and which are lacking."""
    for name in header.guessed:
        origin.on_file(
            f"{header.title(header.columns[name])} is taken for {shown(name)}. If it is "
            "something else, or has the other sign, give that name to the right column"
        )
    # Where every column is read, none can have been lost to another spelling.
    unread = any(header.cells[column] != "" for column in header.spare())
    for name, entry in study.inputs.items():
        if unread and name not in header.columns:
            assumed = f"every run is taken to have had {shown(entry.constant)}"
            origin.on_file(f"no column is named {shown(name)}, so {assumed}")
    wanted = study.objective.name, *(study.internals if unread else decisive_internals(study))
    if missing := [name for name in wanted if name not in {*header.columns, *computed_in(study)}]:
        remark = f"no column is named {listed(missing)}, so these runs say nothing of that"
        origin.on_file(". ".join(filter(None, [remark, _renaming(header, missing[0], study)])))


def _renaming(header: Header, name: str, study: Study) -> str | None:
    """Advice on the unread columns that a name might have."""
    if name not in study.inputs and (values := header.numbered_values()):
        return f"If it is one of {listed(header.cells[c] for c in values)}, rename that one"
    spare = [str(header.cells[column]) for column in header.spare()]
    titles = {title.rpartition(".")[2].removeprefix("user_attrs_"): title for title in spare}
    if close := difflib.get_close_matches(name, titles, n=1):
        return f"If it is {shown(titles[close[0]])}, rename that to {shown(name)}"
    return None
