"""The expected value of one number of an action: three model families, stacked by held-out error.

A linear model extrapolates, a Gaussian process bends, and a forest finds thresholds. The process is
a Bayesian regression on random Fourier features (Rahimi and Recht, 2007), so that a draw from its
posterior is a whole function, which a rollout can keep to, and which costs little to evaluate.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import expit
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import ARDRegression, BayesianRidge, LogisticRegression

from sparring.models.gp.fit import FitSettings, fit_gp
from sparring.replicas.agents.features import Floats

Indices = NDArray[np.intp]

FAMILIES = ("linear", "Gaussian process", "forest")
MEMBERS = 12
"""Draws from the posterior. Each is one guess at how the agents really behave."""
FOURIER_FEATURES = 128
TREES = 20
TUNING = FitSettings(rows=200, tuning_rows=200, steps=20, starts=(0.5,))
LEAST_WEIGHT = 0.1


@dataclass(frozen=True)
class Basis:
    """Features on which a unit normal prior is that of a linear trend plus a Gaussian process."""

    slopes: Floats
    lengthscales: Floats
    amplitude: float
    fourier: RBFSampler

    @classmethod
    def fit(cls, x: Floats, y: Floats, seed: int) -> Self:
        """Automatic relevance determination finds the slopes, and then the lengthscales."""
        y = (y - y.mean()) / (y.std() or 1)
        trend = ARDRegression(max_iter=50).fit(x, y)
        rows = np.random.default_rng(seed).permutation(len(y))[: TUNING.rows]
        rest = y[rows] - trend.predict(x[rows])
        with torch.device("cpu"):
            fitted = fit_gp(torch.tensor(x[None, rows]), torch.tensor(rest[None]), TUNING)
        kernel = fitted.posterior.kernel
        return cls(
            trend.lambda_**-0.5,
            kernel.lengthscales[0].numpy(),
            math.sqrt(kernel.signal.item()) * float(rest.std()),
            RBFSampler(gamma=0.7, n_components=FOURIER_FEATURES, random_state=seed).fit(x),
        )

    def __call__(self, x: Floats) -> Floats:
        waves = self.fourier.transform((x / self.lengthscales).astype(np.float32))
        return np.hstack([x * self.slopes, self.amplitude * waves])


@dataclass(frozen=True)
class Regression:
    """A Bayesian regression on some features, which is logistic if the values are 0 or 1."""

    weights: Floats
    """The intercept first."""
    covariance: Floats
    is_logistic: bool
    left_out: Floats
    """Each row as predicted from the others."""

    @classmethod
    def fit(cls, features: Floats, y: Floats, is_logistic: bool) -> Self:
        """The prior's scale is that of the highest evidence (MacKay, 1992)."""
        rows = np.column_stack([np.ones(len(y)), features])
        weights, precisions, prior = (_logistic if is_logistic else _linear)(features, rows, y)
        covariance = _covariance(rows, precisions, prior)
        # One Newton step from the fit leaves a row out, and for a linear model it is exact.
        link, variances = (
            expit if is_logistic else np.asarray,
            ((rows @ covariance) * rows).sum(axis=1),
        )
        scores = rows @ weights
        pulls = (y - link(scores)) * (1 if is_logistic else precisions)
        left_out = link(scores - variances * pulls / (1 - variances * precisions).clip(0.05))
        return cls(weights, covariance, is_logistic, left_out)

    def __call__(self, features: Floats) -> Floats:
        scores = self.weights[0] + features @ self.weights[1:]
        return expit(scores) if self.is_logistic else scores

    def deviations(self, seed: int) -> Floats:
        """`MEMBERS × weights`: draws from the posterior less its mode, in opposite pairs."""
        spread, axes = np.linalg.eigh(self.covariance)
        normal = np.random.default_rng(seed).standard_normal((MEMBERS // 2, len(axes)))
        half = normal * np.sqrt(spread.clip(0)) @ axes.T
        return np.concatenate([half, -half])


def _linear(features: Floats, rows: Floats, y: Floats) -> tuple[Floats, Floats, float]:
    """The weights, each row's precision, and the prior's."""
    model = BayesianRidge(max_iter=20).fit(features, y)
    return np.r_[model.intercept_, model.coef_], np.full(len(y), model.alpha_), model.lambda_


def _logistic(features: Floats, rows: Floats, y: Floats) -> tuple[Floats, Floats, float]:
    model, prior = LogisticRegression(solver="newton-cholesky", tol=1e-3, warm_start=True), 0.1
    for _ in range(3):
        model.set_params(C=1 / (used := prior)).fit(features, y)
        weights = np.r_[model.intercept_, model.coef_[0]]
        precisions = (chances := expit(rows @ weights)) * (1 - chances)
        determined = (
            features.shape[1] - prior * _covariance(rows, precisions, prior)[1:, 1:].trace()
        )
        prior = float(np.clip(determined / (weights[1:] @ weights[1:] + 1e-9), 1e-3, 1e3))
    return weights, precisions, used


def _covariance(rows: Floats, precisions: Floats, prior: float) -> Floats:
    priors = np.diag([1e-6] + [prior] * (rows.shape[1] - 1))
    return np.linalg.pinv((rows.T * precisions) @ rows + priors, hermitian=True)


@dataclass(frozen=True)
class Families:
    """Each family's fit to the same values, which are standardised, or else 0 and 1."""

    basis: Basis
    linear: Regression
    process: Regression
    forest: ExtraTreesRegressor
    deviations: Floats

    @classmethod
    def fit(cls, basis: Basis, x: Floats, y: Floats, seed: int) -> Self:
        features, is_logistic = basis(x), {*y} == {0, 1}
        linear = Regression.fit(features[:, : x.shape[1]], y, is_logistic)
        process, leaf = (
            Regression.fit(features, y, is_logistic),
            max(2, round(len(y) ** (1 / 3) / 2)),
        )
        forest = ExtraTreesRegressor(
            TREES, min_samples_leaf=leaf, bootstrap=True, oob_score=True, random_state=seed
        )
        return cls(basis, linear, process, forest.fit(x, y), process.deviations(seed))

    @property
    def left_out(self) -> Floats:
        """`rows × families`: each row as predicted from the others."""
        return np.c_[self.linear.left_out, self.process.left_out, self.forest.oob_prediction_]

    def each(self, x: Floats) -> Floats:
        """`rows × families`."""
        return np.column_stack([self.blend(x, weights) for weights in np.eye(len(FAMILIES))])

    def blend(self, x: Floats, weights: Floats, members: Indices | None = None) -> Floats:
        """The stacked mean; or for each row's member, that plus how its process deviates."""
        features = self.basis(x)
        smooth = self.process(features)
        mean = weights[0] * self.linear(features[:, : x.shape[1]]) + weights[1] * smooth
        if weights[2]:  # The forest's own `predict` spends longer on its checks than on the trees.
            single = x.astype(np.float32)
            trees = sum(tree.tree_.predict(single).ravel() for tree in self.forest.estimators_)
            mean += weights[2] * trees / TREES
        if members is not None:
            deviations = self.deviations[members]
            change = deviations[:, 0] + np.einsum("rf,rf->r", features, deviations[:, 1:])
            # To first order, or a wide posterior would make all that never happens happen a little.
            mean += change * (smooth * (1 - smooth) if self.process.is_logistic else 1)
        return mean


def stack(held_out: Floats, y: Floats) -> Floats:
    """The families' weights, from their `rows × families` held-out predictions (Breiman, 1996)."""
    weights, _ = nnls(held_out, y)
    weights[weights < LEAST_WEIGHT * weights.sum()] = 0
    if not weights.any():
        weights[((held_out - y[:, None]) ** 2).mean(axis=0).argmin()] = 1
    return weights / weights.sum()
