"""Bayesian optimisation of several outcomes.

The acquisition is the expected gain in hypervolume (Emmerich, 2005), times the chance of meeting
the limits (Gardner et al., 2014). With one objective that gain is the expected improvement.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor
from torch.nn.functional import softplus

from sparring.algorithms.archive import Query
from sparring.algorithms.bayesian.maximise import Box, maximise, shortest_steps
from sparring.algorithms.bayesian.settings import OutcomeSettings
from sparring.algorithms.goals.beliefs import Beliefs, log_chance, predict
from sparring.algorithms.goals.choice import LIKELY, front, reference_point
from sparring.algorithms.protocol import BatchAlgorithm, Problem

LOGISTIC = 3**0.5 / torch.pi
"""The scale of a logistic distribution whose standard deviation is 1."""


class OutcomeBO(BatchAlgorithm):
    """Bayesian optimisation with limits on outcomes, or of several objectives by hypervolume."""

    settings = OutcomeSettings()
    serves_goals = True

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if problem.goals else "it needs a limit on an outcome, or several objectives"

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        space, settings = self.space, self.settings
        known = int(self.archive.y.isfinite().sum())
        starting = known < 3 or known + len(pending) < min(
            2 * space.d + 2, settings.initial_designs
        )
        if starting or not len((beliefs := Beliefs.of(self.problem, self.archive)).designs):
            return [self.filter.pick(space.sample((1, settings.search.leaders), rng), rng, pending)]
        rows = front(beliefs)  # Gains count from what is safe, which draws the search inside.
        reached = beliefs.losses[rows[beliefs.chance[rows] >= LIKELY]]
        models = beliefs.models
        if pending:  # They are believed to come out at their means.
            awaited = space.features(torch.stack([query.design for query in pending], dim=1))
            mean, sd = predict(models, awaited)
            likely = log_chance(beliefs.goals, mean, sd).exp() >= LIKELY
            reached = torch.cat([reached, mean[: reached.shape[1], likely].T])
            everywhere = awaited[..., 0].isfinite()
            models = [
                replace(m, posterior=m.posterior.believing(awaited, everywhere)) for m in models
            ]
        cells = _open_cells(reached, reference_point(beliefs, rows)) if len(reached) else None

        def acquisition(designs: Tensor) -> Tensor:
            mean, sd = predict(models, space.features(designs))
            gain = 0 if cells is None else _log_gain(cells, mean, sd)
            return (gain + log_chance(beliefs.goals, mean, sd))[None]

        anchors = beliefs.designs[None, torch.cat([rows, front(beliefs, LIKELY)]).unique()]
        least = settings.reaches[(len(self.archive) + len(pending)) % len(settings.reaches)]
        reach = (2 * anchors.new_tensor(shortest_steps(space))).clamp_min(least)
        low, high = anchors.aminmax(dim=1, keepdim=True)
        box = Box((low - reach).clamp_min(0), (high + reach).clamp_max(1))
        best = maximise(
            self.filter.penalised(acquisition), space, anchors, settings.search, rng, box
        )
        return [self.filter.pick(best, rng, pending)]


def _open_cells(losses: Tensor, reference: Tensor) -> Tensor:
    """Boxes that tile what `k × objectives` losses leave undominated: `2 × cells × objectives`."""
    if len(reference) == 1:
        return torch.stack([losses.new_full((1, 1), -torch.inf), losses.amin(0, keepdim=True)])
    return -FastNondominatedPartitioning(-reference, -losses).get_hypercell_bounds().flip(0)


def _log_gain(cells: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """`m`. Objectives are independent, so the gain in a cell is the product of their own.

    Each is taken to be logistic, whose tails keep the gain from vanishing far from the front.
    """
    count = cells.shape[-1]
    scale = (LOGISTIC * sd[:count].T[:, None]).clamp_min(1e-300)
    lower, upper = softplus((cells[:, None] - mean[:count].T[:, None]) / scale)
    return (scale * (upper - lower)).clamp_min(1e-300).log().sum(2).logsumexp(1)
