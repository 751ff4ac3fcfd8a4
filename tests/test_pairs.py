"""Every feature works with every other, but for the pairs that the manual lists."""

import json
import re
from contextlib import closing
from itertools import combinations
from pathlib import Path

import pytest
from scipy.stats import qmc

import sparring
from sparring.journal.folder import existing_journal
from tests import pairs
from tests.pairs import MODEL, Finished, Setup, Worker, truth
from tests.scripted import ScriptedServer

FEATURES = [
    *("limits", "objectives", "equations", "internals", "equals", "chain", "surrogates"),
    *("own_algorithm", "tolerance", "forecast", "workers", "gateway"),
]
"""In the order in which they change a study."""
APART = {
    ("surrogates", "forecast"): "A race cannot show what surrogate agents would learn from more "
    "rounds, since it would have to fit them again in every run.",
    ("surrogates", "gateway"): "A request to the gateway is raw text, with no agent, view or typed "
    "action for a surrogate to learn from.",
}
STUDIES = {
    "a society": {*FEATURES} - {"forecast", "gateway"},
    "a chain": {*FEATURES} - {"surrogates"},
    "a raced limit": {"limits", "equations", "internals", "tolerance", "forecast"},
}


def test_the_studies_cover_every_pair_that_makes_sense():
    covered = {
        pair for pair in combinations(FEATURES, 2) for each in STUDIES.values() if {*pair} <= each
    }
    assert {*combinations(FEATURES, 2)} - covered == APART.keys()


def test_the_manual_lists_the_others():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    section = page.partition("## Features in pairs")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` and `(\w+)` \| (.*) \|$", section, re.MULTILINE)
    assert {(one, other): reason for one, other, reason in rows} == APART


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_each_feature_takes_effect_beside_the_others(
    name, tmp_path, monkeypatch, cli, untracked, subtests
):
    monkeypatch.chdir(tmp_path)
    with ScriptedServer(worker := Worker()) as server:
        setup = Setup(server, worker)
        features = [getattr(pairs, each)(setup) for each in FEATURES if each in STUDIES[name]]
        for feature in features:
            next(feature)
        study = written(setup, tmp_path)
        if setup.schedule:
            cli("replicas", study, "--out", "run")
            cli("schedule", study, "--out", "run")
        result = sparring.run(study, schedule=setup.schedule, workers=setup.workers, out="run")

    assert result.design["y"] == pytest.approx(0.6, abs=0.15)
    assert result.estimate == pytest.approx(truth(**result.design)["cost"], abs=0.05)
    logs = tmp_path.glob("*.jsonl")
    notes = {log.stem: [*map(json.loads, log.read_text().splitlines())] for log in logs}
    with closing(existing_journal(tmp_path / "run")) as journal:
        for feature in features:
            with subtests.test(feature.__name__), pytest.raises(StopIteration):
                feature.send(Finished(result, journal, notes))


def written(setup, folder):
    """The path of a study file, beside its model and its history."""
    gated, unit = "llm" in setup.simulator, {"low": 0, "high": 1}
    (folder / "model.py").write_text(MODEL.format(omitted=setup.omitted, gated=gated))
    designs = qmc.LatinHypercube(2, seed=0).random(setup.rows).tolist()
    rows = [["x", "y", *truth(0, 0)], *([*each, *truth(*each).values()] for each in designs)]
    (folder / "history.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    setup.keys |= {
        "budget": 40 * setup.simulator.get("rounds", 1),
        "history": "history.csv",
        "inputs": {"x": unit, "y": unit},
        "internals": setup.internals,
        "simulator": setup.simulator,
    }
    (path := folder / "study.toml").write_text(
        "\n".join(f"{key} = {toml(value)}" for key, value in setup.keys.items())
    )
    return path


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)
