"""First designs and approximations as the text of a study file."""

import json
from collections.abc import Mapping, Sequence

from sparring.study.source import as_toml_key
from sparring.study.spec import Approximation, Design


def knowledge_as_toml(designs: Sequence[Design], approximations: Sequence[Approximation]) -> str:
    lines = ["# Paste `start` above the study's first [table], and the rest at its end."]
    lines += ["start = [", *(f"    {_inline(design)}," for design in designs), "]"]
    for each in approximations:
        lines += ["", "[[approximations]]"]
        for name, constant in each.constants.items():
            lines.append(f"constants.{as_toml_key(name)} = {_inline(constant.model_dump())}")
        lines += ["equations = [", *(f"    {_value(text)}," for text in each.equations), "]"]
    return "\n".join(lines) + "\n"


def _inline(table: Mapping[str, object]) -> str:
    return f"{{ {', '.join(f'{as_toml_key(k)} = {_value(v)}' for k, v in table.items())} }}"


def _value(value: object) -> str:
    """JSON's numbers, booleans and strings are TOML's, but for one control character."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
