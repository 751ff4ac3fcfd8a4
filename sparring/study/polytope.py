"""The constraints as matrices, and a design that meets them all, found by SciPy's MILP solver."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, milp

from sparring.study.constraints import Constraint, exact
from sparring.study.spec import Range, Study
from sparring.study.wording import shown

Array = NDArray[np.float64]

_NODE_LIMIT = 20_000
"""Bounds the solver by its work and not by the clock, so that every machine finds the same."""


@dataclass(frozen=True)
class Polytope:
    """matrix · w ≤ bound and 0 ≤ w ≤ span, where w is each constrained input less its `low`.

    An equality is two opposite rows. A row over integers alone has whole coefficients.
    """

    inputs: dict[str, Range]
    matrix: Array
    bound: Array
    equality: NDArray[np.bool_]

    @classmethod
    def of(cls, study: Study, constraints: Sequence[Constraint]) -> Self:
        used = {name for constraint in constraints for name in constraint.coefficients}
        inputs = {k: v for k, v in study.inputs.items() if k in used and isinstance(v, Range)}
        signed = [(c, sign) for c in constraints for sign in ((1, -1) if c.equality else (1,))]
        rows = np.array([_row(c, sign, inputs) for c, sign in signed], dtype=float)
        return cls(inputs, rows[:, :-1], rows[:, -1], np.array([c.equality for c, _ in signed]))

    @property
    def span(self) -> Array:
        return np.array([entry.high - entry.low for entry in self.inputs.values()], dtype=float)

    @property
    def integer(self) -> NDArray[np.bool_]:
        return np.array([entry.integer for entry in self.inputs.values()], dtype=bool)

    def centre(self) -> Array | None:
        """A feasible w whose reals lie as deep inside as they can, or None if none is found."""
        span, integer = self._reach(), self.integer
        if (span < 0).any():
            return None
        # The solver's tolerances are absolute, so reals and their rows are scaled to about 1.
        unit = np.where(integer | (span == 0), 1.0, span)
        matrix = self.matrix * unit
        size = np.abs(matrix[:, ~integer]).max(axis=1, initial=0)
        depth = (size > 0) & ~self.equality
        size[size == 0] = 1
        reals = np.eye(len(span))[~integer & (span > 0)]
        rows = np.vstack([matrix / size[:, None], reals, -reals])
        limits = np.r_[self.bound / size, np.ones(len(reals)), np.zeros(len(reals))]
        result = milp(
            c=np.r_[np.zeros(len(span)), -1.0],
            constraints=LinearConstraint(
                np.c_[rows, np.r_[depth, np.ones(2 * len(reals))]], ub=limits
            ),
            integrality=np.r_[integer, False],
            bounds=Bounds(0, np.r_[span / unit, 1.0]),
            options={"node_limit": _NODE_LIMIT, "mip_rel_gap": 0.5},
        )
        if result.x is None:
            return None
        w = np.where(integer, result.x[:-1].round(), result.x[:-1] * unit).clip(0, span)
        slack = 1e-12 * (np.abs(self.matrix) @ np.where(integer, 1e-3 * w, span))
        return w if (self.matrix @ w <= self.bound + slack).all() else None

    def _reach(self) -> Array:
        """How far each input can go, which one tight row may put far below its `high`."""
        room = self.bound - self.matrix.clip(max=0) @ self.span
        rising = self.matrix > 0
        reach = np.where(rising, room[:, None] / np.where(rising, self.matrix, 1), np.inf)
        rounded = np.where(self.integer, np.floor(reach + 1e-6), reach.clip(min=0))
        return np.minimum(self.span, rounded.min(axis=0))


def check_satisfiable(study: Study, constraints: Sequence[Constraint]) -> None:
    """Refuse the first constraint that leaves no design."""

    def satisfiable(some: Sequence[Constraint]) -> bool:
        return Polytope.of(study, some).centre() is not None

    if satisfiable(constraints):
        return
    index = bisect_left(
        range(len(constraints)), True, key=lambda i: not satisfiable(constraints[: i + 1])
    )
    others = " and the constraints before it" if satisfiable([constraints[index]]) else ""
    whole = " in whole numbers" if Polytope.of(study, [constraints[index]]).integer.any() else ""
    raise study.error(
        ("constraints", index),
        f"no design satisfies {shown(study.constraints[index])}{whole}, given the inputs' "
        f"bounds{others}. Loosen it, or widen the bounds.",
    )


def _row(constraint: Constraint, sign: int, inputs: dict[str, Range]) -> list[Fraction]:
    """The coefficients and then the bound, in exact arithmetic."""
    terms = {name: sign * c for name, c in constraint.coefficients.items()}
    bound = sign * constraint.bound - sum(c * exact(inputs[k].low) for k, c in terms.items())
    if not terms:
        return [*(Fraction(0) for _ in inputs), Fraction(-(bound < 0))]
    unit = Fraction(
        math.gcd(*(c.numerator for c in terms.values())),
        math.lcm(*(c.denominator for c in terms.values())),
    )
    largest = max(map(abs, terms.values()))
    if all(inputs[name].integer for name in terms) and largest / unit < 10**9:
        bound = bound // unit * unit
    else:
        unit = largest
    return [*(terms.get(name, 0) / unit for name in inputs), bound / unit]
