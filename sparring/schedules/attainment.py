"""The true worth of a set of designs on a replica, for a study with limits or several objectives.

It is the least first objective that the set's feasible designs attain, averaged over all bounds
that one might put on the other objectives. With one objective that is the best feasible value.
With several it falls in proportion as the hypervolume grows, and keeps the first one's units.
"""

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from sparring.algorithms.archive import Archive
from sparring.algorithms.maximise import around
from sparring.algorithms.modelling import fit_model, tried
from sparring.algorithms.protocol import Problem
from sparring.models.choice import (
    balanced,
    front,
    members,
    reference_point,
    span,
    undominated,
)
from sparring.models.gp.subset import take
from sparring.models.observations import joined
from sparring.replicas.replica import Replica

BOUNDS = 256
"""How many sets of bounds on the other objectives are averaged over."""
LARGEST_FRONT = 48


class Attainment:
    """It searches each replica for its true front, which sets the range of the bounds."""

    def __init__(self, problem: Problem, replica: Replica, rng: torch.Generator) -> None:
        self._problem, self._goals, self._replica = problem, problem.goals, replica
        self._count = count = len(problem.goals.objectives)
        values = self._search(rng)
        losses, met = values[..., :count], self._met(values)
        rows = undominated(losses, met) if count > 1 else met
        reference, low = reference_point(self._goals, losses, rows), span(losses, rows)[0]
        shares = SobolEngine(count, scramble=True, seed=0).draw(BOUNDS if count > 1 else 1)
        self._bounds = low.minimum(reference).lerp(reference, shares.to(low))[..., 1:]
        self._worst = reference[..., :1]
        """What a set is worth that has no design within the limits and the bounds."""
        self.best = self._attained(values).amin(1).mean(1)
        """`runs`: the worth of the true front."""
        self.extent = (self._worst[:, 0, 0] - self.best).relu()

    def recommend(self, archive: Archive) -> tuple[Tensor, Tensor]:
        """Each run's answer `runs × d`, and its front `runs × k × d`, among those it tried."""
        known, space = tried(fit_model(self._problem, archive), archive), self._problem.space
        rows = front(self._goals, known)
        designs = take(known.designs, members(rows, LARGEST_FRONT))
        return space.project(balanced(known, rows).designs[:, 0]), space.project(designs)

    def __call__(self, designs: Tensor) -> Tensor:
        """`runs × k`: the worth of the first one, two and so on of `runs × k × d`."""
        return self._attained(self._values(designs)).cummin(1).values.mean(2)

    def _attained(self, values: Tensor) -> Tensor:
        """`runs × k × bounds`, from `runs × k × goals`."""
        within = (values[:, :, None, 1 : self._count] <= self._bounds[:, None]).all(3)
        counts = within & self._met(values)[..., None]
        return values[..., :1].minimum(self._worst).where(counts, self._worst)

    def _values(self, designs: Tensor) -> Tensor:
        """An outcome that the replicas do not have is taken to be 0, which favours no design."""
        return self._goals.values(joined(*self._replica.outcomes(designs))).nan_to_num()

    def _met(self, values: Tensor) -> Tensor:
        return (values[..., self._count :] <= 0).all(2)

    def _search(self, rng: torch.Generator) -> Tensor:
        """The values `runs × k × goals` of random designs, and of those bred from the best."""
        space, runs = self._problem.space, len(self._replica.weights)
        samples, generations, brood = (64, 6, 32) if self._problem.chain else (128, 10, 64)
        values = self._values(designs := space.sample((runs, samples), rng))
        scale = values.std(1, keepdim=True).clamp_min(1e-300)
        for radius in np.geomspace(0.6, 0.05, generations):
            scaled = (values - values.amin(1, keepdim=True)) / scale
            weights = space.uniform((runs, brood, 1, self._count), rng) ** 2
            merit = (weights * scaled[:, None, :, : self._count]).amax(3)
            excess = (values / scale)[..., self._count :].relu().sum(2)
            parents = take(designs, (merit + 1e3 * excess[:, None]).argmin(2))
            children = space.project(around(parents, brood, radius, space, rng))
            designs = torch.cat([designs, children], dim=1)
            values = torch.cat([values, self._values(children)], dim=1)
        return values
