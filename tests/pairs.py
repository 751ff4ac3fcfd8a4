"""One system in every form that a study can give it, and the features that a study can have.

Its cost is least at x = 0.2 and y = 0.6. The limit moves that to x = 0.4, and the second objective
stretches it into a front that reaches x = 0.9. A feature is a generator: it changes a study, is
sent the finished run, and asserts that it took effect there.
"""

import json
import math
import re
import time
from dataclasses import dataclass, field
from random import Random

import pytest

from sparring.journal.journal import Journal
from sparring.journal.records import AnswerRecord, RaceRecord, ReplicasRecord
from sparring.journal.surrogates import SurrogatesRecord
from tests.scripted import ScriptedServer, prompt_of

ROUNDS = 4
MODEL = """
import json, math, os, pathlib, random, urllib.request
from pydantic import BaseModel, Field
from sparring import Algorithm
from sparring.agents import Agent, Society

HERE = pathlib.Path(__file__).parent
OMITTED = {omitted}

def note(kind, value):
    with (HERE / f"{{kind}}.jsonl").open("a") as log:
        log.write(json.dumps(value) + "\\n")

def truth(x, y):
    load = 4 * (x - 0.2) ** 2
    return dict(cost=1 + load + 2 * (y - 0.6) ** 2, load=load, wait=1 - x, risk=(x - 0.9) ** 2)

def measure(x, y, rng):
    note("processes", os.getpid())
    outcomes = {{name: value + rng.gauss(0, 0.005) for name, value in truth(x, y).items()}}
    return {{name: value for name, value in outcomes.items() if name not in OMITTED}}

def heard(x):
    if not {gated}:
        return x
    body = dict(model="theirs", messages=[dict(role="user", content=f"- x: {{x}}")])
    key = {{"Authorization": "Bearer " + os.environ["OPENAI_API_KEY"]}}
    url = os.environ["OPENAI_BASE_URL"] + "/chat/completions"
    request = urllib.request.Request(url, json.dumps(body).encode(), key)
    with urllib.request.build_opener(urllib.request.ProxyHandler({{}})).open(request) as reply:
        return json.loads(json.load(reply)["choices"][0]["message"]["content"])["effort"]

def simulate(design, seed):
    return measure(heard(design["x"]), design["y"], random.Random(seed))

def step(state, design, seed):
    level = 0.9 * heard(design["x"]) + 0.1 * (state["level"] if state else 0.5)
    note("continued", bool(state))
    return measure(level, design["y"], random.Random(seed)) | dict(level=level)

class Work(BaseModel):
    effort: float = Field(ge=-0.1, le=1.1)

def settle(state, design, rng):
    note("continued", state["level"] != 0.5)
    state["level"] = 0.9 * state["worker"]["effort"] + 0.1 * state["level"]
    state.update(measure(state["level"], design["y"], rng))

society = Society(start=dict(level=0.5), order=[Agent("worker", role="Work.", action=Work), settle])

class Climb(Algorithm):
    best, lowest = None, math.inf

    def ask(self):
        if self.best is None:
            return self.space.sample()
        step = self.rng.normal(0, 0.08, 2)
        return self.space.decode((self.space.encode(self.best) + step).round(3))

    def tell(self, design, loss):
        note("told", [design, loss])
        if loss < self.lowest:
            self.best, self.lowest = design, loss
"""
SYSTEM = {"__file__": __file__}
exec(MODEL.format(omitted=(), gated=False), SYSTEM)
truth = SYSTEM["truth"]


class Worker:
    """A scripted model, whose effort is x."""

    busy = overlapped = False

    def __call__(self, request):
        self.overlapped, self.busy = self.overlapped or self.busy, True
        time.sleep(0.01)
        self.busy, prompt = False, prompt_of(request)
        noise = Random(f"{request.get('seed')}{prompt}").gauss(0, 0.003)
        return json.dumps({"effort": round(float(re.search(r"- x: (\S+)", prompt)[1]) + noise, 3)})


@dataclass
class Setup:
    """A study in the making."""

    server: ScriptedServer
    worker: Worker
    keys: dict = field(default_factory=lambda: {"objective": {"name": "cost"}})
    simulator: dict = field(default_factory=lambda: {"python": "model.py:simulate"})
    internals: dict = field(default_factory=dict)
    omitted: list = field(default_factory=list)
    """The outcomes that the simulator does not report."""
    schedule: str | None = None
    workers: int = 1
    rows: int = 10
    """Of history."""

    def plays(self):
        self.keys["llm"] = {"agents": {"model": "ours", "base_url": self.server.url}}


@dataclass
class Finished:
    result: object
    journal: Journal
    notes: dict
    """What the simulator wrote down, by kind."""

    @property
    def truth(self):
        return truth(**self.result.design)


def limits(study):
    study.internals["wait"] = {}
    study.keys["constraints"] = ["wait <= 0.6"]
    run = yield
    assert run.result.feasible is True
    assert run.truth["wait"] <= 0.6
    assert all(point["design"]["x"] > 0.39 for point in run.result.front or ())
    assert run.result.front or run.truth["wait"] > 0.5


def objectives(study):
    study.keys["objectives"] = [study.keys.pop("objective"), {"name": "risk"}]
    run = yield
    reached = [point["design"]["x"] for point in run.result.front]
    assert min(reached) < run.result.design["x"] < max(reached)
    assert max(reached) - min(reached) > 0.25
    assert run.result.outcomes["risk"]["estimate"] == pytest.approx(run.truth["risk"], abs=0.03)


def equations(study):
    lines = ["cost = 1 + steep * (x - 0.2) ** 2 + 2 * (y - 0.6) ** 2"]
    steep = {"guess": 2, "low": 0, "high": 10}
    study.keys["approximations"] = [{"equations": lines, "constants": {"steep": steep}}]
    run = yield
    [fitted] = run.journal.latest(AnswerRecord).approximations
    assert fitted.weight > 0.5
    assert fitted.constants["steep"][0] == pytest.approx(4, rel=0.2)


def internals(study):
    study.internals["load"] = {"depends_on": ["x"]}
    run = yield
    assert run.result.outcomes["load"]["estimate"] == pytest.approx(run.truth["load"], abs=0.05)
    skeletons = run.journal.latest(ReplicasRecord).skeletons
    assert all(["x", "load"] in skeleton["edges"] for skeleton in skeletons)


def equals(study):
    study.internals.setdefault("load", {})
    first = study.keys.get("objective") or study.keys["objectives"][0]
    first["equals"] = "1 + load + 2 * (y - 0.6) ** 2"
    study.omitted.append("cost")
    run = yield
    paid = run.result.evaluations
    assert len(paid) > 0
    known = 1 + paid["load"] + 2 * (paid["y"] - 0.6) ** 2
    assert paid["cost"].tolist() == pytest.approx(known.tolist())


def chain(study):
    study.simulator = {"step": "model.py:step", "rounds": ROUNDS}
    run = yield
    assert any(run.notes["continued"])
    assert ROUNDS in {entry.cost for entry in run.journal.entries()}


def surrogates(study):
    study.simulator["step"], study.schedule = "model.py:society", "surrogates"
    study.plays()
    run = yield
    fit = run.journal.latest(SurrogatesRecord)
    assert not fit.is_poor
    assert fit.free_rounds > len(study.server.requests) == run.result.spent
    assert "surrogates" in {entry.algorithm for entry in run.journal.entries()}


def own_algorithm(study):
    study.keys["algorithms"] = {"climb": "model.py:Climb"}
    study.schedule = f"climb:1,{study.schedule}:4" if study.schedule else "bo:1,climb:5"
    run = yield
    tried = [entry.design for entry in run.journal.entries() if entry.algorithm == "climb"]
    assert len(tried) >= 6
    assert all(value == round(value, 3) for design in tried for value in design.values())
    told = [design for design, loss in run.notes["told"] if math.isfinite(loss)]
    assert all(design in told for design in tried[: -study.workers])
    assert any("climb" in str(each) for each in run.journal.latest(RaceRecord).schedules)


def tolerance(study):
    study.keys["tolerance"] = 0.5
    run = yield
    assert run.result.spent < 0.9 * study.keys["budget"]
    assert "within the tolerance" in " ".join(run.journal.latest(AnswerRecord).notes)


def forecast(study):
    study.rows = 20
    run = yield
    gains = run.journal.records(RaceRecord)[0].forecast
    assert len(gains) == 4
    assert all(each.low <= each.gain <= each.high for each in gains)
    assert 0 < gains[-1].gain < 1


def workers(study):
    study.workers = 2
    run = yield
    # A society only waits on its model, so its workers are threads.
    assert len({*run.notes["processes"]}) >= 2 or study.worker.overlapped


def gateway(study):
    study.simulator["llm"] = True
    study.plays()
    run = yield
    assert [request["model"] for request in study.server.requests] == ["ours"] * run.result.spent
