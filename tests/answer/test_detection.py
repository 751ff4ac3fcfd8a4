"""The warning that no input had an effect: how often it is given, and that the user sees it."""

from dataclasses import replace
from random import Random

import pytest
import torch

import sparring
from sparring.algorithms.archive import Query
from sparring.algorithms.registry import ALGORITHMS
from sparring.answer.detection import unaffected
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver
from tests.algorithms.driving import UNIT, bowl, cube, drive, empty, tell
from tests.journals import toy_study

RUNS = 20
WARNING = "No input had a detectable effect"
SYSTEMS = {
    "normal noise": (lambda x, noise: noise, True),
    "skewed noise": (lambda x, noise: (1.5 * noise).exp(), True),
    "a coin": (lambda x, noise: (noise > 0).to(x), True),
    "a constant": (lambda x, noise: 0 * noise + 7, True),
    "a bowl": (lambda x, noise: bowl(x) + 0.03 * noise, False),
    "one input": (lambda x, noise: x[:, 0] + 0.1 * noise, False),
    "no noise, and no pattern": (lambda x, noise: (1e4 * x.sum(1)).sin(), False),
}


@pytest.fixture(scope="module")
def searched():
    """Adaptive searches of all the systems in one batch, which end by repeating their best."""
    rng, problem = torch.Generator().manual_seed(0), cube(2)

    def loss(x):
        parts = zip(SYSTEMS.values(), x.split(RUNS), strict=True)
        return torch.cat([f(own, torch.randn(RUNS, generator=rng)) for (f, _), own in parts])

    search = ALGORITHMS["bo"](problem, archive := empty(problem, RUNS * len(SYSTEMS)))
    drive(search, loss, 27)
    for best in [archive.x[range(archive.runs), archive.y.argmin(1)]] * 3:
        tell(search, [Query(best)], loss)
    return archive


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_it_tells_noise_from_an_effect_after_an_adaptive_search(searched, system):
    first, problem = RUNS * [*SYSTEMS].index(system), cube(2, thorough=True)
    runs = (
        replace(searched, x=searched.x[[at]].double(), outcomes=searched.outcomes[[at]].double())
        for at in range(first, first + RUNS)
    )
    right = sum(bool(unaffected(problem, run)) == SYSTEMS[system][1] for run in runs)
    assert right >= 0.9 * RUNS


def test_the_terminal_and_the_report_carry_the_warning(tmp_path, cli, untracked):
    (tmp_path / "model.py").write_text(
        "import random\ndef simulate(design, seed):\n    return random.Random(seed).random()\n"
    )
    (study := tmp_path / "study.toml").write_text(
        "budget = 16\n[inputs]\nx = { low = 0, high = 1 }\n"
        '[simulator]\npython = "model.py:simulate"\n'
    )
    cli("run", study, "--schedule", "ga")
    assert WARNING in cli.said
    assert WARNING in sparring.run(study).report(tmp_path / "page.html").read_text()


@pytest.mark.parametrize("schedule", ["otl-lookahead", "random"])
@pytest.mark.parametrize("is_heeded", [False, True])
def test_a_chain_is_warned_of_only_if_it_ignores_its_design(schedule, is_heeded):
    def step(state, design, seed):
        level, aim = state["cost"] if state else 2.0, (design["x"] - 0.2) ** 2 * is_heeded
        return {"cost": 0.6 * level + 0.4 * aim + Random(seed).gauss(0, 0.01)}

    study = toy_study(budget=120, inputs={"x": UNIT}, simulator={"step": "a.py:step", "rounds": 10})
    with open_driver(Job(study, simulator=step)) as driver:
        warnings = driver.run(schedule).warnings
    assert any(WARNING in each for each in warnings) != is_heeded
