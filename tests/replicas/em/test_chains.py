from dataclasses import replace

import pytest
import torch

from sparring.replicas.em.chains import MOST_NUMBERS, round_wirings, tabulate_rounds
from sparring.replicas.ensemble import Ensemble
from sparring.replicas.fitting import fit_ensemble
from sparring.study.skeleton import Skeleton
from tests.replicas.systems import box, mean_truth, normal, replicas, rng, trajectory, uniform

STUDY, SPACE = box(1, internals={"s": {}})
GRID = torch.linspace(0, 1, 101)[:, None]


def fit_chain(data):
    return fit_ensemble(STUDY, SPACE, [Skeleton.declared(STUDY)], data, 0)


def with_numbers(data, values):
    """Add `values[n + 1, ·]` to the states along the trajectory."""
    before = torch.column_stack([data.before, values[:-1]])
    before[0] = torch.nan
    names = (*data.names, *(f"extra{i}" for i in range(values.shape[1])))
    after = torch.column_stack([data.after, values[1:]])
    return replace(data, before=before, after=after, names=names)


def at(theta, runs):
    return torch.full((runs, 1), theta)


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.8])
def test_thirty_rounds_give_the_memory_and_the_steady_state_optimum(memory):
    ensemble = fit_chain(trajectory(memory))
    assert ensemble.has_state
    assert float(GRID[mean_truth(ensemble, GRID).argmin()]) == pytest.approx(0.5, abs=0.11)

    replica = replicas(ensemble, 8)
    state, _, _ = replica.advance(None, at(0.5, 8), 50, rng())
    low, high = (replica.advance(state, at(theta, 8), 1, rng(1))[2] for theta in (0.4, 0.6))
    assert ((high - low) / 0.2).flatten().tolist() == pytest.approx([1 - memory] * 8, abs=0.05)


def test_the_truth_is_the_long_run_mean_with_the_cost_of_noise():
    ensemble = fit_chain(trajectory(0.5, rounds=300, noise=0.2))
    replica = replicas(ensemble, 16)
    _, losses, _ = replica.advance(None, at(0.5, 16), 2000, rng())
    exact = 0.5 + 0.2**2 / (1 - 0.5**2)
    assert float(losses.mean()) == pytest.approx(exact, abs=0.05)
    assert float(replica.truth(at(0.5, 16)[:, None]).mean()) == pytest.approx(
        float(losses.mean()), abs=0.02
    )
    assert ensemble.noise == pytest.approx(0.2, rel=0.3)


def test_an_explosive_chain_stays_bounded():
    data = trajectory(1.05, noise=0.3)
    replica = replicas(fit_chain(data), 2)
    state, losses, _ = replica.advance(None, torch.tensor([[0.0], [1.0]]), 3000, rng())
    assert losses.isfinite().all()
    assert replica.advance(state, at(0.0, 2), 1, rng())[2].abs().max() < 4 * data.after.abs().max()


def test_counters_constants_and_copies_are_not_modelled():
    data = trajectory(0.5)
    s = torch.cat([data.before[1], data.after[:, 0]])
    extras = torch.column_stack([torch.arange(31), torch.ones(31), uniform(31).cumsum(0), 2 * s])
    assert list(tabulate_rounds(STUDY, SPACE, with_numbers(data, extras), rng()).columns) == ["s"]


def test_hundreds_of_numbers_are_capped_and_do_not_hide_the_optimum():
    ensemble = fit_chain(with_numbers(trajectory(0.5), normal(31, 300, seed=8)))
    state, _, _ = replicas(ensemble, 1).advance(None, at(0.5, 1), 1, rng())
    assert state.shape == (1, MOST_NUMBERS)
    assert float(GRID[mean_truth(ensemble, GRID).argmin()]) == pytest.approx(0.5, abs=0.1)


def test_a_chain_without_numbers_draws_each_round_afresh():
    data = trajectory(0.0)
    ensemble = fit_chain(replace(data, before=data.x[:, :0], after=data.x[:, :0], names=()))
    state, losses, _ = replicas(ensemble, 2).advance(None, at(0.5, 2), 10, rng())
    assert state.shape == (2, 0)
    assert len(losses.unique()) == 20
    assert float(GRID[mean_truth(ensemble, GRID).argmin()]) == pytest.approx(0.5, abs=0.1)


def test_a_skeleton_that_names_a_number_wires_it():
    study, space = box(2, internals={"s": {"depends_on": ["x1"]}})
    data = trajectory(0.5)
    table = tabulate_rounds(study, space, replace(data, x=data.x.repeat(1, 2)), rng())
    skeleton = Skeleton.declared(study).completed()
    wirings = round_wirings([skeleton], space, table, skeleton)
    assert (1, 2) in [wiring[0].parents for wiring in wirings]  # x1, and its own past


def test_a_saved_chain_comes_back_the_same(tmp_path):
    ensemble = fit_chain(trajectory(0.5))
    ensemble.save(tmp_path)
    assert torch.equal(mean_truth(Ensemble.load(tmp_path, SPACE), GRID), mean_truth(ensemble, GRID))


def test_drift_is_how_far_the_steady_state_lies_from_the_states_seen():
    data = trajectory(0.8, rounds=300, noise=0.02)
    states = data.after[:, 0]
    farthest = (data.x[:, 0] - states.mean()).abs().max() / states.std()  # s settles at θ
    assert fit_chain(data).drift == pytest.approx(float(farthest), rel=0.15)
