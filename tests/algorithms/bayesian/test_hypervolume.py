import pytest
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

from sparring.algorithms.bayesian.hypervolume import grid_cells, log_gain, open_cells


def added(losses, new):
    before, after = (
        DominatedPartitioning(-losses.new_ones(new.shape[1]), -points).compute_hypervolume()
        for points in (losses, torch.cat([losses, new]))
    )
    return (after - before).item()


def sure_gains(cells, runs, k, count):
    rng = torch.Generator().manual_seed(count)
    losses = torch.rand(runs, k, count, generator=rng, dtype=torch.float64)
    new = 0.4 * losses[:, :1]
    gains = log_gain(cells(losses, torch.ones_like(new)), new, torch.full_like(new, 1e-9))
    return gains.exp().flatten().tolist(), [*map(added, losses, new)]


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize(("cells", "runs", "k"), [(open_cells, 1, 9), (grid_cells, 4, 3)])
def test_a_sure_gain_is_the_added_hypervolume(cells, runs, k, count):
    found, true = sure_gains(cells, runs, k, count)
    assert found == pytest.approx(true, abs=1e-7)


def test_a_coarse_grid_never_overstates_a_gain():
    found, true = sure_gains(grid_cells, 4, 12, 4)
    assert all(0 < one <= other for one, other in zip(found, true, strict=True))


def test_with_one_objective_it_is_the_expected_improvement():
    losses = torch.tensor([[[3.0], [1.0]]], dtype=torch.float64)
    best = losses[:, 1:]
    gain = log_gain(grid_cells(losses, 9 * best), best, 2 * best)
    assert gain.exp().item() == pytest.approx(2 / (2 * torch.pi) ** 0.5)
