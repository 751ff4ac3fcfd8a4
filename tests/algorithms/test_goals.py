"""Searches with goals, on the batches that races use."""

from dataclasses import replace

import pytest
import torch

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.modelling import fit_model
from sparring.algorithms.registry import ALGORITHMS
from sparring.answer.assessment import Assessment
from sparring.answer.refinement import refined
from sparring.models.observations import joined
from sparring.pipeline.problems import real_problem
from sparring.schedules.loop import Loop
from tests.replicas.systems import box, normal, uniform

LIMITED = {"internals": {"wait": {}}, "constraints": ["wait <= 0.5"]}
TRADED = {"objectives": [{"name": "cost"}, {"name": "wait"}]}


def raced(d=2, **keys):
    return replace(real_problem(*box(d, **keys)), thorough=False)


def outcomes(x):
    """The front is at x1 = 0.3, and meets the limit from x0 = 0.5."""
    waste = 4 * (x[..., 1].double() - 0.3) ** 2
    return x[..., 0] + waste, (1 - x[..., 0] + waste)[..., None]


def result(query, loss, wait):
    return QueryResult(query, loss, loss[:, None].expand(-1, query.rounds or 1), wait, wait[:, :0])


def archive_at(x):
    return Archive(x.float(), joined(*outcomes(x)))


@pytest.mark.parametrize("keys", [LIMITED, TRADED], ids=["limited", "traded"])
@pytest.mark.parametrize(("name", "budget"), [("bo", 10), ("ga", 60)])
def test_every_run_of_a_batch_closes_in_on_the_front(name, budget, keys):
    loop = Loop(raced(**keys), archive_at(uniform(6, 10, 2)), seed=0)
    loop.begin(ALGORITHMS[name])
    while queries := loop.ask(budget):
        loop.tell([result(query, *outcomes(query.design)) for query in queries])
    latest = loop.archive.x[:, -10:]
    assert (latest[..., 1] - 0.3).abs().median(1).values.max() < 0.15  # At random, it is 0.25.
    if keys is LIMITED:
        assert (latest[..., 0] - 0.5).abs().median() < 0.1
    else:
        assert latest[..., 0].std(1).median() > 0.2


def test_the_refined_design_lies_just_inside_the_limit_where_none_was_tried():
    archive = archive_at(uniform(3, 20, 2))
    known = refined(Assessment(raced(**LIMITED), archive))
    cost, wait = outcomes(known.designs[:, -1])
    assert known.usable[:, -1].all()
    assert (wait <= 0.5).all()
    assert (cost < 0.58).all()


def test_no_design_is_refined_towards_runs_that_lacked_the_outcome():
    archive = archive_at(uniform(3, 40, 2))
    archive.internals[archive.x[..., 0] < 0.7] = torch.nan
    known = refined(Assessment(raced(**LIMITED), archive))
    assert (known.designs[known.usable][:, 0] > 0.65).all()


def wait_error(problem, archive, truth):
    designs = uniform(1, 50, problem.space.d, seed=5)
    believed = fit_model(problem, archive).at(designs.float()).excess[..., 0] + 0.5
    return (believed - truth(designs)).abs().mean()


def test_a_formula_informs_the_model_of_a_limited_outcome():
    def wait(x):
        return (9 * x[..., 0] - 6 * x[..., 1]).sigmoid() * (1 + 3 * x[..., 2] * x[..., 3])

    formula = {
        "constants": {"a": {"guess": 6, "low": 1, "high": 12}},
        "equations": ["cost = x0", "wait = sigmoid(a * x0 - 6 * x1) * (1 + 3 * x2 * x3)"],
    }
    x = uniform(1, 12, 4)
    archive = Archive(x.float(), joined(x[..., 0], wait(x)[..., None] + 0.01 * normal(1, 12, 1)))
    informed = wait_error(raced(4, **LIMITED, approximations=[formula]), archive, wait)
    assert informed < 0.25 * wait_error(raced(4, **LIMITED), archive, wait)


def true_wait(x):
    return outcomes(x)[1][..., 0]


def piloted_with(archive):
    """With 60 stretches, in which the wait lags behind the design."""
    state = 1.0
    for index, design in enumerate(uniform(60, 1, 2, seed=3)):
        rounds = (1, 4, 2, 8)[index % 4]
        state = true_wait(design) + (state - true_wait(design)) * 0.6**rounds
        query = Query(design.float(), rounds, archive.latest)
        archive.add(result(query, outcomes(design)[0], state[:, None]))
    return archive


def test_a_chains_short_stretches_inform_the_model_of_whole_evaluations():
    problem, plain = raced(**LIMITED), archive_at(uniform(1, 4, 2))
    informed = wait_error(problem, piloted_with(archive_at(uniform(1, 4, 2))), true_wait)
    assert informed < 0.5 * wait_error(problem, plain, true_wait)


def test_a_chains_first_evaluation_is_the_best_that_its_stretches_show_to_be_safe():
    loop = Loop(raced(**LIMITED), piloted_with(archive_at(uniform(1, 0, 2))), seed=0)
    loop.begin(ALGORITHMS["bo"])
    [query] = loop.ask(10**4)
    assert query.rounds is None
    assert true_wait(query.design) < 0.5  # In the middle of the space it is 0.66.
    assert outcomes(query.design)[0] < 0.95


def test_an_iterate_has_the_outcomes_of_the_rounds_near_it():
    archive = archive_at(uniform(1, 0, 2))
    for x0, rounds in (0.2, 1), (0.3, 3), (0.9, 8):
        design = torch.tensor([[x0, 0.3]])
        archive.add(result(Query(design, rounds), *outcomes(design)))
    archive.hand_on(torch.tensor([[0.25, 0.3]]))
    assert archive.outcomes[0, 0].tolist() == pytest.approx([0.275, 0.725], abs=1e-3)
