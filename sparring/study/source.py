"""Where in the study file a key stands. `tomllib` keeps no positions, so errors look them up."""

import json
import re
import tomllib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from sparring.errors import InputError

Key = tuple[str | int, ...]


@dataclass(frozen=True)
class Source:
    """A study's file and text. A study that was built in Python has neither."""

    path: Path | None = None
    text: str = field(default="", repr=False)
    aliases: Mapping[Key, str] = field(default_factory=dict)
    """In Python, the keywords that stand for a key of some table."""

    def error(self, key: Key, problem: str) -> InputError:
        """The problem, after the file, line and key that it is about, or the Python expression."""
        if self.path is None:
            subscripts = "".join(f"[{json.dumps(part, ensure_ascii=False)}]" for part in key[1:])
            return InputError(f"{self.aliases.get(key, f'{key[0]}{subscripts}')}: {problem}")
        place = str(self.path)
        if line := self._line(key):
            place += f", line {line}"
        if names := [part for part in key if isinstance(part, str)]:
            place += f" ({'.'.join(map(as_toml_key, names))})"
        return InputError(f"{place}: {problem}")

    def _line(self, key: Key) -> int | None:
        """The line of the key or, if it is missing, of the nearest table around it."""
        lines: dict[Key, int] = {}
        for found, line in _positions(self.text):
            if found == key:
                return line
            lines.setdefault(found, line)
        return next((lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in lines), None)


def as_toml_key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)


def _positions(text: str) -> Iterator[tuple[Key, int]]:
    """Each key with its line, found by growing every statement until it parses."""
    table: Key = ()
    counters: dict[Key, Iterator[int]] = defaultdict(count)
    statement, start, closer = "", 1, ""
    for number, line in enumerate(text.split("\n"), start=1):
        statement += line + "\n"
        if number == start:
            quotes = re.match(r"[^=]*=\s*(\"{3}|'{3})", line)
            closer = quotes[1] if quotes else "]"
        if statement.lstrip().startswith(("constraints", "equations", "start")):
            # An open array shows its items so far once it is closed.
            yield from ((key, number) for key in _keys(_parsed(statement + "]"), table))
        may_end = number == start or closer in line or (closer == "]" and "}" in line)
        if not may_end or (content := _parsed(statement)) is None:
            continue
        if statement.lstrip().startswith("["):
            keys = list(_keys(content, ()))
            if keys[-1][-1] == 0:  # One more of an array of tables.
                keys[-1] = (*keys[-2], next(counters[keys[-2]]))
            table = keys[-1]
            yield from ((key, start) for key in keys)
        else:
            yield from ((key, start) for key in _keys(content, table))
        statement, start = "", number + 1


def _parsed(statement: str) -> dict[str, Any] | None:
    try:
        return tomllib.loads(statement)
    except tomllib.TOMLDecodeError:
        return None


def _keys(content: object, prefix: Key) -> Iterator[Key]:
    if isinstance(content, dict | list):
        for part, value in content.items() if isinstance(content, dict) else enumerate(content):
            yield (*prefix, part)
            yield from _keys(value, (*prefix, part))
