"""Whether the results depend on the design at all.

A search picks each design from the results before it, so a permutation test is not valid. A Bayes
factor is: with no effect it is a martingale however the designs are picked, and so is seldom large
(Ville's inequality). It compares a fixed mixture of Gaussian processes with pure noise; the fitted
model would not do, since its hyperparameters have seen the same results. Values are replaced by the
normal scores of their ranks, which makes any kind of noise Gaussian.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, groupby

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from sparring.algorithms.archive import Archive, QueryResult
from sparring.algorithms.protocol import Problem
from sparring.algorithms.trajectories import trajectories
from sparring.models.gp.kernel import Kernel

BAYES_FACTOR = 3
FEWEST_ROWS, FEW_ROWS, MOST_ROWS = 10, 30, 300
"""Under the first nothing is said, and under the second the values themselves are tested too."""
SMOOTH, ROUGH = (0.3, 1.0), (0.1, 0.02)
"""Lengthscales, times the root of the number of features."""
SIGNALS = (0.1, 0.5, 3.0, 20.0, 200.0)
"""The variance of the effect, over that of the noise."""
DISTINCT = 0.9
"""If this share of the designs have values of their own, repeats do not agree by chance."""
DITHER = 0.25
"""The noise that is added to a chain's scores, in standard deviations."""

Regression = tuple[Tensor, Tensor, Tensor]
"""Designs `n × d`, values `n`, and `n × k` regressors for all that may matter but the design."""


def unaffected(problem: Problem, archive: Archive) -> list[int]:
    """The places of a single run's objectives on which no input had a detectable effect."""
    x, places = archive.x[0], []
    values = problem.goals.values(archive.outcomes).where(archive.evaluated[..., None], torch.nan)
    for at in range(len(problem.goals.objectives)):
        tests = [(x, values[0, :, at], x.new_ones(len(x), 1))]
        if problem.chain and archive.results and at == 0:  # Rounds keep only the first objective.
            tests += [_along_trajectories(archive), *_between_branches(archive.results)]
        verdicts = {_detected(problem.space.features(x), *rest) for x, *rest in tests}
        if verdicts - {None} == {False}:
            places.append(at)
    return places


def _detected(x: Tensor, y: Tensor, regressors: Tensor) -> bool | None:
    """Whether the features explain what the regressors leave; None if the rows cannot tell."""
    rows = (y.isfinite() & x.isfinite().all(1)).nonzero()[:, 0]
    rows = rows[:: math.ceil(len(rows) / MOST_ROWS) or 1]
    x, y, regressors = x[rows], y[rows], regressors[rows]
    designs, values = len(x.unique(dim=0)), len(y.unique())
    if designs < 2 or values < 2:
        return None if designs < 2 else False
    contrasts = torch.linalg.svd(regressors).U[:, int(torch.linalg.matrix_rank(regressors)) :]
    if contrasts.shape[1] < FEWEST_ROWS - 1:
        return None
    repeats_agree = designs == len(torch.column_stack([x, y]).unique(dim=0)) < len(y)
    if repeats_agree and values >= DISTINCT * designs:
        return True
    # Ranks hide the size of a difference, which few rows cannot spare. Ties rule out normal noise.
    is_sized = len(y) < FEW_ROWS and values == len(y)
    return _is_favoured(x, _normal_scores(y), contrasts, SMOOTH + ROUGH) or (
        is_sized and _is_favoured(x, (y - y.mean()) / y.std(), contrasts, SMOOTH)
    )


def _is_favoured(x: Tensor, y: Tensor, contrasts: Tensor, lengthscales: Sequence[float]) -> bool:
    """Half the prior is on an effect of all the features, and half on that of one alone."""
    effects = [(0.5 / len(lengthscales), x, each) for each in lengthscales]
    effects += [(0.5 / x.shape[1], feature, SMOOTH[0]) for feature in x.split(1, dim=1)]
    factors = (
        chance
        * _bayes_factor(contrasts.T @ _matern(causes, lengthscale) @ contrasts, y @ contrasts)
        for chance, causes, lengthscale in effects
    )
    return any(total > BAYES_FACTOR for total in accumulate(factors))


def _matern(x: Tensor, lengthscale: float) -> Tensor:
    logs = x.new_tensor([[lengthscale * math.sqrt(x.shape[1])] * x.shape[1] + [1, 1]]).log()
    return Kernel(logs)(x[None], x[None])[0]


def _bayes_factor(covariance: Tensor, y: Tensor) -> float:
    """Against white noise, with the noise's scale integrated out, averaged over the signals."""
    eigenvalues, axes = torch.linalg.eigh(covariance)
    variances = 1 + y.new_tensor(SIGNALS)[:, None] * eigenvalues.relu()
    unexplained = ((y @ axes).square() / variances).sum(1) / y.square().sum()
    return float((-variances.log().sum(1) / 2 - len(y) / 2 * unexplained.log()).exp().mean())


def _normal_scores(y: Tensor) -> Tensor:
    """0 for NaN. Ties are broken at random, or repeats of a 0 or 1 would pass for no noise."""
    shuffled = torch.randperm(len(y), generator=torch.Generator().manual_seed(0)).to(y.device)
    ranks = shuffled[y[shuffled].argsort(stable=True)].argsort().to(y.dtype)
    return torch.special.ndtri((ranks + 0.5) / y.isfinite().sum()).where(y.isfinite(), 0)


def _along_trajectories(archive: Archive) -> Regression:
    """A chain's rounds, allowing for their ages and for the rounds before them."""
    paths = trajectories(archive)
    losses = [path.losses[0] for path in paths]
    scores = _normal_scores(y := torch.cat(losses))
    age = torch.cat([torch.arange(len(each), device=y.device) for each in losses])
    trend = age.to(y.dtype).log1p()[:, None] ** torch.arange(4, device=y.device)
    common_ages = one_hot(age)[:, age.bincount() > 2]
    pasts = torch.cat([*map(_past, scores.split([*map(len, losses)]))])
    # Without noise, what the regressors leave is smooth in time, as a search's designs are too.
    dither = torch.randn(len(y), generator=torch.Generator().manual_seed(1)).to(y)
    return (
        torch.cat([path.designs[0] for path in paths]),
        (scores + DITHER * dither).where(y.isfinite(), torch.nan),
        torch.cat([trend, common_ages, pasts], dim=1),
    )


def _between_branches(results: Sequence[QueryResult]) -> Iterator[Regression]:
    """The differences, round by round, between branches from one state, if a search made any."""
    groups = groupby(results, lambda each: (each.query.start, each.query.rounds))
    pairs = [own[:2] for (_, bare), group in groups if bare and len(own := [*group]) > 1]
    if pairs:
        gaps = [first.losses[0] - second.losses[0] for first, second in pairs]
        y, count = torch.cat(gaps), MOST_ROWS // 2
        scores = _normal_scores(torch.cat([y, -y]))[: len(y)]
        past = torch.cat([*map(_past, scores.split([*map(len, gaps)]))])[:count]
        sides = zip(*pairs, strict=True)
        x = [torch.cat([e.query.design.expand(e.cost, -1) for e in side]) for side in sides]
        same_round = torch.eye(len(past)).to(y).repeat(2, 1)
        yield (
            torch.cat([side[:count] for side in x]),
            torch.cat([y[:count], -y[:count]]),
            torch.cat([same_round, torch.cat([past, -past])], dim=1),
        )


def _past(series: Tensor) -> Tensor:
    """`n × 3`: the two values before each of `n`, and the mean of all before it."""
    last, earlier = (pad(series, (lag, 0))[: len(series)] for lag in (1, 2))
    count = torch.arange(len(series), device=series.device).clamp_min(1)
    return torch.stack([last, earlier, last.cpu().cumsum(0).to(last) / count], dim=1)
