"""What changing one input would do to the objective's mean, by all that has been evaluated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import rankdata
from torch import Tensor

from sparring.journal.entries import as_row
from sparring.models.noise.shocks import Shocks
from sparring.report.findings import Findings
from sparring.report.response import Internal, Response
from sparring.study.designs import has_place
from sparring.study.history import Row
from sparring.study.inputs import Choice, Range
from sparring.study.skeleton import Skeleton
from sparring.study.space.constraints import constraints_of
from sparring.study.space.cube import Space
from sparring.study.spec import Design, Study

LEAST_ROWS, MOST_ROWS = 8, 1024
SETTINGS = 33
REACH = 0.1
"""How far a curve goes beyond the settings that were tried, as a share of the input's range."""
REPORTED = 0.9
"""An internal is used if this share of the rows report it."""


@dataclass(frozen=True)
class Effect:
    """The change in the objective's mean, at settings of one input, from its value at a design."""

    name: str
    settings: list[Any]
    """The design's own, and those that meet the constraints and that the data reach."""
    change: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    """With `low`, a 95% interval that holds for all the settings at once."""

    @property
    def clear(self) -> NDArray[np.bool_]:
        """Whether the data show which way each move goes."""
        return (self.low > 0) | (self.high < 0)

    @property
    def peak(self) -> int:
        """The largest clear change; or else the move that may matter most."""
        if self.clear.any():
            return int(np.abs(self.change * self.clear).argmax())
        return int((self.high - self.low).argmax())


@dataclass(frozen=True)
class Effects:
    design: Design
    inputs: list[Effect]
    """Those with a clear change first, and the largest first."""
    tied: list[str]
    """The inputs that cannot move alone without breaking a constraint."""
    untried: list[str]
    """The inputs that could move, but only to where no evaluation has succeeded."""
    rows: int
    wild: int
    """How many rows were left out for their values."""
    settled: bool
    """False if the rows are bare rounds of a chain, which has had no time to settle."""
    r2: float
    """Of each row predicted from the others."""


def estimate_effects(findings: Findings) -> Effects | None:
    """None if the successful rows are too few, or all have one value."""
    study, space = findings.study, Space(findings.study)
    rows = _succeeded(findings.history + findings.evaluations, study)
    if not (settled := len(rows) >= LEAST_ROWS or not study.chain):
        rows = _succeeded(
            [as_row(entry, study) for entry in findings.entries if entry.finished], study
        )
    if len(rows) < LEAST_ROWS or not (best := findings.best(rows)):
        return None
    design = findings.design or best.design
    rows = rows[:: math.ceil(len(rows) / MOST_ROWS)]
    wild = _wild(rows, space)
    rows, reported = _with_internals(
        [r for r, out in zip(rows, wild, strict=True) if not out], study
    )
    x, y = space.encode_all([row.design for row in rows]), _values(rows)
    if y.min() == y.max():
        return None
    response = Response.fit(space.features(x), y, _internals(rows, reported, study, space))

    effects: list[Effect] = []
    tied: list[str] = []
    untried: list[str] = []
    for name in study.searched:
        feasible = _feasible_settings(study, design, name)
        settings = _within_reach(feasible, design, name, x, space)
        if len(settings) > 1:
            effects.append(_effect(response, space, design, name, settings))
        else:
            (untried if len(feasible) > 1 else tied).append(name)
    effects.sort(key=lambda each: (each.clear.any(), abs(each.change[each.peak])), reverse=True)
    r2 = 1 - response.held_out_errors().square().mean() / y.var(correction=0)
    return Effects(design, effects, tied, untried, len(rows), sum(wild), settled, float(r2))


def _succeeded(rows: Sequence[Row], study: Study) -> list[Row]:
    return [row for row in rows if row.value is not None and has_place(row.design, study)]


def _wild(rows: Sequence[Row], space: Space) -> list[bool]:
    x = space.features(space.encode_all([row.design for row in rows]))
    [shocks] = Shocks.of(x[None], _values(rows)[None])
    return shocks.wild.tolist()


def _values(rows: Sequence[Row]) -> Tensor:
    return torch.tensor([row.value for row in rows], dtype=torch.float64)


def _with_internals(rows: list[Row], study: Study) -> tuple[list[Row], list[str]]:
    """The internals whose causes are given and that nearly all rows report, and those rows."""
    complete, names = rows, list[str]()
    for name, internal in study.internals.items():
        left = [row for row in complete if math.isfinite(row.internals.get(name, math.nan))]
        if internal.depends_on and len(left) >= REPORTED * len(rows):
            complete, names = left, [*names, name]
    return complete, names


def _internals(rows: list[Row], names: list[str], study: Study, space: Space) -> list[Internal]:
    graph = Skeleton.declared(study).completed().graph
    columns = dict(zip(space.names, space.columns, strict=True))
    return [
        Internal(
            torch.tensor([row.internals[name] for row in rows], dtype=torch.float64),
            sorted(at for cause in nx.ancestors(graph, name) for at in columns.get(cause, ())),
        )
        for name in names
    ]


def _feasible_settings(study: Study, design: Design, name: str) -> list[Any]:
    tied = [constraint for constraint in constraints_of(study) if name in constraint.coefficients]
    return [
        setting
        for setting in _settings(study.inputs[name], design[name])
        if setting == design[name] or all(c.nearly_met(design | {name: setting}) for c in tied)
    ]


def _settings(entry: Range | Choice, own: Any) -> list[Any]:
    if isinstance(entry, Choice):
        return [*entry.choices]
    if entry.step:
        steps = np.linspace(0, entry.steps, SETTINGS).round().astype(int).tolist()
        return sorted({own, *map(entry.after, steps)})
    spread = (np.geomspace if entry.log else np.linspace)(entry.low, entry.high, SETTINGS)
    return sorted({own, *(spread.round().astype(int) if entry.integer else spread).tolist()})


def _within_reach(
    settings: list[Any], design: Design, name: str, tried: Tensor, space: Space
) -> list[Any]:
    """The choices that the `n × d` points have tried, or the numbers in or near their span."""
    axis = space.names.index(name)
    at = space.encode_all([design | {name: setting} for setting in settings])[:, axis]
    if space.choices[axis]:
        reached = torch.isin(at, tried[:, axis])
    else:
        reached = (tried[:, axis].min() - REACH <= at) & (at <= tried[:, axis].max() + REACH)
    return [s for s, near in zip(settings, reached, strict=True) if near or s == design[name]]


def _effect(
    response: Response, space: Space, design: Design, name: str, settings: list[Any]
) -> Effect:
    moved = [design | {name: setting} for setting in settings]
    draws = response.changes(space.features(space.encode_all([design, *moved])))[:, 1:]
    tail = _simultaneous_tail(draws.numpy())
    return Effect(name, settings, *np.quantile(draws.numpy(), (0.5, tail, 1 - tail), axis=0))


def _simultaneous_tail(draws: NDArray[np.float64]) -> float:
    """The share to cut from each end of each column, so that 95% of the rows stay in whole.

    The table picks the largest change of a curve, which pointwise intervals would miss too often.
    The method is that of Besag, Green, Higdon and Mengersen (1995).
    """
    ranks = (rankdata(draws, axis=0) - 0.5) / len(draws)
    return min(float(np.quantile(np.minimum(ranks, 1 - ranks).min(axis=1), 0.05)), 0.025)
