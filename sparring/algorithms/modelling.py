"""Fit the posterior over the outcomes to an archive, and keep it current as the archive grows."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import get_args

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from sparring.algorithms.archive import Archive
from sparring.algorithms.model_selection import ModelSelection
from sparring.algorithms.priors import Priors
from sparring.algorithms.protocol import Knowledge, Problem
from sparring.algorithms.stretches import is_stretch, settled
from sparring.models.choice import standing
from sparring.models.direct import DirectProcess
from sparring.models.estimates import Estimates
from sparring.models.gp.kernel import Hyperprior, Kernel
from sparring.models.gp.priors import fit_informed
from sparring.models.gp.subset import take
from sparring.models.low_fidelity import LowFidelity
from sparring.models.noise.discrete import discrete_process, is_pass_or_fail
from sparring.models.noise.shocked import with_shocks
from sparring.models.noise.shocks import Shocks
from sparring.models.observations import Column
from sparring.models.outcomes import OutcomeModel
from sparring.models.process import Process

TUNED = Hyperprior(lengthscale=0.6, scatter_sd=0.5, trend=0.02, fading=0.5)
"""That of a goal's process, as `experiments/benchmarks/tuning.py` chose it."""
CONTENDERS = 16
"""Between fits, only the front and so many more of the best rows are compared with the new ones."""
FEWEST_STRETCHES = 4
_OF_STRETCHES = WeakIdKeyDictionary()
"""The model of a run's stretches, by the last one's loss. A run asks for it many times."""


@dataclass(frozen=True)
class ModelSettings:
    knowledge: tuple[Knowledge, ...] = get_args(Knowledge)
    """What the model may use, as far as held-out rows bear it out."""
    hyperprior: Hyperprior = TUNED
    optimistic: bool = False
    """Whether an objective is modelled under a favourable draw of where rare shocks strike."""


def fit_model(problem: Problem, archive: Archive) -> OutcomeModel:
    """The posterior that an answer and its effects come from."""
    return Modeller(problem, archive, ModelSettings()).model()


def low_fidelity(problem: Problem, archive: Archive) -> LowFidelity | None:
    """The rollouts that were handed on, or else a chain's stretches if there are enough."""
    stretches = [*filter(is_stretch, archive.results)]
    worked = sum(each.loss[0].isfinite() for each in stretches)
    if archive.low_fidelity or worked < FEWEST_STRETCHES:
        return archive.low_fidelity
    known = _OF_STRETCHES.get(key := stretches[-1].loss)
    if not known or known.model.goals != problem.goals:
        rows = settled(problem.space, archive.results)
        model = fit_model(replace(problem, thorough=False), Archive.after(rows, runs=1))
        _OF_STRETCHES[key] = known = LowFidelity(rows, model)
    return known


def tried(model: OutcomeModel, archive: Archive, rows: Tensor | None = None) -> Estimates:
    """At all rows, or at those numbered `runs × k`. One is usable if it may be an answer."""
    x, outcomes = archive.x, archive.outcomes
    if rows is not None:
        x, outcomes = take(x, rows), take(outcomes, rows)
    usable = model.goals.values(outcomes).isfinite().all(2) & model.space.contains(x)
    return model.at(x.nan_to_num()).only(usable)


def shocks_in(problem: Problem, rows: Column, *, is_limit: bool = False) -> list[Shocks]:
    """Those of each run. None is looked for on replicas that draw none, or in a pass or a fail."""
    if (problem.thorough or problem.shocks) and not (is_limit and is_pass_or_fail(rows.y)):
        return Shocks.of(rows.x, rows.y, is_limit=is_limit)
    return [Shocks(x, y, y, ()) for x, y in zip(rows.x, rows.y.double(), strict=True)]


def columns_of(problem: Problem, archive: Archive) -> list[Column]:
    """One for each goal."""
    x, outcomes = problem.space.features(archive.x), archive.outcomes
    return [Column(x, goal.of(outcomes.unbind(2)), outcomes) for goal in problem.goals.all]


class Modeller:
    """Fits whenever the archive has grown by a share, and takes in the rows between one by one.

    Those sizes depend only on the archive's size at the start, so a real run resumes exactly.
    """

    shocks: list[list[Shocks]]
    """Of each goal and run, as of the last fit."""

    def __init__(self, problem: Problem, archive: Archive, settings: ModelSettings) -> None:
        if "graph" not in settings.knowledge:
            problem = replace(problem, skeletons=(), ensemble=None)
        if "equations" not in settings.knowledge:
            problem = replace(problem, formulas=())
        self._problem, self._archive, self._settings = problem, archive, settings
        self.priors = Priors(problem, archive)
        self._selection = ModelSelection(problem, len(archive))
        self._processes: list[Process] = []
        self._kernels: dict[int, Kernel] = {}
        self._due, self._known = max(len(archive), 1), 0
        self.fitted_at, self.shocks = 0, []
        self._start = replace(archive, results=[*archive.results])

    @cached_property
    def low_fidelity(self) -> LowFidelity | None:
        """As of the start of the search."""
        return low_fidelity(self._problem, self._start) if self._settings.knowledge else None

    def model(self) -> OutcomeModel:
        """The posterior given every row. With no row, there must be `low_fidelity` ones."""
        size, columns = len(self._archive), columns_of(self._problem, self._archive)
        if not size and (low := self.low_fidelity):
            processes = [low.corrected(at, each) for at, each in enumerate(columns)]
            return OutcomeModel(self._problem.goals, self._problem.space, processes)
        while (following := self._problem.fit_settings.next_fit(self._due)) <= size:
            self._due = following
        for due in self._selection.due(size), self._due:
            if due > self.fitted_at:
                self._fit(columns, due)
        for row in range(self._known, size):
            pairs = zip(self._processes, columns, strict=True)
            extended = [process.extended(column[row : row + 1]) for process, column in pairs]
            if all(extended):
                self._processes, self._known = [*filter(None, extended)], row + 1
            else:
                self._fit(columns, row + 1)
        return OutcomeModel(self._problem.goals, self._problem.space, self._processes)

    def contenders(self, model: OutcomeModel) -> Estimates:
        """The estimates at the rows that may be best."""
        new = torch.arange(self.fitted_at, len(self._archive), device=self._best.device)
        return tried(
            model, self._archive, torch.cat([self._best, new.repeat(len(self._best), 1)], 1)
        )

    def _fit(self, columns: list[Column], size: int) -> None:
        problem, rows = self._problem, [column[:size] for column in columns]
        self.shocks = [
            shocks_in(problem, each, is_limit=self._is_limit(at)) for at, each in enumerate(rows)
        ]
        self._processes = [self._process(at, each) for at, each in enumerate(rows)]
        self.fitted_at = self._known = size

        model = OutcomeModel(problem.goals, problem.space, self._processes)
        numbers = torch.arange(size, device=problem.space.device).expand(self._archive.runs, -1)
        places = standing(problem.goals, tried(model, self._archive, numbers))
        count = min(int((places < 2).sum(1).max()) + CONTENDERS, size)
        self._best = places.topk(count, largest=False).indices

    def _is_limit(self, at: int) -> bool:
        return at >= len(self._problem.goals.objectives)

    def _process(self, at: int, raw: Column) -> Process:
        """Low-fidelity rows stand until enough designs have been searched to weigh them."""
        size, archive, low = raw.y.shape[1], self._archive, self.low_fidelity
        if low:
            searched = raw.x[0, archive.searched[:size] & raw.y[0].isfinite()]
            if len(searched.unique(dim=0)) < 2 * self._problem.space.d + 6:
                y = raw.y.where(archive.evaluated[:, :size], torch.nan)
                return low.corrected(at, replace(raw, y=y))

        def fit(rows: Column) -> Process:
            shocked = any(each.recurring for each in self.shocks[at])
            return self._selection.best(at, rows, shocked, partial(self._direct, at, raw, rows))

        optimistic = self._settings.optimistic and not self._is_limit(at)
        return with_shocks(fit, raw, self.shocks[at], optimistic=optimistic)

    def _direct(self, at: int, raw: Column, rows: Column) -> Process:
        """The priors are fitted to the `raw` rows, and the process to those without shocks."""
        problem, settings, is_limit = self._problem, self._settings, self._is_limit(at)
        hyperprior = replace(settings.hyperprior, bowl=0) if is_limit else settings.hyperprior
        fitting, start = replace(problem.fit_settings, hyperprior=hyperprior), None
        priors = self.priors.of(goal := problem.goals.all[at], raw)
        priors += [self.low_fidelity.prior(at, raw)] if self.low_fidelity else []
        if process := discrete_process(goal, rows, priors, fitting, is_limit=is_limit):
            return process
        if at in self._kernels and fitting.warm_steps:
            fitting, start = replace(fitting, steps=fitting.warm_steps), self._kernels[at]
        gp = fit_informed(priors, rows.x, rows.y, fitting, start)
        self._kernels[at] = gp.posterior.kernel
        return DirectProcess(gp)
