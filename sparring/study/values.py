"""The kinds of value in a study file. Nothing is coerced: `true` and `"3"` are not numbers."""

import json
import math
import numbers
import re
from fractions import Fraction
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, StrictStr
from pydantic_core import PydanticCustomError

from sparring.study.limits import MAX_BUDGET, MAX_REAL, MIN_REAL
from sparring.study.wording import shown


def exact(number: float) -> Fraction:
    """A number as it is written, so that 0.1 is one tenth."""
    return Fraction(str(number))


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise PydanticCustomError("number_type", "this is not a number")
    number = int(value) if isinstance(value, numbers.Integral) else float(value)
    if number != 0 and not MIN_REAL <= abs(number) <= MAX_REAL:
        raise ValueError(
            f"{shown(value)} cannot be used. A number must be finite, and any but 0 must have "
            f"a size between {MIN_REAL:g} and {MAX_REAL:g}."
        )
    return number


def _count(value: object) -> int:
    number = _number(value)
    if number != math.floor(number) or not 1 <= number <= MAX_BUDGET:
        raise ValueError(f"{number} cannot be used. Write a whole number, 1 to {MAX_BUDGET:,}.")
    return int(number)


def _option(value: object) -> object:
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return _number(value)
    raise PydanticCustomError("choice_type", "this cannot be a choice")


def _filled(text: str) -> str:
    if not text.strip():
        raise ValueError("this is empty. Fill it in.")
    if re.search(r"[\x00-\x1f\x7f]", text):
        raise ValueError(
            f"{shown(text)} holds a control character. Remove it; in a path, write / for \\."
        )
    return text


def _target(text: str) -> str:
    file, _, name = text.rpartition(":")
    if not file or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f'{shown(text)} does not name a function. Write "file.py:name".')
    return text


def _algorithm_name(text: str) -> str:
    if not re.fullmatch(r"[a-z][a-z0-9_-]*", text):
        raise ValueError(
            f"{shown(text)} cannot be named in a schedule. "
            "Use lower-case letters, digits, - and _, and start with a letter."
        )
    return text


def _algorithm(value: object) -> object:
    if isinstance(value, type):
        return value
    if not isinstance(value, str) or ":" not in value:
        raise ValueError(
            f'{shown(value)} does not name a class. Write "file.py:Class", '
            "or in Python give the class itself."
        )
    return _target(_filled(value))


def _variable(text: str) -> str:
    # Some keys are valid names too, but their long runs of letters and digits give them away.
    random = any(len(part) >= 20 and re.search(r"\d", part) for part in text.split("_"))
    if random or not re.fullmatch(r"(?!gsk_|hf_[a-zA-Z]{30})[A-Za-z_]\w*", text, re.ASCII):
        raise ValueError(
            "this takes the name of an environment variable, never the key itself. "
            'Put the key in a variable and write its name, such as "MY_KEY".'
        )
    return text


def _url(text: str) -> str:
    if "@" in text or "?" in re.sub(r"\?api-version=[\w.-]{1,30}$", "", text):
        raise ValueError(
            "an address must not hold a user, a password or a query, since it is logged. "
            "Remove that part, and name the key's variable in api_key_env. "
            "Azure's ?api-version= may stay."
        )
    try:
        parts = urlsplit(text)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"\s", text):
        raise ValueError('this is not an address. Write one such as "http://localhost:11434/v1".')
    return text


def _extra(fields: dict[str, Any]) -> dict[str, Any]:
    if ours := sorted({"model", "messages", "stream"} & {*fields}):
        raise ValueError(f"{shown(ours[0])} is not an extra: sparring sets it. Remove it.")
    try:
        json.dumps(fields, allow_nan=False)
    except (TypeError, ValueError):
        raise ValueError("this is sent as JSON, which has no dates, inf or nan.") from None
    return fields


def _preferences(value: object) -> object:
    def is_pair(pair: object) -> bool:
        return isinstance(pair, list | tuple) and [*map(type, pair)] == [str, str]

    if value != "llm" and not (isinstance(value, list | tuple) and all(map(is_pair, value))):
        raise ValueError('write "llm", or pairs of schedules, the better first: [["ga", "pso"]].')
    return value


Number = Annotated[float, BeforeValidator(_number)]
Bound = Annotated[int | float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_count)]
Option = Annotated[Any, BeforeValidator(_option)]
Name = Annotated[StrictStr, AfterValidator(_filled)]
Target = Annotated[Name, AfterValidator(_target)]
AlgorithmName = Annotated[StrictStr, AfterValidator(_algorithm_name)]
AlgorithmClass = Annotated[str | type, BeforeValidator(_algorithm)]
Variable = Annotated[StrictStr, AfterValidator(_variable)]
Url = Annotated[StrictStr, AfterValidator(_url)]
Extra = Annotated[dict[StrictStr, Any], AfterValidator(_extra)]
Preferences = Annotated[Literal["llm"] | tuple[tuple[str, str], ...], BeforeValidator(_preferences)]
