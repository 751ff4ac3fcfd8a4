"""Pydantic's findings, reworded for the person who wrote the study file."""

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from sparring.study import spec
from sparring.study.source import Key
from sparring.study.wording import shown, suggestion

_TABLES: dict[str | int, type[spec.Table]] = {
    "objective": spec.Objective,
    "internals": spec.Internal,
    "simulator": spec.SimulatorEntry,
    "llm": spec.LLMTable,
    "race": spec.RaceTable,
}

_EXAMPLES: dict[str | int, str] = {
    "budget": "budget = 100, above the first [table]",
    "inputs": "an [inputs] table with lines such as x = { low = 0, high = 1 }",
    "low": "low = 0, or else choices = [...]",
    "high": "high = 1",
}

_PROBLEMS = {
    "string_type": "this must be text. Put it in quotes.",
    "path_type": 'this must be the path of a file. Write it as "history.csv".',
    "bool_type": "this must be true or false. Write one of them, without quotes.",
    "tuple_type": 'this must be a list. Write it as ["first", "second"].',
    "too_short": "this is empty. Add at least one entry.",
    "too_long": "this has more than {max_length} entries, which is the limit. Remove some.",
    "greater_than": "this must be above {gt}. Raise it.",
    "greater_than_equal": "this must be at least {ge}. Raise it.",
    "less_than_equal": "this must be at most {le}. Lower it.",
    "value_error": "{error}",
}


def explain(error: ValidationError) -> tuple[Key, str]:
    """The key and the message of the first fault. A misspelt key goes before what it left out."""
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key = fault["loc"]
    if key[0] == "inputs":
        key = key[:2] + key[3:]  # Between them is the tag "range" or "choice".
    return tuple(part for part in key if part != "[key]"), _problem(fault, key)


def _problem(fault: ErrorDetails, key: Key) -> str:
    match fault["type"]:
        case "extra_forbidden":
            return _unknown_key(key)
        case "missing":
            return f"this is missing. Add {_EXAMPLES[key[-1]]}."
        case "literal_error":
            remedy = suggestion(str(fault["input"]), ["minimize", "maximize"])
            return f"{shown(fault['input'])} is not a goal. {remedy}"
        case "model_type" if key[0] == "inputs":
            return "an input is a table. Write { low = 0, high = 1 } or { choices = [...] }."
        case "model_type" | "dict_type":
            header = ".".join(map(str, key))
            return f"this must be a table. Write [{header}] on a line, with its keys below it."
        case kind if kind in _PROBLEMS:
            return _PROBLEMS[kind].format_map(fault.get("ctx", {}))
        case _:
            return f"{fault['msg']}. Correct the value."


def _unknown_key(key: Key) -> str:
    word, known = str(key[-1]), _known_keys(key[:-1])
    if word in known:
        return "this does not go with choices. Give either choices, or low and high."
    if word in ("api_key", "key", "token"):
        return "a key is never stored. Put it in a variable, and name that in llm.api_key_env."
    if len(key) > 1 and word in spec.Study.model_fields:
        return "this key belongs at the top of the file. Move it above the first [table]."
    if len(key) == 1 and (homes := [h for h in _TABLES if word in _TABLES[h].model_fields]):
        return f"this key belongs in a table. Move it under [{homes[0]}]."
    return f"unknown key. {suggestion(word, known)}"


def _known_keys(table: Key) -> list[str]:
    match table:
        case ():
            return [*spec.Study.model_fields]
        case ("inputs", _):
            return [*spec.Range.model_fields, "choices"]
        case ("race", "weights"):
            return [*spec.Weights.model_fields]
        case ("llm", _):
            return [*spec.LLMEntry.model_fields]
        case _:
            return [*_TABLES[table[0]].model_fields]
