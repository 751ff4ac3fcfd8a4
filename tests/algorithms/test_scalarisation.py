"""The one loss that stands for limits and several objectives, and the algorithms that use it."""

import json
import math
from dataclasses import replace

import pytest
import torch

from sparring import Interrupted, optimize
from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.registry import algorithm
from sparring.algorithms.scalarisation import SingleLoss
from sparring.pipeline.problems import real_problem
from sparring.schedules.loop import Loop
from tests.algorithms.custom.test_custom import Count, Drift
from tests.replicas.systems import box, uniform
from tests.scripted import ScriptedServer, prompt_of

LIMITED = {"internals": {"wait": {}}, "constraints": ["wait <= 0.5"]}
TRADED = {"objectives": [{"name": "cost"}, {"name": "wait"}]}


class Climb(Drift):
    def ask(self):
        self.step = 0.1
        return super().ask()


def outcomes(x):
    """The front is at x1 = 0.3, and meets the limit from x0 = 0.5. Costs are in thousands."""
    waste = 4 * (x[..., 1].double() - 0.3) ** 2
    return torch.stack([1000 * (x[..., 0] + waste), 1 - x[..., 0] + waste], dim=-1)


def losses_of(rows, **keys):
    rows = torch.tensor([rows], dtype=torch.float64)
    archive = Archive(uniform(1, rows.shape[1], 2), rows)
    return SingleLoss(real_problem(*box(2, **keys)).goals, archive).scored().y[0].tolist()


def test_a_result_within_the_limits_keeps_its_loss_and_beats_all_that_are_not():
    rows = [[9, 0.5], [3, 0.1], [-50, 0.501], [-99, 700], [1, math.nan]]
    worst, best, near, far, unknown = losses_of(rows, **LIMITED)
    assert (best, worst) == (3, 9)
    assert worst < near < far
    assert math.isnan(unknown)


def test_objectives_count_alike_whatever_their_units_and_a_dominated_result_loses():
    cheap, middle, quick, dominated = losses_of(
        [[0, 1], [400, 0.4], [1000, 0], [400, 0.5]], **TRADED
    )
    assert cheap == pytest.approx(quick)
    assert middle < dominated < cheap


@pytest.mark.parametrize("keys", [LIMITED, TRADED], ids=["limited", "traded"])
@pytest.mark.parametrize("name", ["pso", "climb"])
def test_an_algorithm_that_knows_one_loss_closes_in_on_the_front(name, keys):
    problem = replace(real_problem(*box(2, algorithms={"climb": Climb}, **keys)), thorough=False)
    x = uniform(6, 5, 2).float()
    loop = Loop(problem, Archive(x, outcomes(x), history=5), seed=0)
    loop.begin(algorithm(name))
    while queries := loop.ask(80):
        y = outcomes(queries[0].design)
        loop.tell([QueryResult.of(queries[0], y[:, :1], y[:, 1:], y[:, :0])])
    latest = loop.archive.x[:, -50:]
    assert (latest[..., 1] - 0.3).abs().median() < 0.1  # At random, it is 0.25.
    if keys is LIMITED:  # With no heed of the limit, it would be 0.5.
        assert (latest[..., 0] - 0.5).abs().median() < 0.1
    else:  # With one aim throughout, it would be under 0.1.
        assert latest[..., 0].std(1).median() > 0.15


def line(design, seed):
    return {"cost": design["x"], "wait": 1 - design["x"] / 20}


def test_an_algorithm_that_is_told_its_losses_anew_keeps_its_place():
    done = optimize(
        line, {"x": (0, 20)}, budget=14, schedule="count", algorithms={"count": Count}, **TRADED
    )
    assert done.evaluations["x"][:9].tolist() == pytest.approx([*range(1, 10)])


def test_it_resumes_exactly(tmp_path, untracked):
    def run(simulate, **keys):
        own = {"schedule": "own", "algorithms": {"own": Drift}}
        return optimize(simulate, {"x": (0, 20)}, budget=18, **own, **TRADED, **keys).evaluations

    def fragile(design, seed, calls=iter(range(99))):  # noqa: B008
        if next(calls) == 9:
            raise Interrupted("down")
        return line(design, seed)

    with pytest.raises(Interrupted):
        run(fragile, out=tmp_path)
    assert run(fragile, out=tmp_path).equals(run(line))


@pytest.mark.parametrize("name", ["llm-solver", "llm-designer"])
def test_a_language_model_is_told_every_goal_and_its_values(name):
    with ScriptedServer(lambda request: json.dumps({"design": {"x": 15}})) as server:
        keys = TRADED | {"constraints": ["wait <= 0.5"], "schedule": name}
        llm = {"model": "m", "base_url": server.url}
        optimize(line, {"x": (0, 20)}, budget=6, llm=llm, **keys)
    for part in ("Also minimize wait.", "Constraint: wait <= 0.5", "-> 15, wait = 0.25"):
        assert part in prompt_of(server.requests[-1])
