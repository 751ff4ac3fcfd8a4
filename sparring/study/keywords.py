"""A study given as Python's keywords. They are put in a file's form, and validated as it is."""

from collections.abc import Collection, Mapping
from itertools import islice
from numbers import Real
from typing import Any

from sparring.errors import InputError
from sparring.study.limits import MAX_CHOICES, MAX_NESTING
from sparring.study.reader import validated
from sparring.study.source import Key, Source
from sparring.study.spec import PASSED, SIMULATORS, Study


def study_of(keywords: Mapping[str, object], *, passed: bool, society: bool = False) -> Study:
    """The study that `optimize` was given. A keyword that is `None` was left out.

    `passed` says that the simulator is a Python object, which is a chain's step if it is a
    `society` or has rounds. `goal` and `rounds` are short for the keys of those names.
    """
    given = {key: value for key, value in keywords.items() if value is not None}
    content = {key: value if key == "history" else _plain(value) for key, value in given.items()}
    aliases: dict[Key, str] = {}
    for table, key in (("objective", "goal"), ("simulator", "rounds")):
        if key in content:
            content[table] = _joined(content.get(table, {}), table, key, content.pop(key))
            aliases[table, key] = key
    if isinstance(inputs := content.get("inputs"), Mapping):
        content["inputs"] = {name: _spelled_out(entry) for name, entry in inputs.items()}
    if passed and isinstance(entry := content.get("simulator", {}), Mapping):
        if named := [kind for kind in SIMULATORS if kind in entry]:
            problem = "this names a simulator, and so does `simulate`. Keep one of them."
            raise Source().error(("simulator", named[0]), problem)
        if society or "rounds" in entry or "cost" in entry:
            content["simulator"] = {**entry, "step": PASSED}
        elif entry:
            content["simulator"] = {**entry, "python": PASSED}
        else:
            content.pop("simulator", None)
        aliases["simulator", "step"] = "simulate"
    source = Source(aliases=aliases)
    try:
        return validated(content, source)
    except InputError:
        # A range with a step is its choices, unless they are too many or a constraint has it.
        if not isinstance(inputs, Mapping) or not any(map(_is_range, inputs.values())):
            raise
    content["inputs"] = {
        name: _stepped(entry) if _is_range(entry) else _spelled_out(entry)
        for name, entry in inputs.items()
    }
    return validated(content, source)


def _joined(entry: object, table: str, key: str, value: object) -> object:
    if not isinstance(entry, Mapping):
        return entry
    if entry.get(key, value) != value:
        raise InputError(
            f'{key}: this is {value!r}, and {table}["{key}"] is {entry[key]!r}. Keep one of them.'
        )
    return {**entry, key: value}


def _spelled_out(entry: Any) -> object:
    """An input's short forms. What is none of them is left for validation to refuse."""
    if _is_range(entry) and abs(entry.step) == 1:
        return _stepped(entry)
    if isinstance(entry, Mapping | str | bytes) or not isinstance(entry, Collection):
        return entry
    if isinstance(entry, tuple):
        numbers = [isinstance(part, Real) and not isinstance(part, bool) for part in entry]
        if len(entry) == 2 and any(numbers):
            return {"low": entry[0], "high": entry[1]}
        if all(numbers):  # (0, 10, 2) could be bounds and a step as well as three choices.
            return entry
    # The order of a set differs from process to process, and a resumed run needs the same.
    ordered = sorted(entry, key=repr) if isinstance(entry, set | frozenset) else entry
    return {"choices": [*map(_plain, islice(ordered, MAX_CHOICES + 1))]}


def _is_range(entry: object) -> bool:
    return isinstance(entry, range) and bool(entry)


def _stepped(values: range) -> dict[str, object]:
    (low, high), step = sorted((values[0], values[-1])), abs(values.step)
    return {"low": low, "high": high, "integer": True} | ({"step": step} if step > 1 else {})


def _plain(value: Any, depth: int = 0) -> Any:
    """`value` with its NumPy, pandas and torch scalars and arrays as Python's own."""
    if isinstance(value, type) or depth > MAX_NESTING:
        return value
    if isinstance(value, Mapping):
        return {_plain(key, depth + 1): _plain(part, depth + 1) for key, part in value.items()}
    if isinstance(value, list | tuple):
        parts = [_plain(part, depth + 1) for part in value]
        return parts if isinstance(value, list) else tuple(parts)
    return value.tolist() if hasattr(value, "tolist") else value
