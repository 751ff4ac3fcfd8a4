import json
import math
from dataclasses import replace

import pytest
import torch
from scipy import stats

from sparring.errors import InputError
from sparring.replicas.ensemble import Ensemble
from sparring.replicas.roughness import Roughness
from tests.replicas.systems import bowl, box, fit, fit_declared, normal, replicas, rng, uniform

X = uniform(60, 2)
STUDY, SPACE = box(2, internals={"hidden": {}, "stock": {"depends_on": ["x0"]}})


@pytest.fixture(scope="module")
def ensemble():
    internals = torch.column_stack([X[:, 0] * math.nan, 100 * X[:, 0] + normal(60, seed=3)])
    return fit(STUDY, SPACE, X, bowl(X) + 0.3 * normal(60), internals)


def draws(ensemble, design, count=4000):
    """Noisy losses and internals of one replica at one design, and its truth."""
    one = ensemble.mix(ensemble.weights[None], [0])
    replica = replace(one, weights=one.weights.expand(count, -1))
    designs = torch.tensor(design).expand(count, -1)
    _, losses, internals = replica.advance(None, designs, 1, rng())
    return losses[:, 0], internals, replica.truth(designs[:, None])[0, 0]


def test_draws_scatter_about_the_truth_with_the_systems_noise(ensemble):
    losses, internals, truth = draws(ensemble, [0.5, 0.5])
    assert float(losses.mean()) == pytest.approx(float(truth), abs=0.02)
    assert float(losses.std()) == pytest.approx(0.3, rel=0.3)
    assert ensemble.noise == pytest.approx(0.3, rel=0.3)
    assert internals[:, 0].isnan().all()
    assert float(internals[:, 1].mean()) == pytest.approx(50, abs=1)
    assert float(internals[:, 1].std()) == pytest.approx(1, rel=0.3)


def test_a_plain_replica_has_no_state_and_repeats_one_draw(ensemble):
    replica = replicas(ensemble, 3)
    state, losses, _ = replica.advance(None, X[:3], 5, rng(1))
    assert not ensemble.has_state
    assert state.shape == (3, 0)
    assert torch.equal(losses, replica.advance(state, X[:3], 1, rng(1))[1].expand(3, 5))


def test_a_replica_does_not_depend_on_its_neighbours(ensemble):
    weights = uniform(3, len(ensemble.weights)).softmax(1)
    designs = uniform(3, 2000, 2, seed=4)
    together = ensemble.mix(weights, [7, 8, 9]).truth(designs)
    alone = ensemble.mix(weights[1:2], [8]).truth(designs[1:2])
    assert torch.allclose(together[1], alone[0], atol=1e-3)


def test_noise_keeps_its_tails_and_grows_with_the_level():
    x = uniform(300, 1)
    heavy = normal(300) / normal(300, 3, seed=2).square().mean(1).sqrt()
    ensemble = fit_declared(*box(1), x, 20 * x[:, 0] + 0.1 * (2 * x[:, 0]).exp() * heavy)
    (low, _, _), (high, _, _) = draws(ensemble, [0.1]), draws(ensemble, [0.9])
    assert float(high.std() / low.std()) == pytest.approx(math.exp(1.6), rel=0.4)
    assert stats.kurtosis(low) > 2


def test_repeated_designs_tell_roughness_from_noise():
    x = uniform(20, 2).repeat(2, 1)
    ensemble = fit_declared(*box(2), x, (200 * x.sum(1)).sin() + 0.01 * normal(40))
    assert ensemble.noise == pytest.approx(0.01, rel=0.4)
    fresh = uniform(100, 2, seed=5).expand(32, -1, -1)
    assert replicas(ensemble, 32).truth(fresh).std(0).mean() > 0.3


def rough(points, residuals, noise, at, count=1000):
    """`count × len(at)` draws of fields of size 1 in one feature, whose bounds are ±√3."""
    column = torch.tensor(points)[:, None]
    roughness = Roughness(1.0, column, torch.tensor(residuals), torch.full((len(points),), noise))
    return roughness.fields(range(count))(torch.tensor(at)[:, None].expand(count, -1, -1))


def test_fields_agree_at_the_data_and_differ_away_from_them():
    fields = rough([-1.0, -0.5], [0.7, -0.7], 0.0, at=[-1.0, -0.5, 1.0])
    assert fields.mean(0)[:2].tolist() == pytest.approx([0.7, -0.7], abs=0.1)
    assert fields.std(0)[:2].max() < 0.25
    assert fields.std(0)[2] > 1


def test_noisy_residuals_are_believed_as_their_mean_deserves():
    fields = rough([0.0] * 16, [3.0, -1.0] * 8, 2.0, at=[0.0])
    assert float(fields.mean()) == pytest.approx(1, abs=0.06)
    assert float(fields.std()) == pytest.approx(2 / math.sqrt(16), rel=0.1)


def test_a_bound_that_no_row_is_near_is_more_likely_bad_than_good():
    fields = rough([-0.3, 0.3], [0.0, 0.0], 0.0, at=[-math.sqrt(3), math.sqrt(3)])
    assert (fields > 0).float().mean() > 0.75


def test_roughness_is_that_of_a_random_walk_not_of_a_smooth_function():
    here, near, farther = rough([-1.0], [0.0], 0.0, at=[0.0, 0.1, 0.2], count=2000).T
    short, long = ((step - step.mean()).square() for step in (near - here, farther - here))
    # Over twice the distance a random walk's variance doubles, and a smooth function's quadruples.
    excess = long - 2 * short
    error = excess.std() / math.sqrt(len(excess))
    assert excess.mean() < 3 * error < short.mean() / 2


def test_many_rows_do_not_smooth_away_what_no_fit_can_follow():
    x = uniform(250, 3).repeat(2, 1)
    ensemble = fit_declared(*box(3), x, (200 * x.sum(1)).sin())
    fresh = uniform(100, 3, seed=5).expand(8, -1, -1)
    assert replicas(ensemble, 8).truth(fresh).std(0).mean() == pytest.approx(0.5**0.5, rel=0.5)


def test_a_saved_ensemble_comes_back_the_same(ensemble, tmp_path):
    fit_declared(*box(2), X, bowl(X)).save(tmp_path)
    ensemble.save(tmp_path)
    loaded = Ensemble.load(tmp_path, SPACE)
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".safetensors"]
    assert (loaded.r2, loaded.noise) == (ensemble.r2, ensemble.noise)
    assert loaded.skeletons == ensemble.skeletons
    before, after = (replicas(e, 4).advance(None, X[:4], 1, rng()) for e in (ensemble, loaded))
    torch.testing.assert_close(before, after, rtol=0, atol=0, equal_nan=True)


def test_files_that_do_not_fit_are_refused(ensemble, tmp_path):
    ensemble.save(tmp_path)
    with pytest.raises(InputError, match="other inputs"):
        Ensemble.load(tmp_path, box(3)[1])
    next(tmp_path.glob("*.safetensors")).write_bytes(b"")
    with pytest.raises(InputError, match="damaged"):
        Ensemble.load(tmp_path, SPACE)
    (tmp_path / "ensemble.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="format 99"):
        Ensemble.load(tmp_path, SPACE)
