"""Bayesian optimisation in a trust region (TuRBO; Eriksson et al., 2019), made for noisy costs.

The region is a box around the design that is believed best. It doubles after a run of successes
and halves after a run of failures. The model warps the losses and has an additive trend.
"""

from collections.abc import Sequence

import torch
from botorch.acquisition.analytic import LogExpectedImprovement
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.bayesian.bo import ExpectedImprovementBO
from sparring.algorithms.bayesian.maximise import QUICK, Acquisition, Box, Search
from sparring.algorithms.elite import elite
from sparring.algorithms.protocol import Problem
from sparring.algorithms.surrogate import Surrogate
from sparring.gp.model import PreposteriorModel
from sparring.gp.posterior import Posterior
from sparring.gp.subset import take
from sparring.gp.warping import fit_warped

FIRST_SIDE, SHORTEST_SIDE, LONGEST_SIDE = 0.6, 0.05, 1.6
SUCCESSES, FEWEST_FAILURES = 2, 4
APPROACH, LAST_STEP = 0.75, 0.08
"""A step covers at most this share of the way to a bound, until the bound is that near."""
CROWD, CROWD_RADIUS = 4, 0.02
OPTIMISM = 2.0
"""A model fitted to designs that it chose is overconfident, so its variance is inflated."""
THOROUGH = Search(96, 160, leaders=4, radii=(0.15, 0.06, 0.02, 0.005), refinements=40)
"""Climbing the acquisition to its very top costs more, and found no better designs."""


class TrustRegionBO(ExpectedImprovementBO):
    """Bayesian optimisation in a trust region, with a model made for noisy, skewed costs."""

    NOISE_MARGIN = 0.3

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self._surrogate = Surrogate(problem, fit_warped)
        self._search = THOROUGH if problem.thorough else QUICK
        self._record = elite(self.space, archive, 1)[1][:, 0]
        self._side = archive.x.new_full((archive.runs,), FIRST_SIDE)
        self._streak = torch.zeros_like(self._side)
        """Successes in a row, or minus the failures."""
        self._least_reach = archive.x.new_tensor(
            [*map(_least_reach, self.space.levels, self.space.choices)]
        )

    def tell(self, results: Sequence[QueryResult]) -> None:
        for result in results:
            self._resize(result.loss < self._record)
            self._record = torch.fmin(self._record, result.loss)

    def _best_candidates(self, rng: torch.Generator, pending: Sequence[Query]) -> Tensor:
        """A search that has converged spends every other evaluation far away.

        A crowd of evaluations teaches little, and rare shocks elsewhere show only if it goes there.
        """
        candidates = super()._best_candidates(rng, pending)
        near = torch.cdist(candidates[:, :1], self.archive.x, p=torch.inf) < CROWD_RADIUS
        crowded = near.sum(2, keepdim=True) >= CROWD
        if (len(self.archive) + len(pending)) % 2 or not crowded.any():
            return candidates
        others = self.space.sample(candidates.shape[:2], rng)
        furthest = (others - candidates[:, :1]).norm(dim=2).argsort(dim=1, descending=True)
        return torch.where(crowded, take(others, furthest), candidates)

    def _resize(self, success: Tensor) -> None:
        """A region that has collapsed opens wide again, and keeps its data."""
        streak = torch.where(success, self._streak.relu() + 1, self._streak.clamp_max(0) - 1)
        grow, shrink = streak >= SUCCESSES, -streak >= max(FEWEST_FAILURES, self.space.d)
        side = (self._side * (1 + grow) / (1 + shrink)).clamp_max(LONGEST_SIDE)
        self._side = side.masked_fill(side < SHORTEST_SIDE, 2 * FIRST_SIDE)
        self._streak = streak.masked_fill(grow | shrink, 0)

    def _acquisition(self, posterior: Posterior, target: Tensor) -> Acquisition:
        model = PreposteriorModel(posterior, OPTIMISM)
        acquisition = LogExpectedImprovement(model, best_f=target[..., None], maximize=False)
        return lambda designs: acquisition(self.space.features(designs)[:, :, None])

    def _region(self, anchors: Tensor) -> tuple[Tensor, Box | None]:
        """Costs often blow up at a bound, where a model extrapolates, so it is neared in steps."""
        centre = anchors[:, :1]

        def reach(room: Tensor) -> Tensor:
            stride = (APPROACH * room).clamp_min(LAST_STEP).minimum(self._side[:, None, None] / 2)
            return stride.maximum(self._least_reach).minimum(room)

        return centre, Box(centre - reach(centre), centre + reach(1 - centre))


def _least_reach(levels: int, choices: int) -> float:
    """However small the region, it holds an integer's neighbours and every choice."""
    if choices:
        return 1
    return 1 / levels if levels else 0
