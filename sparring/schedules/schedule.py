"""A schedule: which algorithm spends which part of the budget."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, groupby, pairwise
from typing import Self

from sparring.algorithms.protocol import Problem
from sparring.algorithms.registry import algorithm, spelling
from sparring.errors import InputError

_PHASE = re.compile(r"""(?:^|,)((?:\((?:"[^"]*"|'[^']*'|[^)])*\)?|[^,:])*)(:?)([^,]*)""")
"""An algorithm with any settings, and then any colon and share."""


@dataclass(frozen=True)
class Schedule:
    """Algorithms in turn, each with its rounds, written `bo(radius=1):50,ga:50`."""

    phases: tuple[tuple[str, int], ...]

    @classmethod
    def of(cls, shares: Iterable[tuple[str, float]], budget: int) -> Self:
        """Divide a budget in proportion to shares. Empty phases go, and equal neighbours merge."""
        if not budget:
            return cls(())
        names, sizes = zip(*shares, strict=True)
        ends = [round(budget * (end / sum(sizes))) for end in accumulate(sizes, initial=0)]
        phases = [
            (name, end - start)
            for name, (start, end) in zip(names, pairwise(ends), strict=True)
            if end > start
        ]
        merged = groupby(phases, key=lambda phase: phase[0])
        return cls(tuple((name, sum(size for _, size in group)) for name, group in merged))

    @classmethod
    def parse(cls, text: str, budget: int, problem: Problem) -> Self:
        """Read a schedule whose numbers are shares of the budget. With none, all are equal."""
        try:
            parts = _PHASE.findall(text)
            if len({colon for _, colon, _ in parts}) > 1:
                raise ValueError("give every algorithm a share, or none, as in bo-ei:50,ga:50")
            shares = [
                (spelling(name, problem), _share(share) if colon else 1.0)
                for name, colon, share in parts
            ]
        except ValueError as error:
            raise InputError(f"schedule {text!r}: {error}") from None
        return cls.of(shares, budget)

    @classmethod
    def read(cls, text: str) -> Self:
        """The schedule that printed as this text."""
        return cls(tuple((name, int(size)) for name, _, size in _PHASE.findall(text) if text))

    @property
    def budget(self) -> int:
        return sum(size for _, size in self.phases)

    def ends(self, start: int) -> Iterator[tuple[str, int]]:
        """Each algorithm, with what has been spent when it stops, if `start` was spent before."""
        for name, size in self.phases:
            start += size
            yield name, start

    def __str__(self) -> str:
        return ",".join(f"{name}:{size}" for name, size in self.phases)


def default_schedule(problem: Problem, budget: int, *, regular: bool = False) -> Schedule:
    """What runs unless a race finds something better.

    A chain is `regular` if replicas can predict its next round. Then slopes along one trajectory
    can be trusted, and they cost far fewer rounds than whole evaluations do.
    """
    if problem.surrogates:
        return Schedule.of([("surrogates", 1)], budget)
    sloped = regular and not any(problem.space.levels)
    is_short = budget < 4 * (problem.space.d + 1) * problem.rounds
    if (sloped or is_short) and not algorithm("otl-lookahead").objection(problem):
        return Schedule.of([("otl-lookahead", 1)], budget)
    return Schedule.of([("bo", 1)], budget)


def _share(text: str) -> float:
    try:
        share = float(text.strip().removesuffix("%"))
    except ValueError:
        share = math.nan
    if not 0 < share < 1e18:
        raise ValueError(f"{text.strip()!r} is not a share; write a positive number, as in ga:50")
    return share
