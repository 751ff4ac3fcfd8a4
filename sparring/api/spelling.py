"""Messages name flags, commands and TOML's tables. Here they are put as Python would write them."""

import re

_TRACEBACK = re.compile(r"(^Traceback \(most recent call last\):\n(?: .*\n)*.*)", re.MULTILINE)

_OF_COMMANDS = {
    r"^--device (\S+):": r'device="\1":',
    r"^--design:": "design:",
    r"--replace\b": "`replace=True`",
    r"(?<=\n  )--seed:": "seed:",
    r"(?<= )--(out|budget|schedule|seed|workers|replications)\b(?!-)": r"`\1=`",
    r", or --llm-model": "",
    r"`sparring (run|ask|tell)`": r"`sparring.\1`",
    r"`sparring report`": "`Result.report`",
    r"\b(run|Run) the same command\b": r"\1 it again",
    r"\b([Tt]he (?:same|last)) command\b": r"\1 call",
}
_OF_FILES = {
    r'Add `\[simulator\]` with `python = "file.py:name"`': "Pass a function as `simulate`",
    r"`\[(\w+)\] (\w+)`": r'`\1["\2"]`',
    r"`\[(\w+)\]`": r"`\1`",
    r"(?<=[Aa]dd )\[llm\]": "`llm`",
    r'`(\w+) = ("[^`]*")`': r'`"\1": \2`',
}


def respelled(text: str, *, in_file: bool) -> str:
    """Tables stay as they are if the study is `in_file`. A user's traceback always does."""
    parts = _TRACEBACK.split(text)
    for pattern, python in (_OF_COMMANDS if in_file else _OF_COMMANDS | _OF_FILES).items():
        parts[::2] = [re.sub(pattern, python, part) for part in parts[::2]]
    return "".join(parts)
