"""The answer of a single run: its design, its outcomes, whether it is feasible, and its front."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sparring.answer.assessment import Assessment
from sparring.answer.intervals import MeasuredMean
from sparring.answer.measurement import measure
from sparring.answer.recommendation import choose, measurements
from sparring.answer.refinement import refined
from sparring.models.choice import FEASIBLE, balanced, front
from sparring.models.estimates import Estimates
from sparring.study.goals import Goal


@dataclass(frozen=True)
class Conclusion:
    """In losses, and on the unit cube."""

    design: Tensor
    outcomes: list[MeasuredMean | None]
    """The loss and then each internal; None for one that was never reported."""
    chance: float
    """That the design meets every limit."""
    front: Estimates | None
    """The design and its rivals, by the first objective; None if no result had every goal."""

    @property
    def loss(self) -> MeasuredMean:
        assert self.outcomes[0], "an evaluation has succeeded"
        return self.outcomes[0]

    def excess(self, limit: Goal) -> tuple[float, float, float]:
        """The least, the estimate and the most by which the measurements exceed a limit."""
        ends = []
        for at, weight in limit.weights.items():
            own = self.outcomes[at]
            found = (*own.interval, own.mean) if own else (-math.inf, math.inf, 0)
            ends.append(sorted(weight * end for end in found))
        low, mean, high = (sum(each) - limit.bound for each in zip(*ends, strict=True))
        return low, mean, high


def conclude(assessment: Assessment, *, changed: bool = False, anew: bool = False) -> Conclusion:
    """`changed` says that the study is not as it was when the search ended.

    To choose `anew` is to give the design that was measured last no precedence over the others.
    """
    problem, archive, known = assessment.problem, assessment.archive, assessment.known
    best = balanced(known, front(problem.goals, known))
    choice = best if anew else choose(assessment, changed=changed)
    if problem.goals.is_plain and _only_enumerated(assessment):
        choice = known.take(archive.y.masked_fill(~known.usable, torch.inf).argmin(1, keepdim=True))
    design, outcomes = choice.designs[0, 0], measure(assessment, choice.designs[0, 0])
    if not assessment.complete.any():
        return Conclusion(design, outcomes, 0, None)
    unseen = (_chance_if_unseen(assessment, limit) for limit in problem.goals.limits)
    chance = float(choice.chance) * math.prod(unseen)
    return Conclusion(design, outcomes, chance, _front(assessment, choice))


def _only_enumerated(assessment: Assessment) -> bool:
    """Whether the budget went on trying a small space whole, whose best row then stands."""
    problem, archive = assessment.problem, assessment.archive
    is_whole = len(archive) >= (problem.space.size or math.inf)
    return is_whole and not (measurements(archive) or problem.chain or archive.iterates)


def _chance_if_unseen(assessment: Assessment, limit: Goal) -> float:
    """A limit on a rate whose event never came holds with this chance, under a uniform prior."""
    [(at, weight), *others] = limit.weights.items()
    values = assessment.archive.outcomes[0, :, at]
    values, rate = values[values.isfinite()], limit.bound / weight
    if others or not 0 < rate < 1 or not (values == float(weight < 0)).all():
        return 1
    return 1 - (rate if weight < 0 else 1 - rate) ** (len(values) + 1)


def _front(assessment: Assessment, choice: Estimates) -> Estimates:
    """The answer displaces whatever beats it by a little, or is beaten by it."""
    goals = assessment.problem.goals
    known = refined(assessment) if len(goals.objectives) > 1 else choice
    gaps = known.losses - choice.losses
    others = front(goals, known) & (gaps < 0).any(2) & (gaps > 0).any(2)
    others &= (known.chance >= FEASIBLE) & (known.designs != choice.designs).any(2)
    points = choice + known.take(others[0].nonzero().T)
    return points.take(points.losses[..., 0].argsort())
