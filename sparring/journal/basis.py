"""What a derived result depends on, as a digest of each fact under the name that users know.

A key that is added to the study counts as a part of its question unless it is listed here, so
forgetting it costs some work, and never gives a stale answer.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

from sparring.study.spec import LLMEntry, Study

Basis = dict[str, str]

_OF_THE_METHOD = {"name", "budget", "tolerance", "start", "race", "algorithms", "llm"}
_OF_THE_DATA = {"history", "simulator"}
_OF_THE_WORDING = {"description", "discovery"}
QUESTION = tuple(
    key for key in Study.model_fields if key not in _OF_THE_METHOD | _OF_THE_DATA | _OF_THE_WORDING
)
_OF_THE_SERVICE = {
    *("model", "base_url", "api_key_env", "timeout", "concurrency", "priority"),
    *("call_cap", "token_cap", "money_cap", "price_in", "price_cached", "price_out"),
}
_EACH = {"__all__": {"description"}}
_DESCRIPTIONS: dict[str, Any] = {"objective": {"description"}} | dict.fromkeys(
    ("objectives", "inputs", "internals"), _EACH
)


def fingerprint(*facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


def changes(basis: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The names of the facts in `now` that differ from those in the basis."""
    return [name for name, digest in now.items() if basis.get(name, "") != digest]


def worded(changed: Iterable[str]) -> str:
    return " and ".join(f"the {name}" for name in changed)


def digests(facts: Mapping[str, object]) -> Basis:
    """A fact that is empty has no digest, like one that an older basis never heard of."""
    plain = json.loads(json.dumps(facts, default=str), parse_int=float)  # 5 is 5.0.
    return {
        name: "" if fact in (None, "", [], {}) else fingerprint(fact)
        for name, fact in plain.items()
    }


def question(study: Study) -> Basis:
    """What the study asks, whatever its wording, its order and its way of searching."""
    content = dict.fromkeys(QUESTION) | _dump(study, QUESTION, _DESCRIPTIONS)
    return digests(content | {"constraints": bare_constraints(study)})


def setup(study: Study) -> Basis:
    """The question, and all else in the study that replicas or a planner are built on.

    A model's columns are in the study's order.
    """
    described = _dump(study, (*QUESTION, *_OF_THE_WORDING))
    order = [*study.inputs, *study.internals]
    return question(study) | digests({"wording": [described, order]})


def descriptions(study: Study) -> Basis:
    """Those that a society's prompts quote."""
    entries = {**study.inputs, **study.internals, study.objective.name: study.objective}
    return digests(
        {"descriptions": {k: v.description for k, v in entries.items() if v.description}}
    )


def sampling(entry: LLMEntry | None) -> Basis:
    """The settings that shape a model's replies."""
    keys = (key for key in LLMEntry.model_fields if key not in _OF_THE_SERVICE)
    return digests({f"agents' {key}": getattr(entry, key, None) for key in keys})


def race_terms(study: Study) -> Basis:
    """What decides the contenders of a race, their start and their scores."""
    guide = study.simulator and study.simulator.cost
    return digests({"race": _dump(study, ["race"]), "start": study.start, "cost": guide})


def bare_constraints(study: Study) -> list[str]:
    return sorted("".join(text.split()) for text in study.constraints)


def bare_formulas(study: Study) -> dict[str, str]:
    """What each computed objective equals."""
    objectives = study.objectives or [study.objective]
    return {each.name: "".join(each.equals.split()) for each in objectives if each.equals}


def _dump(study: Study, keys: Iterable[str], less: Any = None) -> dict[str, Any]:
    """Defaults are left out, so that a later release's new keys change no digest."""
    return study.model_dump(mode="json", include={*keys}, exclude=less, exclude_defaults=True)
