"""The ensemble's mean as a prior of the real search."""

import random
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from sparring.algorithms.modelling import fit_model
from sparring.pipeline.events import Evaluated
from sparring.pipeline.problems import raced_problem
from sparring.replicas.ensemble import Ensemble
from sparring.replicas.prior import EnsemblePrior
from sparring.study.goals import LOWEST_LOSS
from sparring.study.history import Row
from sparring.study.reader import load_study, parse_study
from sparring.study.space.cube import Space
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

pytestmark = pytest.mark.usefixtures("untracked")

NAMES = "abcde"
STUDY = {
    "budget": 10,
    "objective": {"name": "cost"},
    "inputs": {k: {"low": 0, "high": 1} for k in NAMES},
}


def valley(design, seed=0):
    """A quadratic whose inputs interact, which EM's mechanisms can fit from few rows."""
    a, b, c, d, e = map(design.get, NAMES)
    return (a - b + c - 0.3) ** 2 + (b + d - e - 0.6) ** 2 + (a - d) ** 2 + 0.1 * (c + e - 1) ** 2


def history(outcomes=lambda design: (valley(design), {})):
    rng = random.Random(0)
    designs = [{name: rng.random() for name in NAMES} for _ in range(32)]
    return [Row(design, *outcomes(design)) for design in designs]


def opened(folder=None, **settings):
    return open_driver(Job(parse_study(STUDY), folder, simulator=valley, **settings))


@pytest.fixture(scope="module")
def fitted():
    with opened() as driver:
        driver = replace(driver, history=history())
        driver.replicas()
        yield driver


def proposals(driver):
    """The first design with the replicas, and without."""
    runs = driver.real_run(), driver.real_run()
    runs[1].problem = replace(runs[1].problem, ensemble=None)
    for run in runs:
        run.replay()
        driver.plan_budget(run, "bo")
    return [run.propose(1)[0].design for run in runs]


def test_replicas_that_predict_well_improve_the_model_and_change_the_proposal(fitted):
    run = fitted.real_run()
    x = run.problem.space.sample((1, 100), run.problem.space.generator(1))
    truth = x.new_tensor([valley(each) for each in run.problem.space.designs_at(x[0])])
    guided, plain = (
        (fit_model(problem, run.archive).at(x).losses.flatten() - truth).abs().mean()
        for problem in (run.problem, replace(run.problem, ensemble=None))
    )
    assert guided < 0.5 * plain
    first, second = proposals(fitted)
    assert first != second


def test_replicas_of_rows_that_have_changed_since_change_nothing(fitted):
    edited = history(lambda design: (abs(design["a"] - 0.5) + design["c"], {}))
    first, second = proposals(replace(fitted, history=edited))
    assert first == second


def test_rows_get_their_held_out_predictions_in_any_order_and_new_ones_the_mean(fitted):
    run = fitted.real_run()
    ensemble, space = run.problem.ensemble, run.problem.space
    x = torch.cat([run.archive.x[:, 5:].flip(1), space.middle(1)[:, None]], dim=1)
    prior = EnsemblePrior.of(ensemble, LOWEST_LOSS.all[0], space.features(x))
    held_out = dict(zip(*(each.tolist() for each in reversed(ensemble.held_out)), strict=True))
    expected = [held_out[y] for y in run.archive.y[0, 5:].flip(0).tolist()]
    assert (prior(prior.x)[0, 0] + prior.optimism[0])[:-1].tolist() == pytest.approx(expected)
    assert prior.optimism[0, -1] == 0


def test_no_race_is_given_the_mean_of_its_own_replicas(fitted):
    problem = fitted.real_run().problem
    assert problem.ensemble
    assert raced_problem(problem, problem.ensemble, []).ensemble is None


def test_a_limited_outcome_has_the_prior_too():
    study = parse_study(STUDY | {"internals": {"wait": {}}, "constraints": ["wait <= 1"]})
    with open_driver(Job(study, simulator=valley)) as driver:
        rows = history(lambda design: (design["a"], {"wait": valley(design)}))
        (driver := replace(driver, history=rows)).replicas()
        run = driver.real_run()
    assert fit_model(run.problem, run.archive).limits[0].informed


def test_the_ensemble_of_a_release_gives_its_held_out_predictions():
    folder = Path(__file__).parents[1] / "fixtures" / "format-1-raced"
    space = Space(load_study(folder / "study.toml"), dtype=torch.float32)
    ensemble = Ensemble.load(*(folder / "run" / "replicas").iterdir(), space)
    x = ensemble.model.loss.roughness.features[None].double() / 12**0.5 + 0.5
    prior = EnsemblePrior.of(ensemble, LOWEST_LOSS.all[0], x)
    assert torch.allclose(prior(x)[0, 0] + prior.optimism[0], ensemble.held_out[0], rtol=1e-5)


@pytest.mark.slow
def test_a_guided_run_resumes_to_the_same_designs_and_goes_on_without_its_files(tmp_path):
    def run(folder, stop=None):
        with opened(folder, listen=lambda e: isinstance(e, Evaluated) and e.spent == stop) as own:
            own = replace(own, history=history())
            if not own.journal.entries():
                own.replicas()
            own.run("bo")
            return [entry.design for entry in own.journal.entries()]

    assert len(run(tmp_path / "stopped", stop=3)) == 3
    shutil.copytree(
        tmp_path / "stopped", tmp_path / "bare", ignore=shutil.ignore_patterns("replicas")
    )
    assert run(tmp_path / "stopped") == run(tmp_path / "whole") != run(tmp_path / "bare")
