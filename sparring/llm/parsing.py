"""From a model's text to validated data. Only what has one possible meaning is repaired."""

import json
import math
import re
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from sparring.llm.schemas import Schema, restore

M = TypeVar("M", bound=BaseModel)

_OBJECT_START = re.compile(r'\{\s*["}]')


class ValidatorCrashed(RuntimeError):
    """The fault lies in the shape's own code, so asking again would not help."""


def parse(text: str, shape: type[M], schema: Schema) -> tuple[M, bool]:
    """The reply, and whether it needed repair. A ValueError says what to tell the model."""
    try:
        found, repaired = _find_object(text)
        data = json.dumps(restore(found, schema), ensure_ascii=False, allow_nan=False).encode()
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    try:
        with suppress(ValidationError):
            return shape.model_validate_json(data, strict=True), repaired
        return shape.model_validate_json(data), True  # such as "3" for 3
    except ValidationError as error:
        raise ValueError(explain(error)) from None
    except Exception as error:
        raise ValidatorCrashed(f"a validator of {shape.__name__} crashed") from error


def explain(error: ValidationError) -> str:
    """The first few problems, on one line."""
    problems = []
    for problem in error.errors()[:3]:
        place = ".".join(map(str, problem["loc"]))
        given = "" if isinstance(problem["input"], dict) else f", not {problem['input']!r:.60}"
        problems.append(f"{place}: {problem['msg']}{given}".removeprefix(": "))
    return "; ".join(problems)


def _find_object(text: str) -> tuple[dict[str, Any], bool]:
    """The one JSON object in the text, and whether anything stood around it."""
    with suppress(json.JSONDecodeError):
        if isinstance(whole := _DECODER.decode(text), dict):
            return whole, False
    answer = _without_thinking(text)
    objects, end = [], 0
    while start := _OBJECT_START.search(answer, end):
        try:
            found, end = _DECODER.raw_decode(answer, start.start())
        except json.JSONDecodeError as error:
            raise ValueError(f"the JSON is broken: {error.msg}") from None
        objects.append(found)
    if not objects:
        raise ValueError("there is no JSON object in it")
    if any(other != objects[0] for other in objects):
        raise ValueError("there are several JSON objects in it, and one was wanted")
    return objects[0], True


def _without_thinking(text: str) -> str:
    """Some chat templates open the block themselves, and a block may never be closed."""
    return text.rpartition("</think>")[2].partition("<think>")[0]


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    for name, value in pairs:
        if fields[name] != value:
            raise ValueError(f"{name!r:.60} is given twice")
    return fields


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text:.40} is not a finite number")
    return number


_DECODER = json.JSONDecoder(
    object_pairs_hook=_unique, parse_float=_finite, parse_constant=_finite, strict=False
)
