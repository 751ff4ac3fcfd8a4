"""From numbers to text: the prompt that tells a model what its agent knows (section 3.3)."""

import json
from collections.abc import Mapping
from inspect import cleandoc
from typing import Any

from sparring.agents.society import Values, View
from sparring.llm.prompts import render

DIGITS = 6


def write_prompt(role: str, view: View, meanings: Mapping[str, str | None]) -> str:
    """`meanings` holds the study's description of each input."""
    return render(
        __package__,
        "prompt.jinja",
        role=cleandoc(role),
        attributes=_as_text(view.attributes),
        design=_as_text(view.design),
        meanings=meanings,
        remembered=_as_text(view.remembered),
        seen=_as_text(view.seen),
    )


def _as_text(values: Values) -> dict[str, str]:
    """As JSON, so that what another agent wrote stays one quoted line, and cannot open a block."""
    return {name: json.dumps(_rounded(value), ensure_ascii=False) for name, value in values.items()}


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_rounded(part) for part in value]
    if isinstance(value, float):
        return round(value, 2) if abs(value) >= 1e4 else float(f"{value:.{DIGITS}g}")
    return value
