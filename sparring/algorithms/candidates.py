"""The last step of a proposal: skip candidates that were tried, or are likely to fail."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.surrogate import Surrogate
from sparring.models.gp.subset import take
from sparring.study.space.cube import Space

SAME = 1e-6
"""Designs that differ by less than this in every coordinate are one design."""
SAFE = 0.9
"""A design is safe if its chance of success is this share of the safest known design's."""
NUDGES = 24
RISK_AVERSION = 1e3

Acquisition = Callable[[Tensor], Tensor]
"""From designs `runs × m × d` to `runs × m`; higher is better."""


class CandidateFilter:
    """Rejects duplicates, and designs that a least-squares GP classifier expects to fail."""

    def __init__(self, space: Space, archive: Archive, thorough: bool) -> None:
        self._space, self._archive = space, archive
        self._failures = Surrogate(space, thorough)

    def pick(self, candidates: Tensor, rng: torch.Generator, pending: Sequence[Query]) -> Query:
        """The first new and safe design among `candidates` (`runs × m × d`, feasible, best first).

        Failing that, one near the first candidate; then the safest new design. A design is repeated
        only when the space has no other.
        """
        taken = torch.cat([self._archive.x, *(query.design[:, None] for query in pending)], dim=1)
        risk = self.risk()

        def best_of(designs: Tensor) -> tuple[Tensor, Tensor]:
            repeated = (torch.cdist(designs, taken, p=math.inf) < SAME).any(-1)
            penalty, first = risk(designs).masked_fill(repeated, torch.inf).min(1, keepdim=True)
            return take(designs, first), penalty

        design, penalty = best_of(candidates)
        if penalty.any():
            nudges = self._nudges(candidates[:, :1], rng)
            design, penalty = best_of(torch.cat([design, nudges], dim=1))
        if penalty.isinf().any() and self._space.size is not None:
            # One more design than were ever taken must include a new one.
            grid = self._space.grid()[: taken.shape[1] + 1].expand(len(design), -1, -1)
            design, _ = best_of(torch.cat([design, grid], dim=1))
        return Query(design[:, 0])

    def penalised(self, acquisition: Acquisition) -> Acquisition:
        risk = self.risk()
        return lambda designs: acquisition(designs) - RISK_AVERSION * risk(designs)

    def risk(self) -> Callable[[Tensor], Tensor]:
        """A function from `runs × m × d` to `runs × m`: 0 if safe, else the log chance it lacks.

        The chance comes from a Gaussian process on which evaluations failed. Failures that strike
        anywhere alike make no design unsafe. Until one succeeds, the least known design is safest.
        """
        failed = ~self._archive.y.isfinite()
        if not failed.any():
            return lambda designs: designs.new_zeros(designs.shape[:2])
        gp = self._failures.fit(self._archive.x, failed.to(self._space.dtype))

        def log_chance(features: Tensor) -> Tensor:
            mean, variance = gp.predict(features)
            return torch.special.log_ndtr((0.5 - mean) / (variance + gp.noise[:, None] ** 2).sqrt())

        safest = log_chance(gp.posterior.x).amax(1, keepdim=True)
        enough = (safest + math.log(SAFE)).masked_fill(failed.all(1, keepdim=True), 0)
        return lambda designs: (enough - log_chance(self._space.features(designs))).relu()

    def _nudges(self, design: Tensor, rng: torch.Generator) -> Tensor:
        """Designs ever further from `runs × 1 × d`, ending with some from anywhere."""
        space, runs = self._space, len(design)
        radii = torch.logspace(-2, -0.3, NUDGES, device=space.device, dtype=space.dtype)
        near = space.project(design + radii[:, None] * space.normal((runs, NUDGES, space.d), rng))
        return torch.cat([near, space.sample((runs, NUDGES), rng)], dim=1)
