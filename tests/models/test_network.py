from dataclasses import replace

import pytest
import torch
from gpytorch.kernels import MaternKernel

from sparring.models.gp.fit import FitSettings
from sparring.models.gp.kernel import Kernel
from sparring.models.gp.posterior import Posterior
from sparring.models.gp.scaling import Scaling
from sparring.models.gp.warping import Warp
from sparring.models.graph.additive import AdditiveKernel
from sparring.models.graph.network import FunctionNetwork, Layer, Structure
from sparring.models.graph.node import NodeGP, SlopedKernel
from sparring.models.graph.process import GraphProcess
from sparring.models.observations import Column, joined

GROUPS = [[0], [1, 2], [2, 3, 0]]
TUNING = FitSettings(tuning_rows=64, steps=20)
TWO_PARTS = Structure(groups=((2, 3),), layers=(Layer((2, 3), ((0,), (1,))),))


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def some_kernel(x):
    kernel = AdditiveKernel.over(GROUPS, x)
    return replace(kernel, logs=kernel.logs + uniform(*kernel.logs.shape) - 0.5)


def rows_of(x, combine=lambda a, b: 3 * a - 2 * b):
    parts = torch.stack([(6 * x[..., 0]).sin(), (x[..., 1] - 0.4).square()], dim=-1)
    y = combine(*parts.unbind(-1))
    return Column(x, y, joined(y, parts))


def test_the_additive_kernel_is_a_sum_of_gpytorchs():
    x = uniform(1, 7, 4)
    kernel, expected = some_kernel(x), 0
    for group, logs in zip(GROUPS, kernel.logs[0, :-1].view(3, 4), strict=True):
        part = MaternKernel(nu=2.5, ard_num_dims=len(group), active_dims=group).double()
        part.lengthscale = logs[: len(group)].exp()
        expected += logs[-1].exp() * part(x[0]).to_dense().detach()
    assert torch.allclose(kernel(x, x)[0], expected, atol=1e-6)


def test_the_additive_evidence_has_the_gradient_of_finite_differences():
    x, y = uniform(2, 12, 4), uniform(2, 12, seed=1)
    kernel = some_kernel(x)

    def evidence(shift):
        return Posterior.of(replace(kernel, logs=kernel.logs + shift), x, y).log_evidence()

    shifts = 1e-5 * torch.eye(kernel.logs.shape[1], dtype=torch.float64)
    numeric = torch.stack([(evidence(shift) - evidence(-shift)) / 2e-5 for shift in shifts], dim=1)
    assert torch.allclose(Posterior.of(kernel, x, y).evidence_gradient(), numeric, atol=1e-4)


def test_a_node_finds_the_scale_on_which_it_is_a_plane():
    x = uniform(1, 40, 2).expand(2, -1, -1)
    plane = x[0].sum(-1) + 0.2 * uniform(40, seed=1)
    node = NodeGP.fit(Kernel.typical(x), x, torch.stack([plane, (4 * plane).exp()]), TUNING)
    straightened = [torch.corrcoef(torch.stack([plane, own]))[0, 1] for own in node.posterior.y]
    assert min(straightened) > 0.97


def test_a_held_out_prediction_is_that_of_a_fit_without_the_row():
    x, y, elsewhere = uniform(1, 9, 2), uniform(1, 9, seed=1), uniform(1, 9, 2, seed=2)
    node = NodeGP.fit(Kernel.typical(x), x, y, TUNING)
    whole = node.posterior
    for row, predicted in enumerate(node.held_out(elsewhere)[0]):
        rest = torch.arange(9) != row
        covariance = whole.kernel(x, x)[0] + whole.kernel.noise * torch.eye(9)
        alpha = torch.linalg.solve(covariance[rest][:, rest], (whole.y - whole.constant)[0, rest])
        expected = whole.constant + whole.kernel(elsewhere, x)[0, row, rest] @ alpha
        assert predicted == pytest.approx(expected.item(), abs=1e-6)


def test_a_weighted_sum_of_internals_is_found_exactly():
    slopes = FunctionNetwork.fit(TWO_PARTS, rows_of(uniform(1, 20, 2)), TUNING).total.slopes
    assert [slope.item() for slope in slopes.values()] == pytest.approx([3, -2], abs=1e-3)


@pytest.mark.parametrize("missing", [slice(0), slice(0, None, 3), slice(20, None)])
def test_a_product_is_predicted_though_some_rows_report_nothing(missing):
    rows, fresh = (rows_of(uniform(1, 36, 2, seed=seed), torch.mul) for seed in (0, 1))
    rows.outcomes[:, missing, 1:] = torch.nan
    predicted = FunctionNetwork.fit(TWO_PARTS, rows, TUNING).mean(fresh.x)
    assert (predicted - fresh.y).abs().median() < 0.05 * fresh.y.std()


def test_the_covariance_of_a_weighted_sum_is_that_of_its_parts():
    """The parts are fitted unwarped, so that the delta method is exact."""
    rows, x = rows_of(uniform(1, 7, 2)), uniform(1, 5, 2, seed=1)
    known = replace(TWO_PARTS, groups=(), known=lambda parts: 3 * parts[2] - 2 * parts[3])
    network = FunctionNetwork.fit(known, rows, TUNING)
    [node] = network.nodes
    straight = Warp.bent(rows.outcomes[0, :, 1:].T, x.new_full((2, 1), 1e-9))
    network = replace(network, nodes=(replace(node, warp=straight),))
    process = GraphProcess.of(network, Scaling(x.new_zeros(1, 1), x.new_ones(1, 1)), rows.x)

    causes = x.permute(2, 1, 0)
    parts = (
        node.posterior.against(causes)(causes)[2] / straight.slope(straight.lowest)[..., None] ** 2
    )
    expected = 9 * parts[0] + 4 * parts[1]
    assert torch.allclose(process.joint(x[0]).covariance_matrix, expected, atol=1e-6)
    assert torch.allclose(process.predict(x)[1][0], expected.diag(), atol=1e-6)
    believer = process.believing(x[:, :1], torch.tensor([[True]]))
    assert believer.predict(x)[1][0, 0] < expected[0, 0]
    assert torch.allclose(believer.mean(x), process.mean(x), atol=1e-6)


def test_an_error_in_an_early_node_reaches_the_goal_through_the_later_ones():
    x = uniform(1, 30, 1)
    first = x[..., 0] + 0.3 * uniform(1, 30, seed=1)
    rows = Column(x, -10 * first, torch.stack([-10 * first, first, 5 * first], dim=2))
    line = Structure(((2,),), (Layer((1,), ((0,),)), Layer((2,), ((1,),))))
    early = FunctionNetwork.fit(line, rows, TUNING).linearised(x)[1][0]
    per_unit = early.slope / early.node.slope(early.node.posterior.mean(early.causes))
    assert per_unit.median().item() == pytest.approx(-10, rel=0.05)


def test_a_node_follows_an_internal_beyond_the_values_that_were_seen():
    x = uniform(1, 30, 2)
    kernel = SlopedKernel.along(torch.tensor([[False, True]]), x)
    node = NodeGP.fit(kernel, x, (9 * x[..., 0]).sin() + 3 * x[..., 1], TUNING)
    level, _ = node.posterior.predict(x.new_tensor([[[0.35, 6.0]]]))
    assert node.values(level).item() > 9  # It is 18, and no row was above 4.
