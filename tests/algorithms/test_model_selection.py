"""The causal graph within the one model."""

from dataclasses import replace

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.bayesian.optimiser import BayesianOptimiser
from sparring.algorithms.modelling import columns_of, fit_model, tried
from sparring.algorithms.structures import structures_of
from sparring.models.graph.network import Layer, Structure
from sparring.models.graph.process import GraphProcess
from sparring.models.observations import joined
from sparring.pipeline.problems import real_problem
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space
from tests.algorithms.driving import UNIT, ask

PAIRS = {"p": ["a", "b"], "q": ["c", "d"], "r": ["e", "f"]}
CROSSED = {"p": ["c", "e"], "q": ["a", "f"], "r": ["b", "d"]}


def graph_problem(causes, thorough=True, **keys):
    internals = {name: {"depends_on": own} for name, own in causes.items()}
    study = {"budget": 100, "objective": {"name": "loss"}, "inputs": dict.fromkeys("abcdef", UNIT)}
    study = parse_study(study | {"internals": internals} | keys)
    space = Space(study, dtype=torch.float64 if thorough else torch.float32)
    return replace(real_problem(study, space), thorough=thorough)


def valleys(x):
    """Three curved valleys, each of which reaches 0."""
    first, second = x[..., ::2], x[..., 1::2]
    return (3 * (second - first.square())).sin().square() + (first - 0.6).square()


def start(problem, runs, n, reported=True):
    x = problem.space.sample((runs, n), problem.space.generator(n))
    return Archive(x, joined(valleys(x).sum(-1), valleys(x) * (1 if reported else torch.nan)))


def answer(algorithm, query):
    parts = valleys(query.design)
    result = QueryResult.of(query, parts.sum(-1, keepdim=True), parts, parts[:, :0])
    algorithm.archive.add(result)
    algorithm.tell([result])


def structures(problem, archive):
    """The one that is chosen for each goal, or None for the direct model."""
    processes = fit_model(problem, archive).processes
    return [
        each.network.structure if isinstance(each, GraphProcess) else None for each in processes
    ]


def miss(problem, archive, goal, truth):
    """The root mean squared error of a goal's model, at new designs."""
    x = problem.space.sample((1, 200), problem.space.generator(1))
    believed = fit_model(problem, archive).at(x)
    means = torch.cat([believed.losses, believed.excess], dim=2)[..., goal]
    return (means - truth(x)).square().mean().sqrt()


def test_a_hidden_internal_gives_way_to_its_causes():
    problem = graph_problem({"p": ["a", "b"], "q": ["p", "c"], "r": ["q", "d"], "s": ["e", "f"]})
    outcomes = torch.zeros(1, 10, 5)
    outcomes[..., [2, 4]] = torch.nan
    [rows] = columns_of(problem, Archive(torch.zeros(1, 10, 6), outcomes))
    assert structures_of(problem, problem.goals.all[0], rows) == [
        Structure(((4, 5), (8,)), (Layer((6,), ((0, 1),)), Layer((8,), ((2, 3, 6),)))),
        Structure(((0, 1, 2, 3), (4, 5))),
    ]


def test_a_plain_study_fits_no_network():
    problem = graph_problem({})
    [rows] = columns_of(problem, Archive(torch.zeros(1, 10, 6), torch.zeros(1, 10, 1)))
    assert not structures_of(problem, problem.goals.all[0], rows)


@pytest.mark.parametrize(("reported", "groups"), [(True, 1), (False, 3)])
def test_the_true_skeleton_wins_the_selection(reported, groups):
    problem = graph_problem(PAIRS)
    [structure] = structures(problem, start(problem, 1, 80, reported))
    assert (bool(structure.layers), len(structure.groups)) == (reported, groups)


def test_a_wrong_skeleton_loses_the_selection():
    problem = graph_problem(CROSSED)
    assert structures(problem, start(problem, 1, 80)) == [None]


def test_no_structure_is_found_in_a_ridge():
    problem = graph_problem(PAIRS)
    archive = start(problem, 1, 80, reported=False)
    assert structures(problem, archive.with_losses((1.5 * archive.x.sum(-1)).sin())) == [None]


@pytest.mark.slow
@pytest.mark.parametrize("limits", [[], ["p + q <= 1"]])
def test_the_skeleton_pays(limits):
    def lowest(problem):
        algorithm = BayesianOptimiser(problem, start(problem, 6, 30))
        for _ in range(20):
            answer(algorithm, *ask(algorithm))
        return algorithm.archive.y.amin(1).median()

    problem = graph_problem(PAIRS, thorough=False, constraints=limits)
    assert lowest(problem) < 0.5 * lowest(replace(problem, skeletons=()))


def test_a_limit_is_modelled_through_the_graph_too():
    problem = graph_problem(PAIRS, constraints=["p + 2 * q <= 1"])
    archive = start(problem, 1, 50)
    through, direct = (
        miss(each, archive, 1, lambda x: valleys(x) @ x.new_tensor([1, 2, 0]) - 1)
        for each in (problem, replace(problem, skeletons=()))
    )
    assert through < 0.5 * direct


def test_recurring_shocks_leave_the_graph_in_use_and_count_in_the_mean():
    problem = graph_problem(PAIRS)
    archive = start(problem, 1, 80)
    archive.y[:, ::8] += 40
    assert fit_model(problem, archive).processes[0].base.network.structure.layers
    assert miss(problem, archive, 0, lambda x: valleys(x).sum(-1) + 5) < 1.5


def test_the_internals_name_the_best_design_where_the_total_is_noisy():
    problem = graph_problem(PAIRS)
    archive = start(problem, 1, 100)
    truth, noise = archive.y[0], problem.space.normal(archive.y.shape, problem.space.generator(0))
    archive = archive.with_losses(archive.y + 0.5 * noise)
    assert truth[tried(fit_model(problem, archive), archive).losses.argmin()] < truth.min() + 0.05


def test_botorch_can_climb_its_acquisitions_through_the_graph():
    problem = graph_problem(PAIRS)
    model = fit_model(problem, start(problem, 1, 30))
    assert isinstance(model.processes[0], GraphProcess)
    x = problem.space.sample((3, 2), problem.space.generator(1)).requires_grad_()
    acquisition = qLogExpectedImprovement(model, best_f=1.0)
    acquisition(x).sum().backward()
    step = 1e-6 * x.grad.sign()
    rise = (acquisition(x + step) - acquisition(x - step)).sum() / 2
    assert rise.item() == pytest.approx((step * x.grad).sum().item(), rel=0.01)


def test_resumes_through_a_graph_from_the_results_alone():
    problem = graph_problem(PAIRS)
    unbroken, resumed = (BayesianOptimiser(problem, start(problem, 1, 30)) for _ in "ab")
    for _ in range(7):
        (query,) = ask(unbroken)
        answer(unbroken, query)
        answer(resumed, query)
    assert resumed.modeller.model().processes[0].network.nodes
    assert torch.equal(ask(resumed)[0].design, ask(unbroken)[0].design)


def test_pending_designs_are_not_proposed_again():
    problem = graph_problem(PAIRS, thorough=False)
    algorithm, pending = BayesianOptimiser(problem, start(problem, 2, 30)), []
    for _ in range(4):
        pending += ask(algorithm, pending)
    assert torch.pdist(torch.stack([query.design[0] for query in pending])).min() > 0.01
