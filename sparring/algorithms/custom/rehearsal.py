"""Runs a user's algorithm on a made-up loss, to find its faults before anything is paid for."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.custom.adapter import adapter
from sparring.algorithms.protocol import Problem

Loss = Callable[[Tensor], Tensor]
"""From designs `… × d` to their losses `…`, which are NaN for a failure."""


def bowl(x: Tensor) -> Tensor:
    return (x - 0.3).square().sum(dim=-1)


def rehearse(
    name: str, problem: Problem, archive: Archive, loss: Loss, steps: int, width: int = 1
) -> Tensor:
    """The `runs × n × d` designs of `steps` batches of `width` asks. The archive is not changed."""
    start, archive = len(archive), replace(archive, results=[])
    algorithm, rng = adapter(name)(problem, archive), problem.space.generator(0)
    for _ in range(steps):
        batch: list[Query] = []
        for _ in range(width):
            batch += algorithm.ask(rng, batch)
        for query in batch:
            y = _outcomes(problem, loss, query.design)
            archive.add(QueryResult.of(query, y[:, :1], y[:, 1:], y[:, :0]))
    return archive.x[:, start:]


def made_up_history(problem: Problem, loss: Loss, size: int, runs: int = 1) -> Archive:
    x = problem.space.sample((runs, max(size, 1)), problem.space.generator(0))[:, :size]
    return Archive(x, _outcomes(problem, loss, x), history=size)


def _outcomes(problem: Problem, loss: Loss, x: Tensor) -> Tensor:
    """Every internal is made to equal the loss."""
    return loss(x)[..., None].expand(*x.shape[:-1], 1 + len(problem.internals))
