"""What the model, and their own runs, say of the designs in an archive."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from sparring.algorithms.archive import Archive
from sparring.algorithms.elite import eligible
from sparring.algorithms.modelling import Modeller, ModelSettings, columns_of, fit_model
from sparring.algorithms.protocol import Problem
from sparring.models.estimates import Estimates
from sparring.models.gp.scaling import winsorise
from sparring.models.noise.discrete import is_pass_or_fail
from sparring.models.noise.outliers import penalties
from sparring.models.noise.repeats import Repeats, is_noiseless
from sparring.models.noise.shocks import Shocks
from sparring.models.observations import Column
from sparring.models.outcomes import OutcomeModel


class Belief(NamedTuple):
    """Of one goal at each row's design, `runs × n`."""

    mean: Tensor
    error: Tensor
    """The standard error of that."""
    noise: Tensor
    """The standard deviation of one run, without shocks."""
    log_chance: Tensor
    """That the mean is 0 or less."""


@dataclass
class Assessment:
    """The model is fitted when it is first needed. The archive must not grow meanwhile."""

    problem: Problem
    archive: Archive

    @cached_property
    def columns(self) -> list[Column]:
        """One for each goal. An algorithm's own estimate of its iterate is no run, so it is NaN."""
        columns, evaluated = columns_of(self.problem, self.archive), self.archive.evaluated
        return [replace(each, y=each.y.double().where(evaluated, torch.nan)) for each in columns]

    @cached_property
    def model(self) -> OutcomeModel:
        return self._fitted[0] if self.tame is self.archive else fit_model(self.problem, self.tame)

    @cached_property
    def tame(self) -> Archive:
        """The archive with each penalty as a failure, lest it cloud the good designs beside it."""
        penalised = torch.zeros_like(self.archive.evaluated)
        for shocks in self.shocks[: len(self.problem.goals.objectives)]:
            y = torch.stack([each.cleaned for each in shocks])
            penalised |= (winsorise(y) < y) | penalties(y)
        outcomes = self.archive.outcomes.masked_fill(penalised[..., None], torch.nan)
        return replace(self.archive, outcomes=outcomes) if penalised.any() else self.archive

    @property
    def shocks(self) -> list[list[Shocks]]:
        """Of each goal and run."""
        return self._fitted[1]

    @cached_property
    def complete(self) -> Tensor:
        """`runs × n`: whether a row is allowed, and has every goal or is an iterate."""
        archive, values = self.archive, self.problem.goals.values(self.archive.outcomes)
        reported = values.isfinite().all(2) | ~archive.evaluated
        return reported & eligible(self.problem.space, archive)

    @cached_property
    def beliefs(self) -> list[Belief]:
        """One for each goal."""
        return [*map(self._belief, range(len(self.columns)))]

    @cached_property
    def known(self) -> Estimates:
        """At every row. A run with no complete row is judged by its objectives alone."""
        means, errors, _, chances = (torch.stack(v, dim=2) for v in zip(*self.beliefs, strict=True))
        count, any_complete = len(self.problem.goals.objectives), self.complete.any(1, keepdim=True)
        return Estimates(
            self.archive.x.nan_to_num(),
            losses=means[..., :count],
            errors=errors[..., :count],
            excess=means[..., count:],
            log_chance=chances[..., count:].sum(2).where(any_complete, 0),
            usable=self.complete.where(any_complete, eligible(self.problem.space, self.archive)),
        )

    @cached_property
    def exact(self) -> list[bool]:
        """Whether each goal of a single real run has shown itself to have no noise."""
        return [*map(self._is_exact, range(len(self.columns)))]

    @property
    def is_deterministic(self) -> bool:
        """Whether repeats would be wasted. A goal of one value or two may yet turn out a rate."""
        varied = (len(each.y[each.y.isfinite()].unique()) > 2 for each in self.columns)
        agree = (self.repeats_agree(each.x, each.y) for each in self.columns)
        return all(varied) and all(agree) and all(self.exact)

    def is_pass_or_fail(self, at: int) -> bool:
        """Whether a goal is a limit that allows no failure, and that no repeat has shown noisy."""
        x, y = self.columns[at].x, self.columns[at].y
        is_limit = at >= len(self.problem.goals.objectives)
        return is_limit and is_pass_or_fail(y) and bool(Repeats.of(x, y).agree(y.sign()).all())

    def repeats_agree(self, x: Tensor, y: Tensor) -> bool:
        """Whether a design was paid for twice, and every such design gave the same value again."""
        y = y.where(self.independent(x, y), torch.nan)
        repeats = Repeats.of(x, y)
        return bool(repeats.again.any() and repeats.agree(y).all())

    def independent(self, x: Tensor, y: Tensor) -> Tensor:
        """`runs × n`: the evaluations, less the history's repeats, which may be mere copies."""
        past = torch.arange(y.shape[1], device=y.device) < self.archive.history
        return self.archive.evaluated & ~(past & (Repeats.of(x, y).count > 1))

    @cached_property
    def _fitted(self) -> tuple[OutcomeModel, list[list[Shocks]]]:
        modeller = Modeller(self.problem, self.archive, ModelSettings())
        return modeller.model(), modeller.shocks

    def _is_exact(self, at: int) -> bool:
        problem, x, y = self.problem, self.columns[at].x, self.columns[at].y
        if problem.chain or len(y) > 1 or not self.repeats_agree(x, y):
            return False
        return is_noiseless(self.shocks[at][0], self.independent(x, y)[0])

    def _belief(self, at: int) -> Belief:
        """The model's, moved towards a design's own runs by as much as its scatter is roughness."""
        x, y, process = self.columns[at].x, self.columns[at].y, self.model.processes[at]
        shocks, repeats = self.shocks[at], Repeats.of(x, y)
        cleaned = torch.stack([each.cleaned for each in shocks]).where(repeats.used, torch.nan)
        own, rough = repeats.mean(cleaned), self._roughness(at).expand_as(y)

        level, variance = process.predict(x.nan_to_num())
        weight = (rough / (rough + (1 - rough) / repeats.count)).nan_to_num()
        # The model clamps or ignores a wild value, so such a design is judged by its runs alone.
        wild = repeats.total((winsorise(cleaned) != cleaned) | penalties(cleaned)) == repeats.count
        weight = weight.masked_fill(wild & own.isfinite(), 1)
        mean = process.expected(level).lerp(own.nan_to_num(), weight)
        noise = (1 - rough) * process.noise
        level = level.double().lerp(process.scaling.apply(own).nan_to_num(), weight)
        variance = (1 - weight) ** 2 * variance + weight**2 * noise / repeats.count.clamp_min(1)
        margin = process.margin(level, variance)
        margin = margin.where(weight < 1, torch.where(own <= 0, torch.inf, -1e3))

        # Fresh runs outrank the model: runs whose mean is clearly over 0 have the last word.
        measured = -repeats.mean(y) / repeats.standard_error(y)
        margin = margin.where(~(measured < -1), margin.minimum(measured.clamp_min(-1e3)))
        error, noise = (process.scaling.restore(level, v)[1].sqrt() for v in (variance, noise))
        return Belief(mean, error, noise, log_ndtr(margin))

    def _roughness(self, at: int) -> Tensor:
        """`runs × 1`: the share of a goal's scatter about the model that a repeat would keep."""
        x, y, process = self.columns[at].x, self.columns[at].y, self.model.processes[at]
        if self.exact[at] or self.is_pass_or_fail(at):
            return torch.ones_like(y[:, :1])
        shocks = self.shocks[at]
        y = y.masked_fill(torch.stack([each.flagged for each in shocks]), torch.nan)
        rough = Repeats.of(x, y).roughness(process.scaling.apply(y), process.noise.double())
        shocked = y.new_tensor([bool(each.recurring) for each in shocks])[:, None]
        return rough * (1 - shocked)
