"""A design as it is typed: `a=1,b=2`."""

import re

from sparring.errors import InputError
from sparring.study.history.cells import Unusable, setting
from sparring.study.history.numerals import Notation
from sparring.study.space.constraints import constraints_of
from sparring.study.spec import Design, Range, Study
from sparring.study.wording import listed, shown, suggestion


def parse_design(text: str, study: Study) -> Design:
    """A feasible design, constants included."""
    try:
        design = _settings(_cells(text, study), study)
        for source, constraint in zip(study.constraints, constraints_of(study), strict=True):
            if not constraint.nearly_met(design):
                raise ValueError(f"it breaks the constraint {shown(source)}. Change a value.")
    except ValueError as error:
        raise InputError(f"--design: {error}") from None
    return design


def _cells(text: str, study: Study) -> dict[str, str]:
    """Names and choices may hold commas and equals signs, so the study's own names are sought."""
    names = "|".join(map(re.escape, sorted(study.inputs, key=len, reverse=True)))
    stray, *parts = re.split(rf"(?:^|,)\s*({names}|[^,=]+?)\s*=", text)
    if stray.strip():
        raise ValueError(f"{shown(stray)} sets nothing. Write name=value, with commas between.")
    cells: dict[str, str] = {}
    for name, cell in zip(parts[::2], parts[1::2], strict=True):
        if name not in study.inputs:
            raise ValueError(f"{shown(name)} is not an input. {suggestion(name, study.inputs)}")
        if name in cells:
            raise ValueError(f"{shown(name)} is set twice. Keep one.")
        cells[name] = cell.strip()
    if missing := [name for name in study.searched if not cells.get(name)]:
        raise ValueError(f"there is no value for {listed(missing)}. Add name=value for each.")
    return cells


def _settings(cells: dict[str, str], study: Study) -> Design:
    design = {}
    for name, entry in study.inputs.items():
        try:
            design[name] = setting(cells.get(name, ""), name, entry, Notation(["0.5"]))
        except (Unusable, ValueError) as error:
            raise ValueError(f"{name}={cells[name]}: {str(error).rstrip('.')}.") from None
        if isinstance(entry, Range) and not entry.low <= design[name] <= entry.high:
            raise ValueError(
                f"{name}={cells[name]}: give a value from {entry.low} to {entry.high}."
            )
    return design
