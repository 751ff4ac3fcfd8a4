"""Bayesian optimisation through the skeleton (Astudillo and Frazier, 2021)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.bayesian.blocks import block_search
from sparring.algorithms.bayesian.model_selection import ModelSelection
from sparring.algorithms.bayesian.settings import GraphSettings
from sparring.algorithms.bayesian.trust import TrustRegionBO
from sparring.algorithms.elite import elite
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.gp.network import FunctionNetwork, Structure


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
        self._fallback.tell(results)

    def _best_candidates(
        self, network: FunctionNetwork, rng: torch.Generator, pending: Sequence[Query]
    ) -> Tensor:
        """The designs `runs × m × d` with the highest expected improvement, best first."""
        space, thorough = self.space, self.problem.thorough
        incumbents = anchors = self._anchors()
        if pending:
            awaited = torch.stack([query.design for query in pending], dim=1)
            network = network.extended(network.expected(space.features(awaited)))
            incumbents = torch.cat([anchors, awaited], dim=1)
        target = network.expected(space.features(incumbents)).y.amin(1, keepdim=True)
        samples, blocks = self._base_samples(rng), self._blocks(network.structure)
        acquisition = self.filter.penalised(
            lambda x: network.log_improvement(space.features(x), target, samples, not thorough)
        )
        return block_search(acquisition, space, anchors, blocks, self.settings.search, rng)

    def _anchors(self) -> Tensor:
        count = self.settings.anchors
        best, _ = elite(self.space, self.archive, count)
        latest = self.archive.x[:, -count:].nan_to_num()
        succeeded = self.archive.y[:, -count:, None].isfinite()
        return self.space.project(torch.cat([best, latest.where(succeeded, best)], dim=1))

    def _base_samples(self, rng: torch.Generator) -> Tensor:
        """`runs × variables × draws`, in antithetic pairs."""
        variables = sum(map(len, self.space.columns)) + len(self.problem.internals)
        half = self.space.normal((self.archive.runs, variables, self.settings.draws // 2), rng)
        return torch.cat([half, -half], dim=2)

    def _blocks(self, structure: Structure) -> list[tuple[int, ...]]:
        """Each coordinate alone, and those that act together on some node."""
        groups = [*structure.groups, *(each for lay in structure.layers for each in lay.parents)]
        blocks = [
            tuple(at for at, columns in enumerate(self.space.columns) if columns[0] in group)
            for group in groups
        ]
        return sorted({*blocks, *((at,) for at in range(self.space.d))} - {()})
