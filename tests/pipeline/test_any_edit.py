"""Edit any one key of a finished study, and run it again.

The result is a refusal that names the change, or an answer that fits the new study.
"""

import copy
import json
import random
import shutil
from contextlib import contextmanager
from typing import get_args

import pytest
from pydantic import BaseModel

from sparring.errors import InputError
from sparring.journal.records import AnswerRecord
from sparring.study.designs import is_feasible
from sparring.study.reader import load_study
from sparring.study.space.constraints import limits_of
from sparring.study.spec import Study
from sparring.verbs.overrides import read_study
from tests.drivers import driving
from tests.scripted import ScriptedServer

SEED = 0
REPORTED, RUN_FURTHER = 0.3, 0.05
"""Shares of the edits, since each of these takes longer than all the rest."""
OWN = {"id", "created"}
MODEL = """
import random
import sparring

def simulate(design, seed):
    noise = random.Random(seed).gauss(0, 0.1)
    x, extra = design["x"], {"a": 0, "b": 1}.get(design["kind"], 2)
    return {"cost": x + extra + noise, "wait": 8 / x - noise, "load": x / 2, "waste": 9 - x}

another = simulate

class Own(sparring.Algorithm):
    def ask(self):
        return self.space.sample()

    def tell(self, design, loss):
        pass
"""
COMMON = {
    "budget": 7,
    "history": "history.csv",
    "inputs": {"x": {"low": 1, "high": 9}, "kind": {"choices": ["a", "b"]}},
    "internals": {"load": {"depends_on": ["x"]}},
    "simulator": {"python": "model.py:simulate"},
}
FORMULA = {"constants": {"c": {"guess": 1, "low": 0, "high": 2}}, "equations": ["cost = c * x"]}
STUDIES = {
    "own": COMMON | {"objective": {"name": "cost"}, "algorithms": {"own": "model.py:Own"}},
    "bo-replica": COMMON | {"objective": {"name": "cost"}, "approximations": [FORMULA]},
    "bo-outcomes": COMMON | {"objective": {"name": "cost"}, "constraints": ["load >= 2"]},
    "random": COMMON | {"objectives": [{"name": "cost"}, {"name": "wait"}]},
}
"""By the schedule that each was run with."""

REMOVED = None
OF_A_MODEL = {
    **{"model": ["other"], "base_url": ["URL/"], "api_key_env": ["PATH"], "timeout": [9]},
    **{"temperature": [1], "top_p": [0.5], "max_tokens": [99], "concurrency": [1]},
    **{"priority": ["low-first"], "extra": [{"top_k": 5}], "call_cap": [99], "token_cap": [999]},
    **{
        "price_in": [1],
        "price_out": [1],
        "price_cached": [1],
        "omit": [["seed"]],
        "money_cap": [1],
    },
}
OF_AN_OUTCOME = {"description": ["What it is"], "depends_on": [["x", "kind"]]}
OF_AN_OBJECTIVE = OF_AN_OUTCOME | {"name": ["waste"], "goal": ["maximize"], "equals": ["2 * load"]}
EDITS = {
    "": {
        **{"name": ["renamed"], "description": ["A shop."], "budget": [5, 9], "tolerance": [1]},
        **{"history": [REMOVED, "longer.csv"], "start": [[{"x": 2, "kind": "a"}]]},
        "constraints": [REMOVED, ["load >= 3"], ["x >= 6"]],
        "discovery": ["breadth-first"],
        "algorithms": [REMOVED],
        "approximations": [REMOVED],
        "internals": [REMOVED, {"waste": {}, "load": {}}],
        "inputs": [dict(reversed(COMMON["inputs"].items())), {"x": COMMON["inputs"]["x"]}],
    },
    "objective": OF_AN_OBJECTIVE,
    "objectives.1": OF_AN_OBJECTIVE | {"threshold": [1.5]},
    "inputs.x": {
        **{"low": [0.5, 6], "high": [3, 20], "integer": [True], "log": [True], "step": [2]},
        "description": ["The staff"],
    },
    "inputs.kind": {"choices": [["b", "c"], ["b", "a"]], "ordered": [True]},
    "internals.load": OF_AN_OUTCOME,
    "approximations.0": {"equations": [["cost = c * x ** 2"]]},
    "approximations.0.constants.c": {"guess": [2], "low": [0.5], "high": [5]},
    "simulator": {
        **{"python": ["model.py:another"], "step": ["model.py:another"], "command": [["true"]]},
        **{"simopt": ["CNTNEWS-1"], "cost": ["model.py:another"], "rounds": [2]},
        **{"replications": [2], "timeout": [60], "llm": [True]},
    },
    **dict.fromkeys(("llm", "llm.agents", "llm.planner"), OF_A_MODEL),
    "race": {"include": [["bo-pi"]], "prefer": [[["ga", "random"]]]},
    "race.weights": {name: [1] for name in ("final", "anytime", "monotonicity", "stability")},
}
"""New values for each key, by the place of its table."""
ENTRIES = {"0", "1", "x", "kind", "load", "c"}


def tables_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for part in get_args(annotation) for table in tables_in(part)]


def keys_of(table):
    for name, field in table.model_fields.items():
        inner = [] if name == "history" else tables_in(field.annotation)
        yield from {f"{name}.{key}" for each in inner for key in keys_of(each)} or [name]


def as_toml(value):
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key} = {as_toml(part)}' for key, part in value.items())}}}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def write(folder, content, url):
    if "llm" in content:
        content = content | {"llm": {"model": "m", "base_url": "URL"} | content["llm"]}
    text = "\n".join(f"{key} = {as_toml(value)}" for key, value in content.items())
    (folder / "study.toml").write_text(text.replace("URL", url))
    return folder / "study.toml"


def edited(content, place, key, value):
    """None if the study has no such place, or would stay the same."""
    table = changed = copy.deepcopy(content)
    for part in filter(None, place.split(".")):
        if isinstance(table, list):
            table = table[int(part)]
        elif part in table or place.startswith(("llm", "race")):
            table = table.setdefault(part, {})
        else:
            return None
    table[key] = value
    if value is REMOVED:
        del table[key]
    return changed if repr(changed) != repr(content) else None


@pytest.fixture(scope="module")
def url():
    with ScriptedServer(lambda request: "no idea") as server:
        yield server.url


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folders = {schedule: tmp_path_factory.mktemp("finished") for schedule in STUDIES}
    for schedule, folder in folders.items():
        (folder / "model.py").write_text(MODEL)
        rows = ["x,kind,cost,wait,load", "3,b,4,2.7,1.5", "7,a,7.1,1.1,3.5", "1.5,a,1.4,5.3,0.8"]
        (folder / "history.csv").write_text("\n".join(rows[:-1]))
        (folder / "longer.csv").write_text("\n".join(rows))
        with driving(load_study(write(folder, STUDIES[schedule], "")), folder / "run") as driver:
            driver.run(schedule)
    return folders


def test_every_key_of_the_schema_has_an_edit():
    places = (f"{place}.{key}".split(".") for place, keys in EDITS.items() for key in keys)
    covered = {".".join(part for part in place if part and part not in ENTRIES) for place in places}
    assert {*keys_of(Study)} - covered == set()


@contextmanager
def refusal_naming(*names):
    try:
        yield
    except InputError as refusal:
        if not any(name in str(refusal) for name in names):
            raise


def check_fit(answer, study):
    assert is_feasible(answer["design"], study)
    assert answer["spent"] == study.budget
    assert study.objective.name in answer["outcomes"]
    assert answer["outcomes"].keys() <= {study.objective.name, *study.internals}
    assert ("feasible" in answer, "front" in answer) == (
        bool(limits_of(study)),
        bool(study.objectives),
    )
    for point in answer.get("front", []):
        assert [*point["estimates"]] == [each.name for each in study.objectives]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "key", "value"),
    [(place, key, value) for place in EDITS for key in EDITS[place] for value in EDITS[place][key]],
    ids=str,
)
def test_an_edit_is_refused_by_name_or_answered(
    finished, url, tmp_path, cli, untracked, monkeypatch, place, key, value
):
    rng = random.Random(f"{SEED}{place}{key}{value}")
    studies = {name: edited(content, place, key, value) for name, content in STUDIES.items()}
    is_of_method = place.startswith(("llm", "race"))
    schedule = "own" if is_of_method else rng.choice([k for k, edit in studies.items() if edit])
    folder = shutil.copytree(finished[schedule], tmp_path / "study")
    arguments = write(folder, studies[schedule], url), "--out", folder / "run"
    with refusal_naming(key, place.partition(".")[0] or key):
        answer, study = cli("run", *arguments), load_study(arguments[0])
        check_fit(answer, study)
        with driving(study, folder / "run") as driver:
            if len(saved := driver.journal.records(AnswerRecord)) == 1:
                driver.journal.forget_records("answer")
                assert driver.run().model_dump(exclude=OWN) == saved[0].model_dump(exclude=OWN)
    with refusal_naming("study.toml, line"):
        assert cli("export", *arguments)["rows"] >= COMMON["budget"]
    lot = 1 if is_of_method else rng.random()
    if lot < RUN_FURTHER:
        with refusal_naming(key, place.partition(".")[0] or key, "cannot serve"):
            answer = cli("run", *arguments, "--budget", 10)
            check_fit(answer, read_study(arguments[0], budget=10))
    if lot < REPORTED:
        monkeypatch.undo()
        monkeypatch.setattr("sparring.report.writing.as_svg", lambda figure: "")
        with refusal_naming("study.toml, line"):
            cli("report", *arguments)
