"""The few lines that stand in for a schedule's loop, and small problems to run it on."""

import torch

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.answer.assessment import Assessment
from sparring.answer.conclusion import conclude
from sparring.seeds import derive
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space

UNIT = {"low": 0.0, "high": 1.0}


def problem_of(inputs, constraints=(), thorough=False):
    study = parse_study(
        {
            "name": "test",
            "budget": 100,
            "objective": {"name": "loss", "goal": "minimize"},
            "inputs": inputs,
            "constraints": list(constraints),
        }
    )
    space = Space(study, dtype=torch.float64 if thorough else torch.float32)
    return Problem(space, thorough=thorough)


def cube(d, thorough=False):
    return problem_of({f"x{i}": UNIT for i in range(d)}, thorough=thorough)


def archive_of(x, y):
    return Archive(x, y[..., None], history=y.shape[1])


def history(problem, loss, runs, n):
    x = problem.space.sample((runs, n), problem.space.generator(n))
    return archive_of(x, loss(x))


def empty(problem, runs):
    x = torch.zeros(runs, 0, problem.space.d, dtype=problem.space.dtype)
    return archive_of(x, x.sum(-1))


def bowl(x):
    return (x - 0.3).square().sum(-1)


def answer(problem, archive):
    return conclude(Assessment(problem, archive))


def ask(algorithm, pending=(), seed=0):
    index = algorithm.archive.spent + len(pending)
    return algorithm.ask(algorithm.space.generator(derive(seed, "ask", index)), pending)


def tell(algorithm, queries, loss):
    results = []
    for query in queries:
        y = loss(query.design)
        nothing = y.new_zeros(len(y), 0)
        results.append(QueryResult(query, y, y[:, None], nothing, nothing))
        algorithm.archive.add(results[-1])
    algorithm.tell(results)


def drive(algorithm, loss, budget, batch=1, seed=0):
    """Spend the budget, `batch` asks at a time, and return the designs tried: `runs × n × d`."""
    archive = algorithm.archive
    start = len(archive)
    while len(archive) < start + budget:
        asks = []
        for _ in range(min(batch, start + budget - len(archive))):
            asks.append(ask(algorithm, [query for asked in asks for query in asked], seed))
        for queries in filter(None, asks):
            tell(algorithm, queries, loss)
    return archive.x[:, start:]
