"""The one path that validates what any simulator returned, and words its failures."""

import json
import math
import reprlib
import traceback
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from decimal import Decimal
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pydantic import BaseModel

from sparring.simulators.protocol import Round, State
from sparring.study.computed import completed, computed_in, overruled
from sparring.study.limits import MAX_OUTPUT
from sparring.study.spec import Design, Study

MAX_ERROR = 4_000
"""Characters that are kept of a failure's message."""
GIVEN = " (as given)"
"""After a computed objective's name, it is the key of another value that a result held."""


def checked(output: object, design: Mapping[str, Any], study: Study) -> Round:
    """The round that `output` stands for: a failed one if it is not what the study promised.

    A chain's state is returned as it would be read back from the journal, so that a resumed run
    equals an unbroken one. Of a plain simulator's result, only the study's own names are kept.
    """
    try:
        output = unpacked(output, study)
        return Round((_next_state if study.chain else _result)(output, {**design}, study))
    except ValueError as fault:
        return failed(str(fault))


def unpacked(output: Any, study: Study) -> object:
    """A row of a table or a record as a dict of its named values. Anything else stays as it is.

    A chain's state comes back to `step` as a dict, so a record with attributes is no state.
    """
    if (row := _row(output)) is not None:
        names = study.objective.name, *(study.internals if study.objective.equals else ())
        lone_number = len(row) == 1 and row.keys().isdisjoint(names) and not study.chain
        return next(iter(row.values())) if lone_number else row
    if study.chain or isinstance(output, type | Mapping):
        return output
    if is_dataclass(output):
        return {field.name: getattr(output, field.name) for field in fields(output)}
    if isinstance(output, BaseModel):
        return dict(output)
    if isinstance(output, SimpleNamespace):
        return vars(output)
    return output._asdict() if hasattr(output, "_asdict") else output


def _row(output: Any) -> dict[Any, object] | None:
    """A pandas Series, or the only row of a data frame or of a structured array."""
    if hasattr(output, "columns") and getattr(output, "shape", ())[:1] == (1,):
        return {name: next(iter(output[name])) for name in output.columns}
    if (names := getattr(getattr(output, "dtype", None), "names", None)) and output.size == 1:
        return dict(zip(names, output.item(), strict=True))
    if hasattr(output, "items") and getattr(output, "ndim", None) == 1:
        return dict(output.items())
    return None


def failed(message: str) -> Round:
    """A failed round, with a message that is short enough to keep and safe to store."""
    if len(message) > MAX_ERROR:
        message = f"{message[: MAX_ERROR // 2]}\n[…]\n{message[-MAX_ERROR // 2 :]}"
    return Round(error=message.encode(errors="backslashreplace").decode())


def own_traceback(error: BaseException, callers: Path = Path(__file__).parent) -> str:
    """The traceback of an error in the user's code, without the frames in the folder `callers`."""
    frames = error.__traceback__
    while frames and Path(frames.tb_frame.f_code.co_filename).parent == callers:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def finite(value: object, name: str) -> float:
    """`value` as a float. Raises ValueError, which calls it `name`, unless it is one number."""
    number = _number(value, name)
    if not math.isfinite(number):
        raise ValueError(f"{name} is {number}; it must be a finite number")
    return number


def _number(value: Any, name: str) -> float:
    if hasattr(value, "tolist"):
        value = value.tolist()
        while isinstance(value, list) and len(value) == 1:
            (value,) = value
    if not isinstance(value, Real | Decimal):
        raise ValueError(f"{name} is {reprlib.repr(value)}; it must be a number")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def disagreements(rounds: Iterable[Round], study: Study) -> list[str]:
    """A warning for each computed objective that some of the rounds gave another value of."""
    states = [paid.state for paid in rounds if paid.state]
    return [
        f"{name} was given as {others[-1][name + GIVEN]:g} where its `equals` gives "
        f"{others[-1][name]:g}. They differ in {len(others)} of {len(states)} results, and the "
        "formula's values are used. If it is the formula that is wrong, correct or remove it."
        for name in computed_in(study)
        if (others := [state for state in states if name + GIVEN in state])
    ]


def _result(output: object, design: Design, study: Study) -> State:
    """The objective, and the internals that have a value."""
    objective = study.objective.name
    values, given = output if isinstance(output, Mapping) else {objective: output}, {}
    if study.objective.equals is None and objective not in values:
        raise ValueError(
            f"the result holds no {objective!r}; its keys are {reprlib.repr(list(values))}"
        )
    if study.objective.equals is None or objective in values:
        given[objective] = finite(values[objective], f"the objective {objective!r}")
    for name in study.internals:
        if values.get(name) is not None:
            number = _number(values[name], f"the internal {name!r}")
            if math.isfinite(number):
                given[name] = number
    result, faults = completed(given, design, study)
    if objective in faults:
        raise ValueError(faults[objective])
    return result | {name + GIVEN: given[name] for name in overruled(given, result)}


def _next_state(output: object, design: Design, study: Study) -> State:
    """A step often passes on the last round's values, so computed ones are replaced in silence."""
    if not isinstance(output, Mapping):
        raise ValueError(
            f"the step returned {reprlib.repr(output)}; it must return the next state, "
            f"a dict that holds {study.objective.name!r}"
        )
    computed = computed_in(study)
    output = {name: value for name, value in output.items() if name not in computed}
    result = _result(output, design, study)  # First, so that a NaN objective is called by its name.
    output |= {name: result[name] for name in computed if name in result}
    try:
        text = json.dumps(_plain(output), allow_nan=False)
    except (TypeError, ValueError, RecursionError) as fault:
        raise ValueError(f"the state cannot be written as JSON: {fault}") from None
    if len(text) > MAX_OUTPUT:
        raise ValueError(
            f"the state takes {len(text):,} characters as JSON; the limit is {MAX_OUTPUT:,}"
        )
    state = json.loads(text)
    _result(state, design, study)  # An array of one number was a number above, but is a list now.
    return state


def _plain(value: Any) -> Any:
    """`value` with its NumPy and torch scalars and arrays as Python's numbers and lists."""
    if type(value) in (str, float, int, bool):  # Most are, and the checks below are slow.
        return value
    if isinstance(value, Mapping):
        return {_plain(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value.tolist() if hasattr(value, "tolist") else value
