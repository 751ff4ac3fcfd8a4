"""All that `--device cuda` moves, on a pretend device that raises where CUDA would."""

import json

import numpy as np
import pytest
import torch

from sparring.algorithms.registry import ALGORITHMS
from sparring.errors import InputError
from sparring.journal.records import RaceRecord
from sparring.pipeline.problems import raced_problem
from sparring.pipeline.spending import rollouts
from sparring.pipeline.stages import racing
from sparring.replicas.noise import _pure_error
from sparring.schedules.race import Race
from sparring.schedules.revision import RevisionSettings
from sparring.schedules.schedule import Schedule
from sparring.study.reader import load_study
from sparring.study.space.cube import Space
from tests import pretend_cuda as pretence
from tests.command_line import BOX, Toy, write_bowl_history
from tests.drivers import driving
from tests.pipeline.test_surrogates import buy, shop
from tests.pretend_cuda import CUDA, DeviceError, pretend_cuda
from tests.scripted import ScriptedServer

MIXED = """x = { low = -5, high = 5 }
y = { low = -5, high = 5, integer = true }
kind = { choices = ["a", "b"] }"""
UNRULY = """if x > 4:
        raise ValueError("too hot")
    load = (x - 1) ** 2 + 0.1 * noise
    return {"cost": load + (y + 2) ** 2 + 300 * (seed % 5 == 0), "load": load}"""
PLAIN = '[internals]\nload = { depends_on = ["x"] }\n[simulator]\npython = "model.py:simulate"'
CHAIN = '[simulator]\nstep = "chain.py:step"\ncost = "chain.py:cost"\nrounds = 4'
STEP = """
import random

def step(state, design, seed):
    level = (state["level"] if state else 0) / 2 + design["x"] + random.Random(seed).gauss(0, 0.1)
    return {"level": level, "cost": cost(design, {"level": level})}

def cost(design, state):
    return (state["level"] - 1) ** 2 + (design["y"] + 2) ** 2
"""


@pytest.fixture(scope="module", autouse=True)
def _device():
    with pretend_cuda():
        yield


def opened(toy):
    return driving(load_study(toy.study), device=str(CUDA))


def there(*shape):
    return torch.ones(shape, device=CUDA)


@pytest.mark.parametrize(
    "fault",
    [
        lambda: there(3).exp()[1:] + torch.ones(2),
        lambda: torch.cat([there(3), torch.ones(2)]),
        lambda: torch.ones(3)[there(2).long()],
        lambda: torch.rand(2, device=CUDA, generator=torch.Generator()),
        lambda: torch.rand(2, generator=torch.Generator(CUDA)),
        lambda: there(3).sort().values.numpy(),
        lambda: torch.nn.Linear(3, 1)(there(3)),
        lambda: there(3).cumsum(0),
    ],
)
def test_the_pretend_device_refuses_what_cuda_does(fault):
    with pytest.raises(DeviceError):
        fault()


def test_the_pretend_device_allows_what_cuda_does():
    here = torch.ones(3)
    total = (there(3) * torch.tensor(2.0) + here.to(there(1)))[torch.tensor([0, 1])]
    assert (total.device, here.device.type) == (CUDA, "cpu")
    assert total.cpu().numpy().tolist() == [3, 3]
    assert torch.nn.Linear(3, 1).to(total)(there(3)).is_cuda


def test_a_card_that_torch_has_no_kernels_for_is_passed_over(tmp_path, monkeypatch):
    common_device = pretence._common_device

    def without_kernels(name, args, tensors):
        if (device := common_device(name, args, tensors)) == CUDA:
            raise RuntimeError("CUDA error: no kernel image is available\nMore advice.")
        return device

    monkeypatch.setattr(pretence, "_common_device", without_kernels)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    study, notes = load_study(Toy(tmp_path).study), []
    with driving(study, listen=notes.append) as driver:
        assert driver.space.device.type == "cpu"
    assert "no kernel image is available" in notes[0].text
    with pytest.raises(InputError, match=r"no kernel image.*--device cpu"), opened(Toy(tmp_path)):
        pass


def test_repeated_rows_and_a_finite_space_need_no_unrepeatable_sum(tmp_path):
    levels = torch.tensor([1.0, 3] * 20, device=CUDA)
    assert _pure_error(there(40, 1), levels) == pytest.approx(40 / 39)
    whole = BOX.replace(" }", ", integer = true }")
    assert Space(load_study(Toy(tmp_path, inputs=whole).study), CUDA).size == 121


@pytest.mark.slow
def test_a_run_on_real_inputs_goes_through_every_stage(tmp_path, monkeypatch):
    monkeypatch.setattr(
        racing, "RevisionSettings", lambda: RevisionSettings(outer_runs=1, epochs=0)
    )
    toy = Toy(tmp_path, budget=8, top='history = "history.csv"')
    write_bowl_history(tmp_path, 14)
    with opened(toy) as driver:
        answer = driver.run()
        assert driver.real_run().archive.x.is_cuda
        assert "bo-ei:8" in map(str, driver.journal.latest(RaceRecord).schedules)
    assert answer.design == pytest.approx({"x": 1, "y": -2}, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [BOX, MIXED], ids=["real", "mixed"])
def test_every_algorithm_for_whole_evaluations_runs_to_an_answer(tmp_path, inputs):
    toy = Toy(tmp_path, UNRULY, inputs, budget=36, top='constraints = ["x + y <= 6"]', tables=PLAIN)
    phases = "random:12,ga:3,pso:3,bo-ei:2,bo-ucb:2,bo-pi:2,bo-trust:2,bo-graph:10"
    with opened(toy) as driver:
        answer = driver.run(phases)
        ran = {entry.algorithm for entry in driver.journal.entries()}
        assert ran >= {phase.partition(":")[0] for phase in phases.split(",")}
        assert race_on_replicas(driver, "bo-graph:2,bo-trust:2").isfinite().all()
    assert np.isfinite(answer.interval).all()


APPROXIMATION = """
[[approximations]]
constants.a = { guess = 0, low = -3, high = 3 }
equations = ["cost = (x - a)**2 + (y + 2)**2"]
"""


@pytest.mark.slow
def test_an_approximation_is_leant_on_and_raced(tmp_path):
    write_bowl_history(tmp_path, 12)
    top = 'history = "history.csv"\nstart = [{ x = 0, y = 0 }]'
    with opened(Toy(tmp_path, budget=6, top=top, tables=Toy.tables + APPROXIMATION)) as driver:
        assert driver.run("bo-replica").approximations[0].weight > 0.5
        assert race_on_replicas(driver, "bo-replica").isfinite().all()


@pytest.mark.slow
def test_a_limit_and_a_front_are_found(tmp_path):
    body = 'return {"cost": x + noise / 9, "size": y - x}'
    toy = Toy(tmp_path, body, budget=14, top='constraints = ["size <= 3"]')
    two = '[[objectives]]\nname = "size"\n[[objectives]]'
    toy.study.write_text(toy.study.read_text().replace("[objective]", two))
    with opened(toy) as driver:
        assert driver.run("bo:6,ga:4,pso:4").feasible
        assert race_on_replicas(driver, "bo,ga,pso", budget=3).isfinite().all()


def test_a_system_without_noise_gets_its_exact_answer(tmp_path):
    with opened(Toy(tmp_path, "return x + y", budget=20)) as driver:
        answer = driver.run("random")
    assert answer.interval == pytest.approx([sum(answer.design.values())] * 2)


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """A study that every algorithm for one objective can serve, run to its answer."""
    design = json.dumps({"design": {"x": 1, "y": 1}})
    with ScriptedServer(lambda request: design) as server:
        tables = f'{CHAIN}\n[llm]\nmodel = "m"\nbase_url = "{server.url}"'
        toy = Toy(tmp_path_factory.mktemp("chain"), budget=160, tables=tables)
        (toy.folder / "chain.py").write_text(STEP)
        with opened(toy) as driver:
            driver.run("random:1,otl-guided:1,otl-lookahead:2")
            yield driver


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ALGORITHMS if name != "surrogates"])
def test_every_algorithm_races_on_the_replicas_of_a_chain(chain, name):
    assert race_on_replicas(chain, name, budget=24).isfinite().all()


@pytest.mark.slow
def test_surrogate_agents_learn_race_and_search(tmp_path, monkeypatch):
    monkeypatch.setattr(racing, "_entrants", lambda *_: ["surrogates"])
    monkeypatch.setattr(rollouts, "MOST", rollouts.FEWEST)
    with ScriptedServer(buy) as server:
        study = load_study(shop(tmp_path, server.url, budget=32))
        with driving(study, device=str(CUDA)) as driver:
            assert driver.run("surrogates").design["price"] == pytest.approx(0.5, abs=0.2)
            driver.replicas()
            assert str(driver.schedule().winner) == "surrogates:32"


def race_on_replicas(driver, text, budget=4):
    """Fit by EM, store and load the ensemble, and return each replica's final loss."""
    ensemble = driver.ensemble(driver.replicas())
    assert ensemble.weights.is_cuda
    problem, family = (
        raced_problem(driver.problem(), ensemble, driver.journal.entries()),
        racing.draw_family(ensemble, 2, seed=0),
    )
    race = Race(problem, driver.real_run().archive, ensemble, family, np.arange(2), seed=0)
    return race.trace(Schedule.parse(text, budget, problem)).final
