"""One cell of a history file as the value of an input, or as a result."""

import re
import sys
from typing import Any

from sparring.study.history.numerals import Notation, readings
from sparring.study.history.sheets import Cell, unescaped
from sparring.study.inputs import Choice, Range
from sparring.study.wording import plain, shown

_NO_RESULT = re.compile(
    r"|[-–—]|[+-]?(nan|inf|infinity|∞)|<?n/?a>?|null|none|fail|failed|error"
    r"|#(n/a|div/0!|num!|value!)",
    re.IGNORECASE,
)
_BROKEN = re.compile(r"fail|error|inf|∞|!", re.IGNORECASE)
"""What tells, in a cell with no result, of a run that went wrong."""
_DIGITS_OF_UNITS = re.compile(r"(?<=[^\W\d])(\^|\*\*)?-?\d+|\b1/(?!\d)|(?<=\D/)\d+|per \d+|\[.*\]")
"""As in m2, s^-1, 1/h, l/100 km and [1000 t]."""
_NULLS = {"", "null", "nan", "<na>"}
"""What pandas and JSON make of None."""
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}
_FARTHEST = 1e6
"""In widths of the range. A run from further away says nothing about designs within it."""


class Unusable(Exception):
    """A sound row that today's study has no place for. The message completes "… rows, as"."""


def is_missing(cell: Cell) -> bool:
    return bool(_NO_RESULT.fullmatch(str(cell)))


def is_broken(cell: Cell) -> bool:
    return is_missing(cell) and bool(_BROKEN.search(str(cell)))


def is_unit(cell: Cell) -> bool:
    """Whether a cell could name a unit: it holds no quantity, and is no formula."""
    return not re.search(r"\d|^=", _DIGITS_OF_UNITS.sub("", str(cell)))


def alike(one: Cell, other: Cell) -> bool:
    """Whether two cells say the same, as 2 and 2.0 do."""
    return one == other or not {*readings(one).values()}.isdisjoint(readings(other).values())


def result(cell: Cell, notation: Notation) -> float | None:
    """The objective or an internal, or None if the run gave none."""
    return None if is_missing(cell) else _number(cell, notation)


def setting(cell: Cell, name: str, entry: Range | Choice, notation: Notation) -> Any:
    """The value of an input, of the type that the simulator would be given."""
    if isinstance(entry, Choice) and (options := matching(cell, entry)):
        if len(options) > 1:
            raise ValueError(f"{shown(cell)} fits several choices. Write it as in the study.")
        return options[0]
    if cell == "":
        if entry.is_constant:
            return entry.constant
        raise ValueError("the cell is empty. Fill in the value that was run, or delete the row.")
    if isinstance(entry, Choice):
        raise Unusable(f"{shown(name)} does not offer {shown(cell)}")
    return _within_reach(_number(cell, notation), name, entry)


def _number(cell: Cell, notation: Notation) -> float:
    if str(cell).startswith("="):
        raise ValueError("this formula has no saved result. Replace it with its value.")
    number = notation.number(cell)
    if not abs(number) <= sys.float_info.max:
        raise ValueError(f"{shown(cell)} is beyond any float. Correct it, or clear the cell.")
    return float(number)


def _within_reach(value: float, name: str, entry: Range) -> float:
    if entry.integer and abs(value - round(value)) > 1e-9:
        raise ValueError(f"{value} is not whole, but this input is an integer. Correct either.")
    if entry.constant is not None:
        if abs(value - entry.low) > 1e-12 * abs(entry.low):
            raise Unusable(f"{shown(name)} is now fixed at {entry.constant}")
        return entry.constant
    if entry.log and value <= 0:
        raise Unusable(f"the log scale of {shown(name)} has no place for 0 or less")
    if not entry.log and abs(value - entry.low) > _FARTHEST * (entry.high - entry.low):
        raise Unusable(f"{shown(name)} is over a million times its range out of bounds")
    return round(value) if entry.integer else value


def matching(cell: Cell, entry: Choice) -> list[Any]:
    """The choices that a cell could mean, by the strictest comparison that finds any."""
    text = unescaped(str(cell))
    # NetLogo writes a text with its quotes.
    spellings = [text, text.strip('"'), *["None"] * (plain(text) in _NULLS)]
    for spelling in dict.fromkeys(spellings):
        if exact := [option for option in entry.choices if str(option).strip() == spelling]:
            return exact
        if loose := [option for option in entry.choices if plain(str(option)) == plain(spelling)]:
            return loose
    meanings = {*readings(cell).values(), _TRUTHS.get(plain(text))} - {None}
    return [
        option
        for option in entry.choices
        if option in meanings
        or (isinstance(option, str) and readings(option).get(".", "") in meanings)
    ]
