"""The last step of a proposal: skip candidates that were tried, or are likely to fail."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.models.gp.fit import GP, FitSettings, fit_gp
from sparring.models.gp.subset import take
from sparring.study.goals import Goals
from sparring.study.space.cube import Space

SAME = 1e-6
"""Designs that differ by less than this in every coordinate are one design."""
SAFE = 0.9
"""A design is safe if its chance of success is this share of the safest known design's."""
NUDGES = 24

Risk = Callable[[Tensor], Tensor]
"""From designs `runs × m × d` to `runs × m`: 0 if one is safe, or the log chance it lacks."""


class CandidateFilter:
    """Rejects duplicates, and designs that a least-squares GP classifier expects to fail."""

    def __init__(self, space: Space, archive: Archive, goals: Goals, fitting: FitSettings) -> None:
        self._space, self._archive, self._goals, self._fitting = space, archive, goals, fitting
        self._classifier: GP | None = None
        self._due = 0

    def pick(self, candidates: Tensor, rng: torch.Generator, pending: Sequence[Query]) -> Query:
        """The first new and safe design among `candidates` (`runs × m × d`, feasible, best first).

        Failing that, one near the first candidate; then the safest new design. A design is repeated
        only when the space has no other.
        """
        partial = self._archive.failed(self._goals).isnan()  # Such a design is yet to be tried.
        tried = self._archive.x.masked_fill(partial[..., None], -1)
        taken = torch.cat([tried, *(query.design[:, None] for query in pending)], dim=1)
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

    def risk(self) -> Risk:
        """How likely a design is to fail, or to give no value for one of the goals.

        The chance comes from a Gaussian process on which evaluations failed. Failures that strike
        anywhere alike make no design unsafe. Until one succeeds, the least known design is safest.
        """
        failed = self._archive.failed(self._goals)
        if not (failed == 1).any():
            return lambda designs: designs.new_zeros(designs.shape[:2])
        gp = self._fitted(failed)

        def log_chance(features: Tensor) -> Tensor:
            mean, variance = gp.predict(features)
            return torch.special.log_ndtr((0.5 - mean) / (variance + gp.noise[:, None] ** 2).sqrt())

        safest = log_chance(gp.posterior.x).amax(1, keepdim=True)
        enough = (safest + math.log(SAFE)).masked_fill((failed != 0).all(1, keepdim=True), 0)
        return lambda designs: (enough - log_chance(self._space.features(designs))).relu()

    def _fitted(self, failed: Tensor) -> GP:
        """It is fitted anew for a single run, which must resume exactly, and updated in a race."""
        gp, x, (runs, size) = self._classifier, self._space.features(self._archive.x), failed.shape
        if gp and (known := gp.x.shape[1]) < size:
            gp = gp.extended(x[:, known:], failed[:, known:]) if size < self._due else None
        if not gp:
            gp = fit_gp(x, failed, self._fitting)
            self._due = self._fitting.next_fit(size) if runs > 1 else 0
        self._classifier = gp
        return gp

    def _nudges(self, design: Tensor, rng: torch.Generator) -> Tensor:
        """Designs ever further from `runs × 1 × d`, ending with some from anywhere."""
        space, runs = self._space, len(design)
        radii = torch.logspace(-2, -0.3, NUDGES, device=space.device, dtype=space.dtype)
        near = space.project(design + radii[:, None] * space.normal((runs, NUDGES, space.d), rng))
        return torch.cat([near, space.sample((runs, NUDGES), rng)], dim=1)
