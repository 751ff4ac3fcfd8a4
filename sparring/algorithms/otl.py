"""On-trajectory learning (Wang and Zhang, 2026, section 4.3, Algorithm 1)."""

from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, Result
from sparring.algorithms.protocol import Algorithm, Problem
from sparring.algorithms.ranking import rank

RADIUS = 0.2  # δ₀, on the unit cube
STEP = 0.5  # η₀, for slopes in units of their own root mean square


class OnTrajectory(Algorithm):
    """Follows one trajectory, and at each round tries two perturbed designs from its state."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.iteration = 0
        self.theta = starting_design(problem, archive)
        self.squared_slopes = archive.y.new_zeros(archive.runs)
        self.recent: deque[Tensor] = deque(maxlen=problem.rounds)
        levels = self.theta.new_tensor(self.space.levels)
        self.bins = torch.where(levels > 0, 1 / levels, 0)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if problem.chain else "it needs a chain, that is, a `step` simulator"

    @property
    def radius(self) -> Tensor:
        """δₖ for each coordinate: never so small that rounding would undo it.

        The paper's exponent needs both branches to share their noise. Where they cannot, the noise
        in a slope grows as 1/δ, and δ has to shrink as slowly as in Kiefer–Wolfowitz.
        """
        exponent = 0.75 if self.problem.coupled else 1 / 6
        return self.bins.clamp(min=RADIUS / (1 + self.iteration) ** exponent)

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        if pending:
            return []
        shift = self.radius * self.space.normal(self.theta.shape, rng) / self.space.d**0.5
        designs = torch.stack([self.theta + shift, self.theta - shift, self.theta])
        plus, minus, centre = self.space.project(designs)
        latest = len(self.archive.results) - 1 if self.archive.results else None
        return [
            Query(plus, rounds=1, start=latest),  # (7)
            Query(minus, rounds=1, start=latest, twin=True),
            Query(centre, rounds=1, start=latest),  # (10)
        ]

    def tell(self, results: Sequence[Result]) -> None:
        plus, minus, centre = results
        if self.iteration == 0:
            self.theta = centre.query.design
        # The direction is read off the designs that were run, which feasibility may have moved.
        direction = (plus.query.design - minus.query.design) / (2 * self.radius)
        slope = (plus.loss - minus.loss).nan_to_num() / (2 * self.radius.mean())
        self.iteration += 1
        self.squared_slopes += slope.square()
        slope = (slope / (self.squared_slopes / self.iteration).sqrt()).nan_to_num()
        gradient = self.space.d**0.5 * slope[:, None].to(direction) * direction  # (6)
        self._move(-(STEP / self.iteration * gradient).clamp(-RADIUS, RADIUS))  # (9)
        self.recent.append(centre.loss)

    def finish(self) -> None:
        if self.recent:
            loss = torch.stack([*self.recent]).nanmean(dim=0)
            self.archive.hand_on(self.space.project(self.theta), loss)

    def _move(self, step: Tensor) -> None:
        """Project the step, but let an integer drift within its bin, or it would never leave it."""
        moved = self.theta + step
        feasible = self.space.project(moved)
        self.theta = feasible + (moved - feasible).clamp(-self.bins / 2, self.bins / 2)


def starting_design(problem: Problem, archive: Archive) -> Tensor:
    """The best design so far, by evaluations or else by bare rounds; or the middle of the space."""
    space = problem.space
    if len(archive):
        designs, losses = archive.x, rank(problem, archive).mean
    elif archive.results:
        designs = torch.stack([result.query.design for result in archive.results], dim=1)
        losses = torch.stack([result.loss for result in archive.results], dim=1)
    else:
        return space.project(archive.x.new_full((archive.runs, space.d), 0.5))
    best = losses.nan_to_num(torch.inf).argmin(dim=1)
    return space.project(designs[torch.arange(archive.runs), best])
