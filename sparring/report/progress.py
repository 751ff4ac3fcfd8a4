"""Progress against the budget, over the band that the replicas predicted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sparring.journal.entries import Point
from sparring.journal.records import RaceRecord
from sparring.models.gp.scaling import winsorise
from sparring.report.drawing import ALARM, INK, MUTED, WIDTH, Look, label
from sparring.report.findings import Findings

BAND, MEDIAN = "#dbe7f1", "#7f9db8"
MOST_MARKS = 2000

Limits = tuple[float, float]


def draw_progress(findings: Findings, looks: Mapping[str, Look]) -> Figure | None:
    stretches, objective = findings.stretches, findings.study.objective
    if not any(stretch.points or stretch.race for stretch in stretches):
        return None
    figure = Figure((WIDTH, 4.1), layout="constrained")
    axes = figure.subplots()
    points = [point for stretch in stretches for point in stretch.points]
    limits, feasible = _limits(points, objective.sign), "feasible " * findings.has_limits
    _values(axes, points[:: 1 + len(points) // MOST_MARKS], looks, limits)
    for stretch in stretches:
        spent, best = [p.spent for p in stretch.points], [p.best for p in stretch.points]
        _steps(axes, spent, best, limits, label=f"best {feasible}seen", lw=1.4)
        if stretch.race and feasible:  # This is what the band predicts.
            values = np.array([point.value for point in stretch.points], dtype=float)
            best = (objective.sign * np.fmin.accumulate(objective.sign * values)).tolist()
            _steps(axes, spent, best, limits, label="best seen, limits aside", lw=0.8, ls="--")
        if stretch.race:
            _band(axes, stretch.race, stretch.end, limits)
    for number, race in enumerate((race for race in findings.followed if race.replan), start=1):
        axes.axvline(race.start, color=ALARM, linewidth=1, linestyle="--")
        across = axes.get_xaxis_transform()
        axes.text(race.start, 1.01, f"re-plan {number}", transform=across, color=ALARM, ha="center")
    if past := findings.best(findings.history):
        name = f"best {feasible}in the history"
        axes.axhline(past.value or 0, color=MUTED, linewidth=1, ls=":", label=name)
    better = "lower" if objective.sign > 0 else "higher"
    axes.set_xlim(0, 1.015 * stretches[-1].end)
    axes.set_xlabel(f"budget spent ({findings.unit})")
    axes.set_ylabel(f"{label(objective.name, 28)} ({better} is better)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    handles, names = axes.get_legend_handles_labels()
    if legend := dict(zip(names, handles, strict=True)):
        figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=min(len(legend), 5)
        )
    return figure


def _limits(points: Sequence[Point], sign: float) -> Limits:
    """Gross outliers are drawn at the edge if they are bad. The good end is never cut off."""
    losses = [sign * point.value for point in points if point.value is not None]
    worst = (
        winsorise(torch.tensor([losses], dtype=torch.float64)).max().item() if losses else np.inf
    )
    if worst == max(losses, default=np.inf):
        return -np.inf, np.inf
    return (-np.inf, worst) if sign > 0 else (-worst, np.inf)


def _values(axes: Axes, points: Sequence[Point], looks: Mapping[str, Look], limits: Limits) -> None:
    if not points:
        return
    spent = np.array([point.spent for point in points])
    values = np.array([point.value for point in points], dtype=float)
    algorithms = np.array([point.algorithm for point in points])
    clipped = values.clip(*limits)
    failed, plain = np.isnan(values), clipped == values
    feasible = np.array([point.feasible for point in points])
    size = 5 if len(points) < 300 else 3
    for name in dict.fromkeys(algorithms[plain].tolist()):
        own, (colour, marker) = plain & (algorithms == name), looks[name]
        met, broke = own & feasible, own & ~feasible
        axes.plot(spent[met], values[met], marker, color=colour, ms=size, mew=0, label=name)
        axes.plot(spent[broke], values[broke], marker, color=colour, ms=size, mew=0.7, mfc="none")
    if (plain & ~feasible).any():
        axes.plot([], [], "o", color=MUTED, ms=size, mew=0.7, mfc="none", label="broke a limit")
    if (far := ~plain & ~failed).any():
        axes.plot(spent[far], clipped[far], "*", color=ALARM, mfc="none", label="off the scale")
    if failed.any():
        foot, across = np.full(failed.sum(), 0.015), axes.get_xaxis_transform()
        axes.plot(spent[failed], foot, "x", color=ALARM, ms=size, transform=across, label="failed")


def _steps(
    axes: Axes, spent: list[int], best: Sequence[float | None], limits: Limits, **style: Any
) -> None:
    """A best-so-far curve, with a gap wherever there is no best."""
    if np.isfinite(values := np.array(best, dtype=float).clip(*limits)).any():
        axes.step(spent, values, where="post", color=INK, zorder=1.9, **style)


def _band(axes: Axes, race: RaceRecord, end: int, limits: Limits) -> None:
    band = race.band
    table = np.array([band.spent, band.low, band.median, band.high], dtype=float)
    table = table[:, (table[0] <= end) & np.isfinite(table).all(axis=0)]
    spent, (low, median, high) = table[0], table[1:].clip(*limits)
    if spent.size:
        name = "predicted best (95%)"
        axes.fill_between(spent, low, high, step="post", color=BAND, lw=0, zorder=0.4, label=name)
        axes.step(spent, median, where="post", color=MEDIAN, linewidth=1, zorder=1.8)
