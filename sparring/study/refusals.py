"""Pydantic's findings, reworded for whoever wrote the study, in a file or in Python."""

from typing import NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from sparring.study import spec
from sparring.study.inputs import Range
from sparring.study.llm import LLMTable
from sparring.study.source import Key
from sparring.study.tables import Table
from sparring.study.wording import shown, suggestion


class _Wording(NamedTuple):
    file: str
    python: str


_TABLES: dict[str | int, type[Table]] = {
    "objective": spec.Objective,
    "internals": spec.Internal,
    "simulator": spec.SimulatorEntry,
    "llm": LLMTable,
    "race": spec.RaceTable,
    "approximations": spec.Approximation,
    "objectives": spec.OneOfSeveral,
}

_EXAMPLES: dict[str | int, _Wording] = {
    "budget": _Wording("budget = 100, above the first [table]", "budget=100"),
    "inputs": _Wording(
        "an [inputs] table with lines such as x = { low = 0, high = 1 }", 'inputs={"x": (0, 1)}'
    ),
    "low": _Wording("low = 0, or else choices = [...]", '"low": 0, or else "choices": [...]'),
    "high": _Wording("high = 1", '"high": 1'),
    "equations": _Wording('equations = ["cost = x**2"]', '"equations": ["cost = x**2"]'),
}

_DICTS: dict[str | int, str] = {
    "objective": '{"name": "cost"}',
    "inputs": '{"x": (0, 1), "size": ["small", "large"]}',
    "internals": '{"wait": {"description": "Minutes in the queue"}}',
    "simulator": '{"command": ["./model"]}',
    "llm": '{"model": "name"}',
    "race": '{"weights": {"final": 1}}',
    "algorithms": '{"mine": MyAlgorithm}',
}

_INPUT = _Wording(
    "an input is a table. Write { low = 0, high = 1 } or { choices = [...] }.",
    "an input is a tuple (low, high), a list of choices, a range, "
    'or a dict such as {"low": 1, "high": 9, "log": True}. Give one of these.',
)

_CONSTANT = _Wording(
    "a constant has three numbers. Write { guess = 2, low = 1, high = 5 }.",
    'a constant has three numbers. Write {"guess": 2, "low": 1, "high": 5}.',
)

_LISTS: dict[str | int, _Wording] = {
    "start": _Wording(
        "this must be a list of designs. Write start = [{ x = 0.5 }].",
        'this must be a list of designs. Write start=[{"x": 0.5}].',
    ),
    "objectives": _Wording(
        "each is a table. Write [[objectives]], in two pairs of brackets, above its keys.",
        'this must be a list of dicts. Write objectives=[{"name": "cost"}, {"name": "wait"}].',
    ),
    "approximations": _Wording(
        "each is a table. Write [[approximations]], in two pairs of brackets, above its keys.",
        'this must be a list of dicts. Write approximations=[{"equations": ["cost = x**2"]}].',
    ),
}

_PROBLEMS: dict[str, str | _Wording] = {
    "string_type": "this must be text. Put it in quotes.",
    "number_type": "{input} is not a number. Write one, without quotes.",
    "choice_type": _Wording(
        "{input} cannot be a choice. Use text, a number, true or false.",
        "{input} cannot be a choice. Use text, a number, True, False or None.",
    ),
    "history_type": _Wording(
        'this must be the path of a file. Write it as "history.csv".',
        "this must be a DataFrame, a list of dicts or the path of a file. Give one of these.",
    ),
    "bool_type": _Wording(
        "this must be true or false. Write one of them, without quotes.",
        "this must be True or False. Write one of them, without quotes.",
    ),
    "tuple_type": 'this must be a list. Write it as ["first", "second"].',
    "too_short": "this is empty. Add at least one entry.",
    "too_long": "this has more than {max_length} entries, which is the limit. Remove some.",
    "greater_than": "this must be above {gt}. Raise it.",
    "greater_than_equal": "this must be at least {ge}. Raise it.",
    "less_than_equal": "this must be at most {le}. Lower it.",
    "value_error": "{error}",
}

_WORDS = {
    "goal": ["minimize", "maximize"],
    "priority": ["low-first", "high-first"],
    "discovery": ["direct", "breadth-first"],
}


def explain(error: ValidationError, in_file: bool) -> tuple[Key, str]:
    """The key and the message of the first fault. A misspelt key goes before what it left out."""
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key = fault["loc"]
    if key[0] == "inputs":
        key = key[:2] + key[3:]  # Between them is the tag "range" or "choice".
    return tuple(part for part in key if part != "[key]"), _problem(fault, key, in_file)


def _problem(fault: ErrorDetails, key: Key, in_file: bool) -> str:
    def worded(text: str | _Wording) -> str:
        return text if isinstance(text, str) else text.file if in_file else text.python

    value = fault["input"]
    match fault["type"]:
        case "extra_forbidden":
            return worded(_unknown_key(key))
        case "missing" | "model_type" | "dict_type" if key[2:3] == ("constants",):
            return worded(_CONSTANT)
        case "tuple_type" | "model_type" | "dict_type" if key[0] in _LISTS and len(key) < 3:
            return worded(_LISTS[key[0]])
        case "missing":
            return f"this is missing. Add {worded(_EXAMPLES.get(key[-1], 'it'))}."
        case "literal_error" if (word := str(key[-1])) in _WORDS:
            return f"{shown(value)} is not a {word}. {suggestion(str(value), _WORDS[word])}"
        case "model_type" if key[0] == "inputs":
            return worded(_INPUT)
        case "model_type" | "dict_type":
            return worded(_not_a_table(key))
        case kind if kind in _PROBLEMS:
            text = str(value).lower() if in_file and isinstance(value, bool) else shown(value)
            return worded(_PROBLEMS[kind]).format(input=text, **fault.get("ctx", {}))
        case _:
            return f"{fault['msg']}. Correct the value."


def _not_a_table(key: Key) -> _Wording:
    header = ".".join(map(str, key))
    return _Wording(
        f"this must be a table. Write [{header}] on a line, with its keys below it.",
        f"this must be a dict. Write it as in {key[0]}={_DICTS[key[0]]}.",
    )


def _unknown_key(key: Key) -> str | _Wording:
    word, known = str(key[-1]), _known_keys(key[:-1])
    if word == "ordered" and word in known:
        return "this goes with choices, and a range is in order already. Remove it."
    if word in known:
        return "this does not go with choices. Give either choices, or low and high."
    if word in ("api_key", "key", "token"):
        return "a key is never stored. Put it in a variable, and name that in `[llm] api_key_env`."
    if len(key) > 1 and word in spec.Study.model_fields:
        return _Wording(
            "this key belongs at the top of the file. Move it above the first [table].",
            f"this is a keyword of its own. Pass it as {word}=.",
        )
    if len(key) == 1 and (homes := [h for h in _TABLES if word in _TABLES[h].model_fields]):
        return _Wording(
            f"this key belongs in a table. Move it under [{homes[0]}].",
            f'this key belongs in a dict. Pass it as {homes[0]}={{"{word}": ...}}.',
        )
    return f"unknown key. {suggestion(word, known)}"


def _known_keys(table: Key) -> list[str]:
    match table:
        case ():
            return [*spec.Study.model_fields]
        case ("inputs", _):
            return [*Range.model_fields, "choices", "ordered"]
        case ("approximations", _, "constants", _):
            return [*spec.Constant.model_fields]
        case ("race", "weights"):
            return [*spec.Weights.model_fields]
        case ("llm", _):
            return [*spec.LLMEntry.model_fields]
        case _:
            return [*_TABLES[table[0]].model_fields]
