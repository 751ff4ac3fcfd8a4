"""Bayesian optimisation through the skeleton (Astudillo and Frazier, 2021).

Expected improvement over random draws of the internals stalls: a gain needs luck in many nodes at
once, so the search repeats its best design, and no node learns its slopes. Here every node is given
the benefit of its doubt together, so that one evaluation
explores them all. Every third proposal has no such optimism, and tries the model's own optimum.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.bayesian.blocks import block_search
from sparring.algorithms.bayesian.model_selection import ModelSelection
from sparring.algorithms.bayesian.settings import GraphSettings
from sparring.algorithms.bayesian.trust import TrustRegionBO
from sparring.algorithms.elite import eligible, elite
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.models.gp.subset import take
from sparring.models.graph.network import FunctionNetwork, Structure


class GraphBO(BatchAlgorithm):
    """Bayesian optimisation that models the internals too; it is bo-trust where that is no help."""

    settings = GraphSettings()

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.settings = self.settings if problem.thorough else self.settings.raced()
        self._selection = ModelSelection(problem, archive, self.settings)
        self._fallback = TrustRegionBO(problem, archive)
        self.pooling = self._fallback.pooling
        self._spare: Tensor | None = None
        """A race can afford a search only every other time, so it keeps the runners-up."""
        self._searched = False

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        candidates, self._spare = self._spare, None
        if self.pooling.active or self.pooling.recheck(pending):
            return self._fallback.ask(rng, pending)  # A network models the typical run.
        if candidates is None or pending:
            network = self._selection.best_model()
            if network is None:
                return self._fallback.ask(rng, pending)
            candidates = self._best_candidates(network, rng, pending)
            self._spare = None if self.problem.thorough else candidates[:, 1:]
        return [self.filter.pick(candidates, rng, pending)]

    def tell(self, results: Sequence[QueryResult]) -> None:
        self._searched = True

    def finish(self) -> None:
        """Name the answer: the nodes tell good designs apart far better than their noisy total."""
        if not (self._searched and self.problem.thorough) or self.pooling.active:
            return
        archive, allowed = self.archive, eligible(self.space, self.archive)
        network = self._selection.best_model()
        if network and network.nodes and allowed.any(1).all():
            expected = network.expected(self.space.features(archive.x.nan_to_num())).y
            loss, row = expected.masked_fill(~allowed, torch.inf).min(1, keepdim=True)
            archive.hand_on(take(archive.x, row)[:, 0], loss[:, 0].to(archive.y))

    def _best_candidates(
        self, network: FunctionNetwork, rng: torch.Generator, pending: Sequence[Query]
    ) -> Tensor:
        """The designs `runs × m × d` with the highest expected improvement, best first."""
        space, optimisms = self.space, self.settings.optimisms
        incumbents = anchors = self._anchors()
        if pending:
            awaited = torch.stack([query.design for query in pending], dim=1)
            network = network.extended(network.expected(space.features(awaited)))
            incumbents = torch.cat([anchors, awaited], dim=1)
        target, best = network.expected(space.features(incumbents)).y.min(1, keepdim=True)
        optimism = optimisms[(len(self.archive) + len(pending)) % len(optimisms)]
        shifts = optimism * network.directions(space.features(take(incumbents, best)))[..., None]
        acquisition = self.filter.penalised(
            lambda x: network.log_improvement(space.features(x), target, shifts)
        )
        blocks = self._blocks(network.structure)
        return block_search(acquisition, space, anchors, blocks, self.settings.search, rng)

    def _anchors(self) -> Tensor:
        count = self.settings.anchors
        best, _ = elite(self.space, self.archive, count)
        latest = self.archive.x[:, -count:].nan_to_num()
        succeeded = self.archive.y[:, -count:, None].isfinite()
        return self.space.project(torch.cat([best, latest.where(succeeded, best)], dim=1))

    def _blocks(self, structure: Structure) -> list[tuple[int, ...]]:
        """Each coordinate alone, and those that act together on some node."""
        groups = [*structure.groups, *(each for lay in structure.layers for each in lay.parents)]
        blocks = [
            tuple(at for at, columns in enumerate(self.space.columns) if columns[0] in group)
            for group in groups
        ]
        return sorted({*blocks, *((at,) for at in range(self.space.d))} - {()})
