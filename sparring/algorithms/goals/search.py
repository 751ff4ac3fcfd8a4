"""Bayesian optimisation of several outcomes.

The acquisition is the expected gain in hypervolume, times the chance of meeting the limits
(Gardner et al., 2014). With one objective that gain is the expected improvement.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.bayesian.hypervolume import cells_of, log_gain
from sparring.algorithms.bayesian.maximise import Box, maximise, shortest_steps
from sparring.algorithms.bayesian.settings import BOSettings, OutcomeSettings
from sparring.algorithms.goals.beliefs import Beliefs, GoalModels
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.models.choice import LIKELY, front, members, reference_point
from sparring.models.gp.subset import take

ANCHORS = 32
"""The most designs of the front that a proposal looks around."""
INFORMED_DESIGNS = 4
"""The random designs to try first, if there is a prior mean for them to test."""
FIRST_MARGIN = 0.2
"""How far inside a limit a chain's first design lies, in standard deviations over the space."""
INFLATION = 1.5
"""Of an objective's error, since a model is overconfident among the designs that it chose."""
ROOM = 1.0
"""How far gains count beyond the ends of the front, as a share of its extent."""


class OutcomeBO(BatchAlgorithm):
    """Bayesian optimisation with limits on outcomes, or of several objectives by hypervolume."""

    settings = OutcomeSettings()
    serves_goals = True

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self._models = GoalModels(problem, archive)
        self._search = (self.settings if problem.thorough else BOSettings().raced()).search

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if problem.goals else "it needs a limit on an outcome, or several objectives"

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        space, known = self.space, int(self.archive.y.isfinite().sum(1).max())
        candidates = space.sample((self.archive.runs, self._search.leaders), rng)
        initial = min(2 * space.d + 2, self.settings.initial_designs)
        initial = min(initial, INFORMED_DESIGNS) if self._models.priors.exist else initial
        if known >= 3 and known + len(pending) >= initial:
            beliefs = self._models.beliefs()
            if (ready := beliefs.tried.usable.any(1)).any():
                best = self._best_candidates(beliefs, rng, pending)
                candidates = best.where(ready[:, None, None], candidates)
        elif not len(self.archive) and not pending and self.archive.results:
            candidates = self._first_candidates(rng)
        return [self.filter.pick(candidates, rng, pending)]

    def _first_candidates(self, rng: torch.Generator) -> Tensor:
        """For a chain's first evaluation: balanced designs that its pilot shows to be safe."""
        assert self.problem.goals
        designs = self.space.sample((self.archive.runs, self._search.anywhere), rng)
        if (guesses := self._models.priors.guesses(designs)) is None:
            return designs
        count = len(self.problem.goals.objectives)
        scaled = (guesses / guesses.std(1, keepdim=True)).nan_to_num(0, 0, 0)
        excess = (scaled[..., count:] + FIRST_MARGIN).relu().sum(2)
        worst = (scaled - scaled.amin(1, keepdim=True))[..., :count].amax(2)
        return take(designs, (worst + 1e3 * excess).argsort(1))

    def _best_candidates(
        self, beliefs: Beliefs, rng: torch.Generator, pending: Sequence[Query]
    ) -> Tensor:
        """The designs `runs × m × d` with the highest acquisition, best first."""
        space, goals, known = self.space, beliefs.goals, beliefs.tried
        rows = front(goals, known)  # Gains count from what is safe, which draws the search inside.
        reference = reference_point(goals, known.losses, rows, ROOM)
        near = rows | front(goals, known, LIKELY)
        anchors = take(known.designs, members(near, ANCHORS, space.uniform(near.shape, rng)))
        if pending:
            awaited = beliefs.at(torch.stack([query.design for query in pending], dim=1))
            known, rows = known + awaited, torch.cat([rows, awaited.usable], dim=1)
            beliefs = beliefs.believing(awaited.designs)
        rows = rows & (known.chance >= LIKELY)
        reached = take(known.losses, members(rows, rows.shape[1]))
        cells = cells_of(reached, reference, thorough=self.problem.thorough)

        def acquisition(designs: Tensor) -> Tensor:
            """Until a design is likely to meet the limits, only the chance of that counts."""
            at = beliefs.foreseen(designs)
            return (
                log_gain(cells, at.losses, INFLATION * at.errors) * rows.any(1, keepdim=True)
                + at.log_chance
            )

        box = self._region(anchors, len(self.archive) + len(pending))
        return maximise(self.filter.penalised(acquisition), space, anchors, self._search, rng, box)

    def _region(self, anchors: Tensor, turn: int) -> Box:
        least = self.settings.reaches[turn % len(self.settings.reaches)]
        reach = (2 * anchors.new_tensor(shortest_steps(self.space))).clamp_min(least)
        low, high = anchors.aminmax(dim=1, keepdim=True)
        return Box((low - reach).clamp_min(0), (high + reach).clamp_max(1))
