"""Stochastic approximation from random perturbations (Wang and Zhang, 2026, section 4.2).

The paper gives no δ₀ or η₀. Here designs lie on the unit cube and slopes are in units of their
own root mean square, so that one pair serves every study.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.starting import starting_design


@dataclass(frozen=True)
class DescentSettings:
    radius: float = 0.2
    """δ₀, and the longest step."""
    step: float = 0.5
    slowing: float = 1.0
    """ηₖ = step / k^slowing."""
    recency: int = 0
    """Iteration k weighs about k to this power in an average (Shamir and Zhang, 2013)."""
    steepest: float = 10
    """A slope counts for at most this many times the root mean square of those before it."""


class Descent(BatchAlgorithm):
    """An iterate θ, moved against the slopes that its subclass measures around it."""

    settings = DescentSettings()
    paired: ClassVar[bool] = True
    """Whether a slope comes from two branches on the same seed."""
    _previous: Tensor | None = None
    """If not, the loss that the next one is compared with."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.iteration = 0
        self.theta = starting_design(problem, archive)
        self._loss = archive.y.new_full((archive.runs,), torch.nan)
        """A moving average of the loss at θ. It is NaN until something has succeeded."""
        self._rounds = 0
        self._last_working = self.theta
        """The last iterate around which nothing failed."""
        self._any_failed = torch.zeros_like(self._loss, dtype=torch.bool)
        self._mean_square = archive.y.new_zeros(archive.runs)
        """Of the slopes."""
        self._countable = not problem.chain and self.space.size is not None
        """Whether there are few designs, so that none is repeated, and none is made up."""
        levels = self.theta.new_tensor(self.space.levels)
        self.bins = torch.where(levels > 0, 1 / levels, 0)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """A limit's multiplier must move more slowly than θ, for which budgets are too short."""
        return None if problem.goals.is_plain else "it follows the slope of one objective; use bo"

    @classmethod
    def evaluates(cls, problem: Problem) -> bool:
        return not problem.chain

    def probe(self, theta: Tensor, shift: Tensor) -> list[Query]:
        """The queries of one iteration at `theta`, where `shift` is δu. Both are `runs × d`."""
        plus, minus = self.space.project(torch.stack([theta + shift, theta - shift]))
        # One design run twice on one seed would pass for proof that there is no noise.
        return [Query(plus), Query(minus, twin=not plus.equal(minus))]

    @property
    def coupled(self) -> bool:
        """Whether the noise in a difference of two losses vanishes with δ."""
        return self.paired and self.problem.coupled

    @property
    def radius(self) -> Tensor:
        """δₖ for each coordinate: never so small that rounding would undo it.

        The paper's exponent needs both branches to share their noise. Where they cannot, the noise
        in a slope grows as 1/δ, and δ has to shrink as slowly as in Kiefer–Wolfowitz.
        """
        exponent = 0.75 if self.coupled else 1 / 6
        return self.bins.clamp(min=self.settings.radius / (1 + self.iteration) ** exponent)

    @property
    def weight(self) -> float:
        """The share of the latest iteration in an average over all of them."""
        return (self.settings.recency + 1) / (self.settings.recency + self.iteration)

    @property
    def answer(self) -> Tensor:
        """The last iterate, unless failures have shown that an untried one may not work."""
        archive = self.archive
        if archive.results[-1].query.rounds is None:
            # Evaluations are filtered, so θ itself may have strayed where they fail.
            latest = archive.y.isfinite().cumsum(dim=1).argmax(dim=1)
            worked = archive.x[torch.arange(archive.runs), latest]
            return torch.where(self.filter.risk()(self.theta[:, None]) > 0, worked, self.theta)
        return torch.where(self._any_failed[:, None], self._last_working, self.theta)

    def direction(self, rng: torch.Generator) -> Tensor:
        """u ~ N(0, I/d), `runs × d`."""
        return self.space.normal(self.theta.shape, rng) / self.space.d**0.5

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        if pending:
            return []
        theta, lost = self.theta, self._loss.isnan()[:, None]
        if self._rounds and lost.any():
            theta = torch.where(lost, self.space.sample((len(theta),), rng), theta)
        queries = self.probe(theta, self.radius * self.direction(rng))
        if queries[0].rounds is None and (self._countable or self.archive.y.isnan().any()):
            for index, query in enumerate(queries):
                design = self.filter.pick(query.design[:, None], rng, queries[:index]).design
                twin = query.twin and not design.equal(queries[0].design)
                queries[index] = replace(query, design=design, twin=twin)
        return queries

    def observe(self, design: Tensor, loss: Tensor, rounds: int) -> None:
        """Note the loss over some rounds at about θ. The first design that works becomes θ."""
        if (new := self._loss.isnan()[:, None]).any():
            self.theta = torch.where(new, design, self.theta)
            self._last_working = torch.where(new, design, self._last_working)
        self._rounds += rounds
        weight = min(rounds / min(self._rounds, self.problem.rounds), 1)
        blend = self._loss + weight * (loss - self._loss)
        self._loss = torch.where(blend.isnan(), self._loss.fmin(loss), blend)

    def descend(self, span: Tensor, loss: Tensor, reference: Tensor) -> None:
        """Take one step, given that moving by `span[runs, d]` took the loss from `reference`.

        The span is read off the designs that were run, which feasibility may have moved. If one
        of the two losses is a failure the step leads away from it, and if both are it leads back.
        """
        width, rise = self.radius * (2 if self.paired else 1), loss - reference
        self.iteration += 1
        slope = self._standardised(rise.nan_to_num() / width.mean(dim=-1))
        slope += loss.isnan().to(slope) - reference.isnan().to(slope)
        gradient = self.space.d**0.5 * slope[:, None].to(span) * span / width  # (6), (15)
        self._any_failed = self._any_failed | rise.isnan()
        self._last_working = torch.where(rise.isnan()[:, None], self._last_working, self.theta)
        self.theta = torch.where(
            (loss.isnan() & reference.isnan())[:, None], self._last_working, self.theta
        )
        step = self.settings.step / self.iteration**self.settings.slowing * gradient
        self._move(-step.clamp(-self.settings.radius, self.settings.radius))  # (9)

    def descend_residual(self, result: QueryResult) -> None:
        """One-point residual feedback (15): compare a perturbed loss with the one before."""
        if self._previous is not None:
            self.descend(result.query.design - self.theta, result.loss, self._previous)
        self._previous = result.loss

    def finish(self) -> None:
        if self._rounds and not self._countable:
            self.archive.hand_on(self.space.project(self.answer), self._loss)

    def _standardised(self, slope: Tensor) -> Tensor:
        most = self.settings.steepest * self._mean_square.sqrt()
        slope = torch.where(most > 0, slope.clamp(-most, most), slope)
        self._mean_square = self._mean_square + self.weight * (slope.square() - self._mean_square)
        return (slope / self._mean_square.sqrt()).nan_to_num()

    def _move(self, step: Tensor) -> None:
        """Project the step, but let an integer drift within its bin, or it would never leave it."""
        moved = self.theta + step
        feasible = self.space.project(moved)
        self.theta = feasible + (moved - feasible).clamp(-self.bins / 2, self.bins / 2)
