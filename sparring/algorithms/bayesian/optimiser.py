"""The one Bayesian optimiser: an acquisition of the posterior, maximised in a trust region."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.bayesian.acquisitions import acquisition, posterior_mean
from sparring.algorithms.bayesian.settings import Settings
from sparring.algorithms.bayesian.situation import PENALTY, Situation
from sparring.algorithms.maximise import HASTY, Box, maximise
from sparring.algorithms.modelling import Modeller
from sparring.algorithms.protocol import BatchAlgorithm, Knowledge, Problem
from sparring.algorithms.rechecks import misleading, recheck
from sparring.algorithms.starting import first_design
from sparring.models.choice import FEASIBLE, LIKELY, members, reference_point, standing
from sparring.models.estimates import Estimates
from sparring.models.gp.subset import GOLDEN, take
from sparring.models.outcomes import OutcomeModel

FEWEST_ROWS = 3
ANCHORS = 4, 32
"""The fewest of the best designs that a proposal looks around, and the most of a front."""
REMEMBERED_FAILURES = 64
TIED = 1.0
"""In standard errors. The region holds each design that trails the best by less, so that under
heavy noise one lucky row cannot place it."""
ROOM = 1.0
"""How far gains count beyond the ends of a front, as a share of its extent."""


class BayesianOptimiser(BatchAlgorithm):
    """Bayesian optimisation in a trust region, on a model that uses all that is known."""

    settings = Settings()
    rivals_surrogates = True

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        self.modeller = Modeller(problem, archive, self.settings.model)

    @classmethod
    def knowledge(cls) -> tuple[Knowledge, ...]:
        return cls.settings.model.knowledge

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        """The middle and some random designs, and from then on the acquisition's maximiser.

        Low-fidelity rows take the place of those first designs.
        """
        archive, space, low = self.archive, self.space, self.modeller.low_fidelity
        if not len(archive) and not pending:
            first = first_design(self.problem, archive, rng) if low else space.middle(archive.runs)
            return [Query(first)]
        known = self.problem.goals.values(archive.outcomes).isfinite().sum(1).amin(1)
        known += (known > 0) * len(low.rows if low else ())
        initial = min(2 * space.d + 2, self.settings.initial)
        starting = (known < FEWEST_ROWS) | (known + len(pending) < initial)
        anywhere = space.sample((archive.runs, ANCHORS[0]), rng)
        if starting.all():
            return [self.filter.pick(anywhere, rng, pending)]
        model = self.modeller.model()
        if repeat := self._recheck(pending):
            return [repeat]
        if self._is_turn_of(self.settings.repeat, pending, 3**0.5) and not starting.any():
            best = self.modeller.contenders(model)
            return [Query(self._anchors(best, standing(model.goals, best), rng)[:, 0])]
        candidates = self.propose(model, rng, pending)[:, : ANCHORS[0]]
        return [self.filter.pick(anywhere.where(starting[:, None, None], candidates), rng, pending)]

    def propose(
        self, model: OutcomeModel, rng: torch.Generator, pending: Sequence[Query]
    ) -> Tensor:
        """The designs `runs × m × d` with the highest acquisition, best first."""
        settings, goals, known = self.settings, model.goals, self.modeller.contenders(model)
        places = standing(goals, known)
        anchors, leading = self._anchors(known, places, rng), places < 1
        best = members((places < 2) | _tied(known, places), ANCHORS[1])
        box = self._region(model, take(known.designs, best), pending)
        reference = reference_point(goals, known.losses, leading, ROOM)
        if pending:
            known += model.at(torch.stack([query.design for query in pending], dim=1))
            leading = torch.cat([leading, known.usable[:, -len(pending) :]], dim=1)
        any_feasible = (leading & (known.chance >= FEASIBLE)).any(1, keepdim=True)
        if not any_feasible.any() and self._is_shocked and self._is_turn_of(0.6, pending, GOLDEN):
            return self._unexplored(anchors, pending, rng)
        leading &= known.chance >= LIKELY
        front = take(known.designs, members(leading, leading.shape[1]))
        now = Situation(
            self._believing(model, pending),
            anchors,
            front,
            reference,
            box,
            self.filter.risk(),
            settings.optimism,
            min(self.archive.spent / self.space.study.budget, 1),
            self.problem.thorough,
            rng,
        )
        greedy = self._is_turn_of(settings.greedy, pending, GOLDEN)
        gain = (posterior_mean if greedy else acquisition(settings.acquisition))(now)

        def worth(designs: Tensor) -> Tensor:
            """Until a design could be called feasible, only the chance of that counts."""
            chance = now.model.log_chance(designs, after_a_run=True)
            return gain(designs) * any_feasible + chance - PENALTY * now.risk(designs)

        return now.best(worth, anchors)

    @property
    def _is_shocked(self) -> bool:
        """Whether shocks recur in a limited outcome."""
        limits = self.modeller.shocks[len(self.problem.goals.objectives) :]
        return any(shocks.recurring for runs in limits for shocks in runs)

    def _unexplored(self, starts: Tensor, pending: Sequence[Query], rng: torch.Generator) -> Tensor:
        """The designs furthest from all others. Only such runs can show where shocks are rare."""
        taken = torch.cat([self.archive.x, *(query.design[:, None] for query in pending)], dim=1)
        taken, risk = self.space.features(taken).nan_to_num(), self.filter.risk()

        def distance(designs: Tensor) -> Tensor:
            nearest = torch.cdist(self.space.features(designs), taken).amin(2)
            return nearest - PENALTY * risk(designs)

        return maximise(distance, self.space, starts, HASTY, rng)

    def _is_turn_of(self, share: float, pending: Sequence[Query], stride: float) -> bool:
        """True for that share of the proposals. Each irrational stride spreads them its own way."""
        return math.fmod((len(self.archive) + len(pending)) * stride, 1) < share

    def _anchors(self, known: Estimates, places: Tensor, rng: torch.Generator) -> Tensor:
        """`runs × k × d`: the front in a random order, and then the next best designs."""
        count = min(max(int((places < 2).sum(1).max()), ANCHORS[0]), ANCHORS[1], places.shape[1])
        places = places.where(places >= 1, self.space.uniform(places.shape, rng))
        places, rows = places.topk(count, largest=False)
        return self.space.project(take(known.designs, rows.where(places.isfinite(), rows[:, :1])))

    def _region(self, model: OutcomeModel, best: Tensor, pending: Sequence[Query]) -> Box:
        """A box around the best designs (Eriksson et al., 2019). Knowledge lifts it."""
        settings = self.settings
        free = model.objectives[0].informed | self._is_turn_of(settings.explore, pending, 2**0.5)
        radius = best.new_tensor(settings.radius).where(~free[..., None], 1)
        return Box.around(self.space, self.space.project(best), radius)

    def _believing(self, model: OutcomeModel, pending: Sequence[Query]) -> OutcomeModel:
        """The model with nothing left to learn from the designs that are pending or have failed."""
        failed = self.archive.failed(self.problem.goals) == 1
        count = min(int(failed.sum(1).max()), REMEMBERED_FAILURES)
        if not count and not pending:
            return model
        latest = (failed.cumsum(1) * failed).topk(count).indices
        designs = [take(self.archive.x, latest), *(query.design[:, None] for query in pending)]
        where = [failed.gather(1, latest), failed.new_ones(len(failed), len(pending))]
        return model.believing(torch.cat(designs, dim=1), torch.cat(where, dim=1))

    def _recheck(self, pending: Sequence[Query]) -> Query | None:
        """A real run repeats a misleading outlier, at most once between two fits."""
        archive = self.archive
        since = archive.results[::-1][: len(archive) - self.modeller.fitted_at]
        asked = (*(result.query for result in since), *pending)
        if (
            not self.problem.thorough
            or archive.runs > 1
            or any(q.purpose == "recheck" for q in asked)
        ):
            return None
        repeats = (recheck(self.space, archive, s, misleading(s)) for [s] in self.modeller.shocks)
        return next(filter(None, repeats), None)


def _tied(known: Estimates, places: Tensor) -> Tensor:
    """`runs × k`: the likely feasible designs that the model cannot tell from its best."""
    best = known.take(places.argmin(1, keepdim=True))
    close = known.losses - best.losses < TIED * known.errors.hypot(best.errors)
    return close.all(2) & (places < 3)
