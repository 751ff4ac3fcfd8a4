"""Progress against the budget, over the band that the replicas predicted."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sparring.journal.entries import Point
from sparring.journal.records import RaceRecord
from sparring.models.gp.scaling import winsorise
from sparring.report.drawing import INK, MUTED, WIDTH, Look, label
from sparring.report.findings import Findings, Stretch

BAND, MEDIAN, ALARM = "#dbe7f1", "#7f9db8", "#b34700"
MOST_MARKS = 2000

Limits = tuple[float, float]


def draw_progress(findings: Findings, looks: Mapping[str, Look]) -> Figure | None:
    stretches, objective = findings.stretches, findings.study.objective
    if not any(stretch.points or stretch.race for stretch in stretches):
        return None
    figure = Figure((WIDTH, 4.1), layout="constrained")
    axes = figure.subplots()
    points = [point for stretch in stretches for point in stretch.points]
    limits = _limits(points, objective.sign)
    _values(axes, points[:: 1 + len(points) // MOST_MARKS], looks, limits)
    for stretch in stretches:
        _best(axes, stretch, limits)
        if stretch.race:
            _band(axes, stretch.race, stretch.end, limits)
    for number, race in enumerate((race for race in findings.followed if race.replan), start=1):
        axes.axvline(race.start, color=ALARM, linewidth=1, linestyle="--")
        across = axes.get_xaxis_transform()
        axes.text(race.start, 1.01, f"re-plan {number}", transform=across, color=ALARM, ha="center")
    if past := findings.best(findings.history):
        axes.axhline(past.value or 0, color=MUTED, linewidth=1, ls=":", label="best in the history")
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
    size = 5 if len(points) < 300 else 3
    for name in dict.fromkeys(algorithms[plain].tolist()):
        own, (colour, marker) = plain & (algorithms == name), looks[name]
        axes.plot(spent[own], values[own], marker, color=colour, ms=size, mew=0, label=name)
    if (far := ~plain & ~failed).any():
        axes.plot(spent[far], clipped[far], "o", color=ALARM, mfc="none", label="off the scale")
    if failed.any():
        foot, across = np.full(failed.sum(), 0.015), axes.get_xaxis_transform()
        axes.plot(spent[failed], foot, "x", color=ALARM, ms=size, transform=across, label="failed")


def _best(axes: Axes, stretch: Stretch, limits: Limits) -> None:
    if known := [(point.spent, point.best) for point in stretch.points if point.best is not None]:
        spent, best = np.array(known).T
        best = best.clip(*limits)
        axes.step(spent, best, where="post", color=INK, lw=1.4, zorder=1.9, label="best seen")


def _band(axes: Axes, race: RaceRecord, end: int, limits: Limits) -> None:
    band = race.band
    table = np.array([band.spent, band.low, band.median, band.high], dtype=float)
    table = table[:, (table[0] <= end) & np.isfinite(table).all(axis=0)]
    spent, (low, median, high) = table[0], table[1:].clip(*limits)
    if spent.size:
        name = "predicted best (95%)"
        axes.fill_between(spent, low, high, step="post", color=BAND, lw=0, zorder=0.4, label=name)
        axes.step(spent, median, where="post", color=MEDIAN, linewidth=1, zorder=1.8)
