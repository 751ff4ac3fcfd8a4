"""The true worth of a set of designs on a replica, by which every race is scored.

It is the least first objective that the set's feasible designs attain, averaged over all bounds
that one might put on the other objectives. With one objective that is the best feasible value.
With several it falls in proportion as the hypervolume grows, and keeps the first one's units.
"""

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from sparring.algorithms.maximise import Effort, maximise
from sparring.algorithms.protocol import Problem
from sparring.algorithms.scalarisation import achievement, aims
from sparring.models.choice import reference_point, span, undominated
from sparring.models.observations import joined
from sparring.replicas.replica import Replica

BOUNDS = 256
"""How many sets of bounds on the other objectives are averaged over."""
AIMS = 12
"""How many points of a front are searched for."""
PENALTY = 1e3
"""For breaking a limit by as much as its outcome varies."""
SEARCH = Effort(anywhere=96, nearby=32, generations=8, brood=64, finest=0.02, leaders=3)
CHAIN_SEARCH = Effort(anywhere=24, nearby=8, generations=5, brood=24, finest=0.02, leaders=2)
"""Each design of a chain takes a long run."""


class Attainment:
    """It searches each replica for its true front, which sets the range of the bounds."""

    def __init__(
        self, problem: Problem, replica: Replica, starts: Tensor, rng: torch.Generator
    ) -> None:
        """The search sets out from `starts`, which are `runs × k × d`."""
        self._goals, self._replica = problem.goals, replica
        self._count = count = len(problem.goals.objectives)
        effort = CHAIN_SEARCH if problem.chain else SEARCH
        sample = self._values(problem.space.sample((len(starts), effort.anywhere), rng))
        spread = sample.quantile(0.9, 1, keepdim=True) - sample.quantile(0.1, 1, keepdim=True)
        self.spread = spread[:, 0, 0]
        """`runs`: how much the first objective varies over the space."""
        seen, scale = [sample], spread.where(spread > 0, 1)
        targets = aims(AIMS, count).to(sample) if count > 1 else sample.new_zeros(1, 1)

        def merits(designs: Tensor) -> Tensor:
            seen.append(self._values(designs))
            shares = (seen[-1] - sample.amin(1, keepdim=True)) / scale
            excess = (seen[-1] / scale)[..., count:].relu().sum(2, keepdim=True)
            return -achievement(shares[:, :, None, :count], targets) - PENALTY * excess

        maximise(merits, problem.space, starts, effort, rng)
        values = torch.cat(seen, dim=1)
        losses, met = values[..., :count], self._met(values)
        rows = undominated(losses, met) if count > 1 else met
        reference, low = reference_point(self._goals, losses, rows), span(losses, rows)[0]
        shares = SobolEngine(count, scramble=True, seed=0).draw(BOUNDS if count > 1 else 1)
        self._bounds = low.minimum(reference).lerp(reference, shares.to(low))[..., 1:]
        self.worst = reference[..., :1]
        """`runs × 1 × 1`: the worth of a set with no design within the limits and the bounds."""
        self.best = self._attained(values).amin(1).mean(1)
        """`runs`: the worth of the true front."""

    def __call__(self, designs: Tensor) -> Tensor:
        """`runs`: the worth of a set `runs × k × d`."""
        return self._attained(self._values(designs)).amin(1).mean(1)

    def along(self, opening: Tensor, path: Tensor) -> Tensor:
        """`runs × (1 + m)` losses: the worth of a set, and one for each design that then joins it.

        That is the set's new worth if the design improves it, and otherwise the design's own.
        """
        attained, first = (
            self._attained(self._values(torch.cat([opening, path], 1))),
            opening.shape[1],
        )
        worth, own = attained.cummin(1).values.mean(2)[:, first - 1 :], attained[:, first:].mean(2)
        return torch.cat([worth[:, :1], worth[:, 1:].where(worth.diff() < 0, own)], dim=1)

    def _attained(self, values: Tensor) -> Tensor:
        """`runs × k × bounds`, from `runs × k × goals`."""
        within = (values[:, :, None, 1 : self._count] <= self._bounds[:, None]).all(3)
        counts = within & self._met(values)[..., None]
        return values[..., :1].minimum(self.worst).where(counts, self.worst)

    def _values(self, designs: Tensor) -> Tensor:
        """An outcome that the replicas do not have is taken to be 0, which favours no design."""
        return self._goals.values(joined(*self._replica.outcomes(designs))).nan_to_num()

    def _met(self, values: Tensor) -> Tensor:
        return (values[..., self._count :] <= 0).all(2)
