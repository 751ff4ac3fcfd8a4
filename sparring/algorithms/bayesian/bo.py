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
from sparring.algorithms.bayesian.maximise import maximise
from sparring.algorithms.bayesian.settings import AnalyticSettings, BOSettings
from sparring.algorithms.pooling import Pooling
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.surrogate import Surrogate
from sparring.models.gp.fit import GP
from sparring.models.gp.model import MarginalModel
from sparring.models.gp.posterior import Posterior
from sparring.models.gp.subset import take


class BayesianOptimisation(BatchAlgorithm):
    """The middle and some random designs, then the maximiser of an acquisition at each step."""

    settings = BOSettings()

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.pooling = Pooling(problem, archive)
        self.settings = self.settings if problem.thorough else self.settings.raced()
        self._surrogate = Surrogate(self.space, problem.thorough)

    @abstractmethod
    def propose(
        self, posterior: Posterior, anchors: Tensor, rng: torch.Generator, pending: Sequence[Query]
    ) -> Tensor:
        """Candidates `runs × m × d`, best first, given the best designs so far, `runs × k × d`."""

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        if repeat := self.pooling.recheck(pending):
            return [repeat]
        if not len(self.archive) and not pending:
            return [Query(self.space.middle(self.archive.runs))]
        known = self.archive.y.isfinite().sum(1)
        initial = min(2 * self.space.d + 2, self.settings.initial_designs)
        starting = (known < 3) | (known + len(pending) < initial)
        if starting.all():
            shape = self.archive.runs, self.settings.search.leaders
            return [self.filter.pick(self.space.sample(shape, rng), rng, pending)]
        gp = self._surrogate.fit(self.archive.x, self.pooling.losses())
        posterior = self._fantasise(gp.posterior, pending)
        candidates = self.propose(posterior, self._anchors(gp), rng, pending)
        if starting.any():
            anywhere = self.space.sample(candidates.shape[:2], rng)
            candidates = anywhere.where(starting[:, None, None], candidates)
        return [self.filter.pick(candidates, rng, pending)]

    def _anchors(self, gp: GP) -> Tensor:
        """`runs × k × d`: the evaluated designs that the model thinks best, made feasible."""
        designs = take(self.archive.x, gp.rows).nan_to_num()
        believed = gp.posterior.fitted().masked_fill(~self.space.contains(designs), torch.nan)
        count = min(self.settings.anchors, len(self.archive))
        rows = believed.topk(count, largest=False).indices  # NaN is last
        rows = torch.where(believed.gather(1, rows).isnan(), rows[:, :1], rows)
        return self.space.project(take(designs, rows))

    def _fantasise(self, posterior: Posterior, pending: Sequence[Query]) -> Posterior:
        """The kriging believer's posterior, given the designs that are pending or have failed."""
        failed = ~self.archive.y.isfinite()
        count = min(int(failed.sum(1).max()), self.settings.remembered_failures)
        if not count and not pending:
            return posterior
        latest = (failed.cumsum(1) * failed).topk(count).indices
        designs = [take(self.archive.x, latest), *(query.design[:, None] for query in pending)]
        where = [failed.gather(1, latest), failed.new_ones(len(failed), len(pending))]
        features = self.space.features(torch.cat(designs, dim=1).nan_to_num())
        return posterior.believing(features, torch.cat(where, dim=1))


class AnalyticBO(BayesianOptimisation):
    """It maximises one of BoTorch's analytic acquisitions over the whole space."""

    settings: AnalyticSettings = AnalyticSettings()

    @abstractmethod
    def criterion(self, posterior: Posterior, best_f: Tensor) -> AnalyticAcquisitionFunction:
        """BoTorch's acquisition function, given the standardised loss to beat (`runs × 1 × 1`)."""

    def propose(
        self, posterior: Posterior, anchors: Tensor, rng: torch.Generator, pending: Sequence[Query]
    ) -> Tensor:
        target = self._target(posterior, anchors, pending)
        criterion = self.criterion(posterior, target[:, None, None])
        acquisition = self.filter.penalised(lambda x: criterion(self.space.features(x)[:, :, None]))
        return maximise(acquisition, self.space, anchors, self.settings.search, rng)

    def _target(self, posterior: Posterior, anchors: Tensor, pending: Sequence[Query]) -> Tensor:
        """`runs`: the lowest loss that the model believes in, less the noise.

        The lowest observation would be a lucky draw. And a search that counts gains smaller than
        the noise crowds its best design with evaluations that teach it nothing.
        """
        incumbents = torch.cat([anchors, *(query.design[:, None] for query in pending)], dim=1)
        believed = posterior.mean(self.space.features(incumbents))
        return believed.amin(1) - self.settings.noise_margin * posterior.kernel.noise.sqrt()


class ExpectedImprovementBO(AnalyticBO):
    """Bayesian optimisation by expected improvement (Jones, Schonlau and Welch, 1998)."""

    def criterion(self, posterior: Posterior, best_f: Tensor) -> AnalyticAcquisitionFunction:
        return LogExpectedImprovement(MarginalModel(posterior), best_f, maximize=False)


class ConfidenceBoundBO(AnalyticBO):
    """Bayesian optimisation by a confidence bound, which explores more (Srinivas et al., 2010)."""

    def criterion(self, posterior: Posterior, best_f: Tensor) -> AnalyticAcquisitionFunction:
        return UpperConfidenceBound(MarginalModel(posterior), self.settings.beta, maximize=False)


class ImprovementProbabilityBO(AnalyticBO):
    """Bayesian optimisation by probability of improvement, which is greedier (Kushner, 1964)."""

    def criterion(self, posterior: Posterior, best_f: Tensor) -> AnalyticAcquisitionFunction:
        best_f = best_f - self.settings.least_gain
        return LogProbabilityOfImprovement(MarginalModel(posterior), best_f, maximize=False)
