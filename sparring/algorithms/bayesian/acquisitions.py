"""Acquisition functions. Each gives the logarithm of the gain in hypervolume that a run promises.

With one objective, hypervolume is the improvement on the best mean. The optimiser adds the log
chance of meeting the limits (Gardner et al., 2014), so every acquisition serves every study.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from sparring.algorithms.bayesian.hypervolume import log_gain, log_probability
from sparring.algorithms.bayesian.knowledge_gradient import knowledge_gradient
from sparring.algorithms.bayesian.situation import Situation
from sparring.algorithms.maximise import WIDEST, Criterion, around
from sparring.replicas.approximations.formula import evaluate
from sparring.study.equations import parse_expression

Acquisition = Callable[[Situation], Criterion]

VARIABLES = "mean", "sd", "best", "progress"
BOUND = 2.0
"""A confidence bound lies so many standard deviations from the mean, times the optimism."""
LEAST_GAIN = 0.01
"""Without it, the surest step on a noiseless system would be a vanishing one."""
BLUR = 1e-3
"""The standard deviation that is given to a single value, so that its gain is never quite 0."""


def expected_improvement(now: Situation) -> Criterion:
    """Jones, Schonlau and Welch (1998); for several objectives, Emmerich (2005).

    A gain counts only beyond the noise. Smaller ones would crowd the best design with runs that
    teach nothing.
    """
    cells = now.cells(now.reached - now.noise)

    def gain(designs: Tensor) -> Tensor:
        mean, sd = now.predict(designs)
        return log_gain(cells, mean, now.optimism * sd)

    return gain


def probability_of_improvement(now: Situation) -> Criterion:
    """Kushner (1964): the chance of a gain beyond the noise, whatever its size."""
    cells = now.cells(now.reached - now.noise - LEAST_GAIN)

    def chance(designs: Tensor) -> Tensor:
        mean, sd = now.predict(designs)
        return log_probability(cells, mean, now.optimism * sd)

    return chance


def confidence_bound(now: Situation) -> Criterion:
    """Srinivas et al. (2010): the gain if each objective came out at its lower bound."""

    def bound(designs: Tensor) -> Tensor:
        mean, sd = now.predict(designs)
        return mean - BOUND * now.optimism * sd

    return _gain_at(bound, now.cells(now.reached))


def thompson_sampling(now: Situation) -> Criterion:
    """Thompson (1933): the gain under one draw from the posterior.

    The draw is exact at some points of the region, and is their conditional mean between them.
    """
    space, count = now.model.space, now.effort.anywhere
    near = now.box.project(space, around(now.anchors, count, WIDEST, space, now.rng))
    points = space.features(torch.cat([near, now.box.sample(space, count, now.rng)], dim=1))
    paths = []
    for process in now.model.objectives:
        moments = process.against(points)
        variances, axes = torch.linalg.eigh(moments(points)[2].double())
        scales = variances.rsqrt().where(variances > BLUR * variances[:, -1:], 0)
        paths.append((moments, axes @ (scales * space.normal(scales.shape, now.rng))[..., None]))

    def draw(designs: Tensor) -> Tensor:
        found = [(moments(space.features(designs)), weights) for moments, weights in paths]
        levels = [m[0][..., None] + now.optimism * m[2].double() @ weights for m, weights in found]
        return torch.cat(levels, dim=2)

    return _gain_at(draw, now.cells(now.reached))


def posterior_mean(now: Situation) -> Criterion:
    """The gain if each objective came out at its mean, which leads to the model's own optimum."""
    return _gain_at(now.mean, now.cells(now.reached))


def by_knowledge(now: Situation) -> Criterion:
    """Expected improvement, or the knowledge gradient where equations or a graph inform the model.

    There a run teaches far more than its own value, which only the second of these counts.
    """
    informed = now.model.objectives[0].informed.double().mean() > 0.5
    return knowledge_gradient(now) if informed else expected_improvement(now)


def _formula(text: str, now: Situation) -> Criterion:
    """The gain in a user's formula, which is applied to each objective and is to be minimised."""
    program, best = parse_expression(text, VARIABLES), now.reached.amin(1, keepdim=True)

    def score(designs: Tensor) -> Tensor:
        mean, sd = now.predict(designs)
        values = dict(zip(VARIABLES, (mean, sd, best, now.progress), strict=True))
        [found] = evaluate(
            program.steps,
            [*program.defined.values()],
            lambda step: torch.as_tensor(values.get(step.name, step.value)).to(mean),
        )
        return found.expand_as(mean).nan_to_num(1e6).clamp(-1e6, 1e6)

    return _gain_at(score, now.cells(score(now.front)))


def _gain_at(levels: Callable[[Tensor], Tensor], cells: Tensor) -> Criterion:
    return lambda designs: log_gain(cells, mean := levels(designs), torch.full_like(mean, BLUR))


ACQUISITIONS: dict[str, Acquisition] = {
    "auto": by_knowledge,
    "ei": expected_improvement,
    "ucb": confidence_bound,
    "pi": probability_of_improvement,
    "kg": knowledge_gradient,
    "thompson": thompson_sampling,
}


def acquisition(text: str) -> Acquisition:
    """The one of that name, or else a formula."""
    return ACQUISITIONS.get(text) or partial(_formula, text)
