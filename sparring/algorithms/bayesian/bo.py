"""Bayesian optimisation: a Gaussian process, and one of BoTorch's analytic acquisitions."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from botorch.acquisition.analytic import (
    AnalyticAcquisitionFunction,
    LogExpectedImprovement,
    LogProbabilityOfImprovement,
    UpperConfidenceBound,
)
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.bayesian.maximise import QUICK, THOROUGH, Acquisition, Box, maximise
from sparring.algorithms.candidates import CandidateFilter
from sparring.algorithms.pooling import Pooling
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.surrogate import Surrogate
from sparring.gp.fit import GP
from sparring.gp.model import MarginalModel
from sparring.gp.posterior import Posterior
from sparring.gp.subset import take

LONGEST_START = 10
"""The most random designs to try before trusting a model."""
ANCHORS = 4
"""How many of the best designs the search looks around."""
REMEMBERED_FAILURES = 64
RISK_AVERSION = 1e3


class BayesianOptimisation(BatchAlgorithm):
    """A random initial design, then the maximiser of an acquisition function at each step."""

    NOISE_MARGIN = 1.0
    """A gain counts from this many standard deviations of the noise."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.pooling = Pooling(problem, archive)
        self.filter = CandidateFilter(problem, archive)
        self._surrogate = Surrogate(problem)
        self._search = THOROUGH if problem.thorough else QUICK

    @abstractmethod
    def criterion(self, model: MarginalModel, target: Tensor) -> AnalyticAcquisitionFunction:
        """BoTorch's acquisition function, given the standardised loss to beat (`runs × 1`)."""

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        if repeat := self.pooling.recheck(pending):
            return [repeat]
        known = self.archive.y.isfinite().sum(1)
        starting = (known < 3) | (known + len(pending) < min(2 * self.space.d + 2, LONGEST_START))
        shape = self.archive.runs, self._search.leaders
        candidates = (
            self.space.sample(shape, rng) if starting.all() else self._best_candidates(rng, pending)
        )
        if starting.any() and not starting.all():
            candidates = torch.where(
                starting[:, None, None], self.space.sample(shape, rng), candidates
            )
        return [self.filter.pick(candidates, rng, pending)]

    def _best_candidates(self, rng: torch.Generator, pending: Sequence[Query]) -> Tensor:
        """The designs `runs × m × d` with the highest acquisition, best first."""
        gp = self._surrogate.fit(self.archive.x, self.pooling.losses())
        anchors = self._anchors(gp)
        target = self._target(gp.posterior, anchors, pending)
        unpenalised = self._acquisition(self._fantasise(gp.posterior, pending), target)
        risk = self.filter.risk()

        def acquisition(designs: Tensor) -> Tensor:
            return unpenalised(designs) - RISK_AVERSION * risk(designs)

        centres, box = self._region(anchors)
        return maximise(acquisition, self.space, centres, self._search, rng, box)

    def _acquisition(self, posterior: Posterior, target: Tensor) -> Acquisition:
        acquisition = self.criterion(MarginalModel(posterior), target)
        return lambda designs: acquisition(self.space.features(designs)[:, :, None])

    def _region(self, anchors: Tensor) -> tuple[Tensor, Box | None]:
        """The designs to look around, and the box to stay in, if any."""
        return anchors, None

    def _anchors(self, gp: GP) -> Tensor:
        """`runs × k × d`: the evaluated designs that the model thinks best, made feasible."""
        designs = take(self.archive.x, gp.rows).nan_to_num()
        believed = gp.posterior.fitted().masked_fill(~self.space.contains(designs), torch.nan)
        rows = believed.topk(min(ANCHORS, len(self.archive)), largest=False).indices  # NaN is last
        rows = torch.where(believed.gather(1, rows).isnan(), rows[:, :1], rows)
        return self.space.project(take(designs, rows))

    def _target(self, posterior: Posterior, anchors: Tensor, pending: Sequence[Query]) -> Tensor:
        """`runs × 1`: the lowest loss that the model believes in, less the noise.

        The lowest observation would be a lucky draw. And a search that counts gains smaller than
        the noise crowds its best design with evaluations that teach it nothing.
        """
        incumbents = torch.cat([anchors, *(query.design[:, None] for query in pending)], dim=1)
        believed, _ = posterior.predict(self.space.features(incumbents))
        return (believed.amin(1) - self.NOISE_MARGIN * posterior.kernel.noise.sqrt())[:, None]

    def _fantasise(self, posterior: Posterior, pending: Sequence[Query]) -> Posterior:
        """The kriging believer's posterior, given the designs that are pending or have failed."""
        failed = ~self.archive.y.isfinite()
        count = min(int(failed.sum(1).max()), REMEMBERED_FAILURES)
        if not count and not pending:
            return posterior
        latest = (failed.cumsum(1) * failed).topk(count).indices
        designs = [take(self.archive.x, latest), *(query.design[:, None] for query in pending)]
        where = [failed.gather(1, latest), failed.new_ones(len(failed), len(pending))]
        features = self.space.features(torch.cat(designs, dim=1).nan_to_num())
        return posterior.believing(features, torch.cat(where, dim=1))


class ExpectedImprovementBO(BayesianOptimisation):
    """Bayesian optimisation by expected improvement (Jones, Schonlau and Welch, 1998)."""

    def criterion(self, model: MarginalModel, target: Tensor) -> AnalyticAcquisitionFunction:
        return LogExpectedImprovement(model, best_f=target[..., None], maximize=False)


class ConfidenceBoundBO(BayesianOptimisation):
    """Bayesian optimisation by a confidence bound, which explores more (Srinivas et al., 2010)."""

    BETA = 4.0
    """The bound lies two standard deviations from the mean."""

    def criterion(self, model: MarginalModel, target: Tensor) -> AnalyticAcquisitionFunction:
        return UpperConfidenceBound(model, beta=self.BETA, maximize=False)


class ImprovementProbabilityBO(BayesianOptimisation):
    """Bayesian optimisation by probability of improvement, which is greedier (Kushner, 1964)."""

    MARGIN = 0.01
    """Without a margin, the surest step on a noiseless system is a vanishing one."""

    def criterion(self, model: MarginalModel, target: Tensor) -> AnalyticAcquisitionFunction:
        best_f = target[..., None] - self.MARGIN
        return LogProbabilityOfImprovement(model, best_f=best_f, maximize=False)
