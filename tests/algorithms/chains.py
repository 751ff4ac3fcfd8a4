"""A small chain in tensors, whose state trails the design, and the loop that plays it."""

import torch

from sparring.algorithms.archive import QueryResult
from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import ALGORITHMS
from sparring.schedules.loop import Loop
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space


def chain_of(inputs, constraints=(), llm=None):
    """Its guide is the gradient of `driving.bowl`."""
    study = parse_study({"budget": 100, "inputs": inputs, "constraints": list(constraints)})
    return Problem(
        Space(study), chain=True, rounds=2, guide=lambda x, _: 2 * (x - 0.3), llm=llm, study=study
    )


def started(name, problem, archive):
    loop = Loop(problem, archive, seed=0)
    loop.begin(ALGORITHMS[name])
    return loop


def play(loop, loss, budget, a=0.0, noise=0.0, failing=0.0, told=None, finish=True):
    """Spend a budget on s' = a·s + (1 − a)·design + noise, with `loss(s')`. Returns the archive."""
    archive, seed = loop.archive, 0
    while queries := loop.ask(budget):
        results = []
        for position, query in enumerate(queries, start=len(archive.results)):
            seed = seed if query.twin else position
            rng = torch.Generator().manual_seed(seed)
            state = query.design if query.start is None else archive.results[query.start].state
            losses = []
            for _ in range(loop.problem.cost([query])):
                shock = noise * torch.randn(state.shape, generator=rng)
                state = a * state + (1 - a) * query.design + shock
                failed = torch.rand(len(state), generator=rng) < failing
                losses.append(loss(state).masked_fill(failed, torch.nan))
            results.append(QueryResult.of(query, torch.stack(losses, dim=1), state[:, :0], state))
        loop.tell(results)
        if told is not None:
            told.append(results)
    if finish:
        loop.finish()
    return archive
