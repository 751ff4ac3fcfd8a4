"""Ten problems, each with a first guess and equations that a model wrote from its description.

Six are SimOpt's, which the model may have met. Four are invented, and in no textbook.
"""

import re
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

from invented import INVENTIONS, Invention
from testbed import BUDGET, CASES, Case, System

from sparring.study.inputs import Choice, Range
from sparring.study.reader import parse_study
from sparring.study.spec import Study

KNOWN = Path(__file__).parent / "known"
Knowledge = dict[str, Any]
"""The keys `start` and `approximations` of a study."""


def _system(invention: Invention) -> System:
    keys = {key: getattr(invention, key) for key in ("description", "objective", "inputs")}
    return System(parse_study({"budget": BUDGET, **keys}), invention.simulate)


SIMOPT = {name: case for name, case in CASES.items() if (KNOWN / f"{name}.toml").exists()}
INVENTED = {
    name: Case(partial(_system, each), each.best, each.median, name in ("grub_beds", "sauna_barge"))
    for name, each in INVENTIONS.items()
}
PROBLEMS = SIMOPT | INVENTED


def knowledge_of(problem: str) -> Knowledge:
    return tomllib.loads((KNOWN / f"{problem}.toml").read_text())


def mirrored(knowledge: Knowledge, study: Study) -> Knowledge:
    """The same knowledge of a system whose every input runs the other way."""
    ranges = {name: entry for name, entry in study.inputs.items() if isinstance(entry, Range)}
    mirrors = [
        f"mirrored_{name} = "
        + (f"{each.low * each.high} / {name}" if each.log else f"{each.low + each.high} - {name}")
        for name, each in ranges.items()
    ]

    def opposite(name: str, value: Any) -> Any:
        entry = study.inputs[name]
        if isinstance(entry, Choice):
            return entry.choices[-1 - entry.choices.index(value)]
        other = entry.low * entry.high / value if entry.log else entry.low + entry.high - value
        return min(max(other, entry.low), entry.high)

    def rewritten(equation: str) -> str:
        equation = re.sub(rf"\b({'|'.join(ranges)})\b", r"mirrored_\1", equation)
        test = r"(\w+) *== *'(\w+)'"
        return re.sub(test, lambda found: f"{found[1]} == '{opposite(*found.groups())}'", equation)

    return {
        "start": [{k: opposite(k, v) for k, v in each.items()} for each in knowledge["start"]],
        "approximations": [
            each | {"equations": [*mirrors, *map(rewritten, each["equations"])]}
            for each in knowledge["approximations"]
        ],
    }
