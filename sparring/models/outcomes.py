"""The one posterior over a study's outcomes. The search, the answer and the report all read it."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, Self

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor
from torch.special import log_ndtr

from sparring.models.choice import SURE
from sparring.models.estimates import Estimates
from sparring.models.process import Process
from sparring.study.goals import Goals
from sparring.study.space.cube import Space


class OutcomeModel(Model):
    """An independent process for each objective, as a loss, and for each limit, as an excess.

    One objective with no limit is the case of one process. Designs are `runs × m × d`.
    """

    def __init__(self, goals: Goals, space: Space, processes: Sequence[Process]) -> None:
        super().__init__()
        self.goals, self.space, self.processes = goals, space, processes
        self.objectives = processes[: len(goals.objectives)]
        self.limits = processes[len(goals.objectives) :]

    @property
    def num_outputs(self) -> int:
        return len(self.processes)

    def posterior(self, X: Tensor, *_: Any, **options: Any) -> Posterior:
        """BoTorch's view of a single run: the goals' means `… × q × goals` at `… × q × d`."""
        parts = [each.joint(self.space.features(X)) for each in self.processes]
        joint = MultitaskMultivariateNormal.from_independent_mvns(parts) if parts[1:] else parts[0]

        def by_goal(convert: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
            columns = zip(*(each.flatten(0, -2).T[:, None] for each in tensors), strict=True)
            found = [convert(p, *own) for p, own in zip(self.processes, columns, strict=True)]
            return torch.stack(found, dim=-1).view(tensors[0].shape)

        def values(levels: Tensor, *_: Tensor) -> Tensor:
            return by_goal(lambda process, own: process.expected(own), levels)

        def variances(*moments: Tensor) -> Tensor:
            return by_goal(lambda process, *own: process.scaling.restore(*own)[1], *moments)

        posterior = TransformedPosterior(GPyTorchPosterior(joint), values, values, variances)
        transform = options.get("posterior_transform")
        return transform(posterior) if transform else posterior

    def at(self, designs: Tensor) -> Estimates:
        """What is believed of each design. All of them are marked as usable."""
        x, count = self.space.features(designs), len(self.objectives)
        moments = [(each, *each.predict(x)) for each in self.processes]
        means = torch.stack([each.expected(level) for each, level, _ in moments], dim=2)
        variances = [each.scaling.restore(*own)[1] for each, *own in moments[:count]]
        chances = (log_ndtr(each.margin(*own)) for each, *own in moments[count:])
        return Estimates(
            designs,
            losses=means[..., :count],
            errors=torch.stack(variances, dim=2).sqrt(),
            excess=means[..., count:],
            log_chance=sum(chances, torch.zeros_like(means[..., 0])),
            usable=torch.ones_like(means[..., 0], dtype=torch.bool),
        )

    def log_chance(self, designs: Tensor, *, after_a_run: bool = False) -> Tensor:
        """`runs × m`: that every limit holds; or that one more run there would make that sure.

        In the second, an error that is small beside the noise counts for little.
        """
        x, total = self.space.features(designs), torch.zeros_like(designs[..., 0])
        for limit in self.limits:
            level, variance = limit.predict(x)
            margin, learnt = limit.margin(level, variance), variance / (variance + limit.noise)
            if after_a_run:
                margin = (margin - NormalDist().inv_cdf(SURE) * (1 - learnt).sqrt()) / learnt.sqrt()
            total = total + log_ndtr(margin)
        return total

    def believing(self, designs: Tensor, where: Tensor) -> Self:
        """As if the designs for which `where` is true had come out at their means."""
        x = self.space.features(designs.nan_to_num())
        return type(self)(self.goals, self.space, [p.believing(x, where) for p in self.processes])
