"""The inputs' effects as small panels on one scale."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator, NullLocator

from sparring.report.drawing import ACCENT, INK, MUTED, WIDTH, label
from sparring.report.effects import Effect, Effects
from sparring.study.inputs import Choice, Range
from sparring.study.spec import Study

MOST_PANELS = 12
MOST_CHOICES = 6


def draw_effects(effects: Effects, study: Study) -> Figure | None:
    if not (shown := effects.inputs[:MOST_PANELS]):
        return None
    rows = math.ceil(len(shown) / (5 if len(shown) % 5 == 0 else 4))
    columns = max(2, math.ceil(len(shown) / rows))
    figure = Figure(
        (WIDTH, 0.6 + 1.6 * rows), layout=ConstrainedLayoutEngine(hspace=0.1, wspace=0.06)
    )
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, effect in zip(grid, shown, strict=False):
        entry, own = study.inputs[effect.name], effects.design[effect.name]
        axes.axhline(0, color=MUTED, linewidth=0.6)
        if isinstance(entry, Choice):
            _choices(axes, effect, effect.settings.index(own), 100 // columns)
        else:
            _curve(axes, effect, entry, own)
        axes.set_title(label(effect.name, 100 // columns))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    for axes in grid[len(shown) :]:
        axes.remove()
    figure.supylabel(f"change in {label(study.objective.name, 20)}", color=MUTED, size=9)
    return figure


def _curve(axes: Axes, effect: Effect, entry: Range, own: float) -> None:
    x, change = effect.settings, effect.change
    axes.fill_between(x, effect.low, effect.high, color=ACCENT, alpha=0.15, linewidth=0)
    axes.plot(x, change, color=ACCENT, linewidth=1, linestyle=":")
    clear = np.where(effect.clear, change, np.nan)
    axes.plot(x, clear, color=ACCENT, linewidth=1.7, marker="o", markersize=1.5)
    axes.plot(own, 0, "o", color=INK, markersize=4.5)
    axes.update_datalim([(entry.low, 0), (entry.high, 0)])
    if entry.log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        ticks = np.geomspace(entry.low, entry.high, 3)
        axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=entry.integer, steps=[1, 2, 5, 10]))


def _choices(axes: Axes, effect: Effect, own: int, letters: int) -> None:
    """The design's own choice, and those that differ most from it."""
    largest = np.argsort(-np.abs(effect.change))[: MOST_CHOICES - 1].tolist()
    shown = sorted({own, *largest})
    places = range(len(shown))
    axes.vlines(places, effect.low[shown], effect.high[shown], color=ACCENT)
    axes.plot(places, np.where(effect.clear, effect.change, np.nan)[shown], "o", color=ACCENT, ms=4)
    axes.plot(shown.index(own), 0, "o", color=INK, markersize=4.5, zorder=3)
    names = [label(effect.settings[index], 12) for index in shown]
    crowded = len(names) * max(map(len, names)) > letters
    axes.set_xticks(places, names, rotation=35 * crowded, ha="right" if crowded else "center")
    axes.set_xlim(-0.5, len(shown) - 0.5)
