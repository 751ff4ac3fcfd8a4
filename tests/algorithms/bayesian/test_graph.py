from dataclasses import replace

import pytest
import torch
from sparring.algorithms.bayesian.blocks import block_search
from sparring.algorithms.bayesian.graph import GraphBO
from sparring.algorithms.bayesian.model_selection import ModelSelection
from sparring.algorithms.bayesian.structures import structures_of

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.bayesian.settings import BlockSearch, GraphSettings
from sparring.algorithms.protocol import Problem
from sparring.models.gp.fit import QUICK
from sparring.models.graph.network import Dataset, FunctionNetwork, Layer, Structure
from sparring.study.reader import parse_study
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from tests.algorithms.driving import UNIT, ask, cube, history, problem_of

PAIRS = {"p": ["a", "b"], "q": ["c", "d"], "r": ["e", "f"]}
CROSSED = {"p": ["c", "e"], "q": ["a", "f"], "r": ["b", "d"]}


def graph_problem(causes, thorough=False):
    study = parse_study(
        {
            "budget": 100,
            "objective": {"name": "loss", "goal": "minimize"},
            "inputs": dict.fromkeys("abcdef", UNIT),
            "internals": {name: {"depends_on": own} for name, own in causes.items()},
        }
    )
    space = Space(study, dtype=torch.float64 if thorough else torch.float32)
    skeletons = (Skeleton.declared(study).completed(),)
    return Problem(space, thorough=thorough, skeletons=skeletons, internals=tuple(causes))


def valleys(x):
    """Three curved valleys, each of which reaches 0."""
    first, second = x[..., ::2], x[..., 1::2]
    return (3 * (second - first.square())).sin().square() + (first - 0.6).square()


def start(problem, runs, n, reported=True):
    x = problem.space.sample((runs, n), problem.space.generator(n))
    return Archive(x, valleys(x).sum(-1), valleys(x) * (1 if reported else torch.nan))


def answer(algorithm, query):
    parts = valleys(query.design)
    result = QueryResult.of(query, parts.sum(-1, keepdim=True), parts, parts[:, :0])
    algorithm.archive.add(result)
    algorithm.tell([result])


def selected(problem, archive):
    return ModelSelection(problem, archive, GraphSettings()).best_model()


def lowest(problem, budget):
    algorithm = GraphBO(problem, start(problem, 6, 30))
    for _ in range(budget):
        answer(algorithm, *ask(algorithm))
    return algorithm.archive.y.amin(1).median()


def test_a_hidden_internal_gives_way_to_its_causes():
    problem = graph_problem({"p": ["a", "b"], "q": ["p", "c"], "r": ["q", "d"], "s": ["e", "f"]})
    internals = torch.zeros(1, 10, 4)
    internals[..., [1, 3]] = torch.nan
    assert structures_of(problem, internals, GraphSettings()) == [
        Structure(((4, 5), (8,)), (Layer((6,), ((0, 1),)), Layer((8,), ((2, 3, 6),)))),
        Structure(((0, 1, 2, 3), (4, 5))),
        Structure(((0,), (1,), (2,), (3,), (4,), (5,))),
    ]


@pytest.mark.parametrize(("reported", "groups"), [(True, 1), (False, 3)])
def test_the_true_skeleton_wins_the_selection(reported, groups):
    problem = graph_problem(PAIRS, thorough=True)
    structure = selected(problem, start(problem, 1, 80, reported)).structure
    assert (bool(structure.layers), len(structure.groups)) == (reported, groups)


def test_a_wrong_skeleton_loses_the_selection():
    problem = graph_problem(CROSSED, thorough=True)
    winner = selected(problem, start(problem, 1, 80))
    assert winner is None or winner.structure == Structure(problem.space.columns)


def test_no_structure_is_found_in_a_ridge():
    problem = cube(3, thorough=True)
    archive = history(problem, lambda x: (4 * x.sum(-1)).sin(), 1, 50)
    assert selected(problem, archive) is None


def test_the_skeleton_pays():
    problem = graph_problem(PAIRS)
    assert lowest(problem, 20) < 0.5 * lowest(replace(problem, skeletons=()), 20)


def test_optimism_goes_the_way_that_lowers_the_loss():
    problem = graph_problem(PAIRS, thorough=True)
    archive = start(problem, 1, 40)
    archive.y = archive.internals @ archive.y.new_tensor([1, -1, 1])
    rows = Dataset(archive.x, archive.internals, archive.y)
    structure = structures_of(problem, rows.internals, GraphSettings())[0]
    network = FunctionNetwork.fit(structure, rows, QUICK)
    assert network.directions(archive.x[:, :1])[0, 6:].tolist() == [-1, 1, -1]


def test_the_internals_name_the_answer_where_the_total_is_noisy():
    problem = graph_problem(PAIRS, thorough=True)
    archive = start(problem, 1, 100)
    archive.y = archive.y + 0.5 * problem.space.normal(archive.y.shape, problem.space.generator(0))
    GraphBO(problem, archive).finish()
    assert not archive.iterates, "it has searched nothing"
    algorithm = GraphBO(problem, archive)
    answer(algorithm, Query(archive.x.new_zeros(1, 6)))
    algorithm.finish()
    assert archive.iterates == [101]
    assert valleys(archive.x[0, -1]).sum() < valleys(archive.x[0]).sum(-1).min() + 0.05


def test_resumes_through_a_graph_from_the_results_alone():
    problem = graph_problem(PAIRS, thorough=True)
    unbroken, resumed = (GraphBO(problem, start(problem, 1, 30)) for _ in "ab")
    for _ in range(4):
        (query,) = ask(unbroken)
        answer(unbroken, query)
        answer(resumed, query)
    assert selected(problem, resumed.archive).nodes
    assert torch.equal(ask(resumed)[0].design, ask(unbroken)[0].design)


def test_pending_designs_are_not_proposed_again():
    problem = graph_problem(PAIRS)
    algorithm, pending = GraphBO(problem, start(problem, 2, 30)), []
    for _ in range(4):
        pending += ask(algorithm, pending)
    assert torch.pdist(torch.stack([query.design[0] for query in pending])).min() > 0.01


def test_block_moves_solve_a_sum_under_a_binding_constraint():
    names = "abcdefgh"
    space = problem_of(dict.fromkeys(names, UNIT), [" + ".join(names) + " <= 2"], True).space
    wanted, rng = torch.linspace(0.3, 0.6, 8), space.generator(0)
    designs = block_search(
        lambda x: -(x - wanted).square().sum(-1),
        space,
        space.sample((4, 1), rng),
        [(at,) for at in range(8)],
        BlockSearch(),
        rng,
    )
    # The targets add up to 3.6, so Lagrange takes 0.2 from each.
    assert (designs[:, 0] - (wanted - 0.2)).abs().mean() < 0.02
