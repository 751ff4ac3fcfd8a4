"""Bayesian optimisation through the skeleton (Astudillo and Frazier, 2021)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.bayesian.blocks import QUICK, THOROUGH, climb
from sparring.algorithms.bayesian.bo import RISK_AVERSION
from sparring.algorithms.bayesian.model_selection import Trials
from sparring.algorithms.bayesian.trust import TrustRegionBO
from sparring.algorithms.elite import elite
from sparring.algorithms.protocol import Algorithm, Problem
from sparring.algorithms.screen import Screen
from sparring.gp.network import Network, Structure

ANCHORS = 3
"""The search starts from this many of the best designs, and as many of the latest."""
DRAWS = 16
"""Of the internals, for each design that is considered."""


class GraphBO(Algorithm):
    """Proposes by the structure that predicts best, or leaves it to `bo-trust`."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self._trials = Trials(problem, archive)
        self._screen = Screen(problem, archive)
        self._fallback = TrustRegionBO(problem, archive)
        self._spare: Tensor | None = None
        """A race can afford a search only every other time, so it keeps the runners-up."""

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        wishes, self._spare = self._spare, None
        if self._fallback.pooling.active or self._fallback.pooling.recheck(pending):
            return self._fallback.ask(rng, pending)  # A network models the typical run.
        if wishes is None or pending:
            network = self._trials.winner()
            if network is None:
                return self._fallback.ask(rng, pending)
            wishes = self._promising(network, rng, pending)
            self._spare = None if self.problem.thorough else wishes[:, 1:]
        return [self._screen.pick(wishes, rng, pending)]

    def tell(self, results: Sequence[QueryResult]) -> None:
        self._fallback.tell(results)

    def _promising(
        self, network: Network, rng: torch.Generator, pending: Sequence[Query]
    ) -> Tensor:
        """The designs `runs × m × d` with the highest expected improvement, best first."""
        space, thorough = self.space, self.problem.thorough
        anchors = self._anchors()
        rivals = anchors
        if pending:
            awaited = torch.stack([query.design for query in pending], dim=1)
            network = network.extended(network.expected(space.features(awaited)))
            rivals = torch.cat([anchors, awaited], dim=1)
        target = network.expected(space.features(rivals)).y.amin(1, keepdim=True)
        shocks, risk = self._shocks(rng), self._screen.risk()

        def merit(designs: Tensor) -> Tensor:
            worth = network.log_improvement(space.features(designs), target, shocks, not thorough)
            return worth - RISK_AVERSION * risk(designs)

        blocks = self._blocks(network.structure)
        return climb(merit, space, anchors, blocks, THOROUGH if thorough else QUICK, rng)

    def _anchors(self) -> Tensor:
        best, _ = elite(self.space, self.archive, ANCHORS)
        latest = self.archive.x[:, -ANCHORS:].nan_to_num()
        succeeded = self.archive.y[:, -ANCHORS:, None].isfinite()
        return self.space.project(torch.cat([best, latest.where(succeeded, best)], dim=1))

    def _shocks(self, rng: torch.Generator) -> Tensor:
        """`runs × variables × draws`, in antithetic pairs."""
        variables = sum(map(len, self.space.columns)) + len(self.problem.internals)
        half = self.space.normal((self.archive.runs, variables, DRAWS // 2), rng)
        return torch.cat([half, -half], dim=2)

    def _blocks(self, structure: Structure) -> list[tuple[int, ...]]:
        """Each coordinate alone, and those that act together on some node."""
        groups = [*structure.groups, *(each for lay in structure.layers for each in lay.parents)]
        blocks = [
            tuple(at for at, columns in enumerate(self.space.columns) if columns[0] in group)
            for group in groups
        ]
        return sorted({*blocks, *((at,) for at in range(self.space.d))} - {()})
