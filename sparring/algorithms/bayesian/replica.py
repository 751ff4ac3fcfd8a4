"""Bayesian optimisation that leans on approximations of the system.

Every other proposal is a leap, by a model whose prior mean is the fitted formulas: to its optimum,
or to that of its confidence bound, which follows the valleys that the formulas foresee. Between the
leaps the search goes on as if it knew nothing, and so finds what the formulas would hide.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.bayesian.blocks import block_search
from sparring.algorithms.bayesian.graph import GraphBO
from sparring.algorithms.bayesian.settings import ReplicaSettings
from sparring.algorithms.bayesian.trust import TrustRegionBO
from sparring.algorithms.elite import elite
from sparring.algorithms.knowledge import Knowledge
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.surrogate import Surrogate
from sparring.models.gp.fit import GP
from sparring.models.gp.priors import weights_of


class ReplicaBO(BatchAlgorithm):
    """Bayesian optimisation with fitted equations as a prior; it is bo-trust if they fail."""

    settings = ReplicaSettings()

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.settings = self.settings if problem.thorough else self.settings.raced()
        self._plain = (GraphBO if problem.internals else TrustRegionBO)(problem, archive)
        self._surrogate = Surrogate(self.space, problem.thorough, Knowledge(problem, archive).fit)
        self._first = max(len(archive), self.settings.fewest_rows)

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        archive, formulas, pooling = self.archive, self.problem.formulas, self._plain.pooling
        turn, between = divmod(len(archive) + len(pending) - self._first, self.settings.leap_every)
        if between or not formulas or len(archive) < self._first or pooling.recheck(pending):
            return self._plain.ask(rng, pending)
        gp = self._surrogate.fit(archive.x, pooling.losses())
        leaning = weights_of(gp, len(formulas)).any(1, keepdim=True)
        if not leaning.any():
            return self._plain.ask(rng, pending)
        leap = self.filter.pick(self._leaps(gp, turn, rng, pending), rng, pending)
        if leaning.all():
            return [leap]
        [step] = self._plain.ask(rng, pending)
        return [replace(leap, design=leap.design.where(leaning, step.design))]

    def _leaps(self, gp: GP, turn: int, rng: torch.Generator, pending: Sequence[Query]) -> Tensor:
        """The designs `runs × m × d` with the lowest bound, best first."""
        space, settings, posterior = self.space, self.settings, gp.posterior
        optimism = settings.optimisms[turn % len(settings.optimisms)]
        if pending:
            awaited = space.features(torch.stack([query.design for query in pending], dim=1))
            posterior = posterior.believing(awaited, awaited[..., 0].isfinite())

        def bound(designs: Tensor) -> Tensor:
            mean, variance = posterior.predict(space.features(designs))
            return optimism * variance.sqrt() - mean

        anchors = space.project(elite(space, self.archive, settings.anchors)[0])
        blocks = [(at,) for at in range(space.d)]
        acquisition = self.filter.penalised(bound)
        return block_search(acquisition, space, anchors, blocks, settings.search, rng)
