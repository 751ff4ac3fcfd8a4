"""One design, as it is typed (`a=1,b=2`) or passed from Python."""

import re
from collections.abc import Mapping
from typing import Any

from sparring.errors import InputError
from sparring.study.history.cells import Unusable, setting
from sparring.study.history.numerals import Notation
from sparring.study.space.constraints import constraints_of
from sparring.study.spec import Design, Range, Study
from sparring.study.wording import listed, shown, suggestion


def parse_design(text: str, study: Study) -> Design:
    """A feasible design, constants included."""
    try:
        return _feasible(_cells(text, study), study)
    except ValueError as error:
        raise InputError(f"--design: {error}") from None


def checked_design(given: Any, study: Study) -> Design:
    """As `parse_design`, from a dict or a row of a DataFrame."""
    try:
        if not hasattr(given, "items"):
            raise ValueError(f"{shown(given)} is not a dict. Give one of the inputs' values.")
        return _feasible({name: str(value) for name, value in given.items()}, study)
    except ValueError as error:
        raise InputError(f"design: {error}") from None


def _feasible(cells: Mapping[str, str], study: Study) -> Design:
    for name in cells:
        if name not in study.inputs:
            remedy = suggestion(str(name), study.inputs)
            raise ValueError(f"{shown(name)} is not an input. {remedy}")
    if missing := [name for name in study.searched if not cells.get(name)]:
        raise ValueError(f"there is no value for {listed(missing)}. Add one for each.")
    design = _settings(cells, study)
    for source, constraint in zip(study.constraints, constraints_of(study), strict=True):
        if not constraint.nearly_met(design):
            raise ValueError(f"it breaks the constraint {shown(source)}. Change a value.")
    return design


def _cells(text: str, study: Study) -> dict[str, str]:
    """Names and choices may hold commas and equals signs, so the study's own names are sought."""
    names = "|".join(map(re.escape, sorted(study.inputs, key=len, reverse=True)))
    stray, *parts = re.split(rf"(?:^|,)\s*({names}|[^,=]+?)\s*=", text)
    if stray.strip():
        raise ValueError(f"{shown(stray)} sets nothing. Write name=value, with commas between.")
    cells: dict[str, str] = {}
    for name, cell in zip(parts[::2], parts[1::2], strict=True):
        if name in cells:
            raise ValueError(f"{shown(name)} is set twice. Keep one.")
        cells[name] = cell.strip()
    return cells


def _settings(cells: Mapping[str, str], study: Study) -> Design:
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
