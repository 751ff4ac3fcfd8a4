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
from sparring.algorithms.bayesian.maximise import Box
from sparring.algorithms.bayesian.settings import TrustRegionSettings
from sparring.algorithms.elite import elite
from sparring.algorithms.protocol import Problem
from sparring.algorithms.surrogate import Surrogate
from sparring.gp.model import PreposteriorModel
from sparring.gp.posterior import Posterior
from sparring.gp.subset import take
from sparring.gp.warping import fit_warped


class TrustRegionBO(ExpectedImprovementBO):
    """Bayesian optimisation in a trust region, with a model made for noisy, skewed costs."""

    settings: TrustRegionSettings = TrustRegionSettings()

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self._surrogate = Surrogate(self.space, problem.thorough, fit_warped)
        self._record = elite(self.space, archive, 1)[1][:, 0]
        self._side = archive.x.new_full((archive.runs,), self.settings.first_side)
        self._streak = torch.zeros_like(self._side)
        """Successes in a row, or minus the failures."""
        kinds = zip(self.space.levels, self.space.choices, strict=True)
        self._least_reach = archive.x.new_tensor([1 if c else 1 / n if n else 0 for n, c in kinds])
        """However small the region, it holds an integer's neighbours and every choice."""

    def tell(self, results: Sequence[QueryResult]) -> None:
        for result in results:
            self._resize(result.loss < self._record)
            self._record = torch.fmin(self._record, result.loss)

    def _best_candidates(self, rng: torch.Generator, pending: Sequence[Query]) -> Tensor:
        """A search that has converged spends every other evaluation far away.

        A crowd of evaluations teaches little, and rare shocks elsewhere show only if it goes there.
        """
        candidates = super()._best_candidates(rng, pending)
        distances = torch.cdist(candidates[:, :1], self.archive.x, p=torch.inf)
        crowded = (distances < self.settings.crowd_radius).sum(2)[..., None] >= self.settings.crowd
        if (len(self.archive) + len(pending)) % 2 or not crowded.any():
            return candidates
        others = self.space.sample(candidates.shape[:2], rng)
        furthest = (others - candidates[:, :1]).norm(dim=2).argsort(dim=1, descending=True)
        return torch.where(crowded, take(others, furthest), candidates)

    def _resize(self, success: Tensor) -> None:
        """A region that has collapsed opens wide again, and keeps its data."""
        streak = torch.where(success, self._streak.relu() + 1, self._streak.clamp_max(0) - 1)
        settings = self.settings
        grow = streak >= settings.successes
        shrink = -streak >= max(settings.fewest_failures, self.space.d)
        side = (self._side * (1 + grow) / (1 + shrink)).clamp_max(settings.longest_side)
        self._side = side.masked_fill(side < settings.shortest_side, 2 * settings.first_side)
        self._streak = streak.masked_fill(grow | shrink, 0)

    def criterion(self, posterior: Posterior, best_f: Tensor) -> LogExpectedImprovement:
        model = PreposteriorModel(posterior, self.settings.inflation)
        return LogExpectedImprovement(model, best_f, maximize=False)

    def _region(self, anchors: Tensor) -> tuple[Tensor, Box | None]:
        """Costs often blow up at a bound, where a model extrapolates, so it is neared in steps."""
        centre, half = anchors[:, :1], self._side[:, None, None] / 2

        def reach(room: Tensor) -> Tensor:
            stride = (self.settings.approach * room).clamp_min(self.settings.last_step)
            return stride.minimum(half).maximum(self._least_reach).minimum(room)

        return centre, Box(centre - reach(centre), centre + reach(1 - centre))
