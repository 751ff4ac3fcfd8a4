"""Bayesian optimisation by the knowledge gradient in a trust region, made for noisy costs.

The region is a box around the design that is believed best (Eriksson et al., 2019). The model
warps the losses and has an additive trend.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.bayesian.bo import BayesianOptimisation
from sparring.algorithms.bayesian.maximise import Box, around, maximise, shortest_steps
from sparring.algorithms.bayesian.settings import TrustRegionSettings
from sparring.algorithms.protocol import Problem
from sparring.algorithms.surrogate import Surrogate
from sparring.models.gp.lookahead import KnowledgeGradient, challenge
from sparring.models.gp.posterior import Posterior
from sparring.models.gp.subset import take
from sparring.models.gp.warping import fit_loss
from sparring.study.space.cube import Space


def trust_region(space: Space, centre: Tensor, settings: TrustRegionSettings) -> Box:
    """Around `runs × 1 × d`. It holds an integer's neighbours and every choice.

    Costs often blow up at a bound, where a model extrapolates, so a bound is neared in steps.
    """
    kinds = zip(space.levels, space.choices, strict=True)
    least = centre.new_tensor([1 if choices else 1 / n if n else 0 for n, choices in kinds])

    def reach(room: Tensor) -> Tensor:
        stride = (settings.approach * room).clamp(settings.last_step, settings.reach)
        return stride.maximum(least).minimum(room)

    return Box(centre - reach(centre), centre + reach(1 - centre))


class TrustRegionBO(BayesianOptimisation):
    """Bayesian optimisation in a trust region, with a model made for noisy, skewed costs."""

    settings: TrustRegionSettings = TrustRegionSettings()

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self._surrogate = Surrogate(self.space, problem.thorough, fit_loss)

    def propose(
        self, posterior: Posterior, anchors: Tensor, rng: torch.Generator, pending: Sequence[Query]
    ) -> Tensor:
        space, settings, turn = self.space, self.settings, len(self.archive) + len(pending)
        box = trust_region(space, anchors[:, :1], settings)
        lowness = self.filter.penalised(lambda x: -posterior.mean(space.features(x)))
        best = maximise(lowness, space, anchors, settings.descent, rng, box)
        if inflation := settings.inflations[turn % len(settings.inflations)]:
            optimum = best[:, :1]
            rivals = self._rivals(posterior, optimum, anchors, box, rng)
            moves = self._moves(optimum, box, rng)
            gain = KnowledgeGradient(posterior, *map(space.features, (optimum, rivals, moves)))
            acquisition = self.filter.penalised(lambda x: gain(space.features(x), inflation))
            best = maximise(acquisition, space, optimum, settings.search, rng, box)
        return best if turn % 2 else self._away_from_crowd(best, rng)

    def _rivals(
        self, posterior: Posterior, optimum: Tensor, anchors: Tensor, box: Box, rng: torch.Generator
    ) -> Tensor:
        """`runs × k × d`: the designs of the region that have most to gain over the optimum."""
        space, count = self.space, self.settings.rivals
        near = around(optimum, 4 * count, self.settings.reach, space, rng)
        far = box.uniform(space, count, rng)
        designs = torch.cat([anchors, box.project(space, torch.cat([near, far], dim=1))], dim=1)
        gain = partial(challenge, posterior, space.features(optimum))
        promise = self.filter.penalised(
            lambda x: gain(space.features(x), self.settings.rival_inflation)
        )
        return take(designs, promise(designs).topk(count).indices)

    def _moves(self, optimum: Tensor, box: Box, rng: torch.Generator) -> Tensor:
        """`runs × d × j × d`: steps along each axis, whose lengths vary between proposals."""
        space = self.space
        steps = optimum.new_tensor(self.settings.moves) * 3 ** (space.uniform((1,), rng) - 0.5)
        lengths = steps.abs().maximum(optimum.new_tensor(shortest_steps(space))[:, None])
        moves = (lengths * steps.sign()).T.diag_embed().transpose(0, 1)
        return box.project(space, optimum + moves.flatten(0, 1)).unflatten(1, moves.shape[:2])

    def _away_from_crowd(self, candidates: Tensor, rng: torch.Generator) -> Tensor:
        """Distant designs in place of the candidates, in the runs whose search has converged.

        A crowd of evaluations teaches little, and rare shocks elsewhere show only if it goes there.
        """
        distances = torch.cdist(candidates[:, :1], self.archive.x, p=torch.inf)
        crowded = (distances < self.settings.crowd_radius).sum(2)[..., None] >= self.settings.crowd
        if not crowded.any():
            return candidates
        others = self.space.sample(candidates.shape[:2], rng)
        furthest = (others - candidates[:, :1]).norm(dim=2).argsort(dim=1, descending=True)
        return torch.where(crowded, take(others, furthest), candidates)
