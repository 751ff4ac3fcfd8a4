"""Progress against the budget, over the band that the replicas predicted."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sparring.gp.scaling import tame
from sparring.pipeline.report.drawing import INK, MUTED, WIDTH, Look, label
from sparring.pipeline.report.findings import Findings, Stretch
from sparring.pipeline.storage.readings import Point
from sparring.pipeline.storage.records import RaceRecord

BAND, MEDIAN, ALARM = "#dbe7f1", "#7f9db8", "#b34700"
MOST_MARKS = 2000


def draw_progress(findings: Findings, looks: Mapping[str, Look]) -> Figure | None:
    stretches, objective = findings.stretches, findings.study.objective
    if not any(stretch.points or stretch.race for stretch in stretches):
        return None
    figure = Figure((WIDTH, 4.1), layout="constrained")
    axes = figure.subplots()
    points = [point for stretch in stretches for point in stretch.points]
    _values(axes, points[:: 1 + len(points) // MOST_MARKS], looks)
    for stretch in stretches:
        _best(axes, stretch)
        if stretch.race:
            _band(axes, stretch.race, stretch.end)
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


def _values(axes: Axes, points: Sequence[Point], looks: Mapping[str, Look]) -> None:
    if not points:
        return
    spent = np.array([point.spent for point in points])
    values = np.array([point.value for point in points], dtype=float)
    algorithms = np.array([point.algorithm for point in points])
    tamed = tame(torch.from_numpy(values)[None])[0].numpy()
    failed, plain = np.isnan(values), tamed == values
    size = 5 if len(points) < 300 else 3
    for name in dict.fromkeys(algorithms[plain].tolist()):
        own, (colour, marker) = plain & (algorithms == name), looks[name]
        axes.plot(spent[own], values[own], marker, color=colour, ms=size, mew=0, label=name)
    if (far := ~plain & ~failed).any():
        axes.plot(spent[far], tamed[far], "o", color=ALARM, mfc="none", label="off the scale")
    if failed.any():
        foot, across = np.full(failed.sum(), 0.015), axes.get_xaxis_transform()
        axes.plot(spent[failed], foot, "x", color=ALARM, ms=size, transform=across, label="failed")


def _best(axes: Axes, stretch: Stretch) -> None:
    if known := [(point.spent, point.best) for point in stretch.points if point.best is not None]:
        spent, best = np.array(known).T
        tamed = tame(torch.from_numpy(best)[None])[0].numpy()
        axes.step(spent, tamed, where="post", color=INK, lw=1.4, zorder=1.9, label="best seen")


def _band(axes: Axes, race: RaceRecord, end: int) -> None:
    band = race.band
    table = np.array([band.spent, band.low, band.median, band.high], dtype=float)
    spent, low, median, high = table[:, (table[0] <= end) & np.isfinite(table).all(axis=0)]
    if spent.size:
        name = "predicted best (95%)"
        axes.fill_between(spent, low, high, step="post", color=BAND, lw=0, zorder=0.4, label=name)
        axes.step(spent, median, where="post", color=MEDIAN, linewidth=1, zorder=1.8)
