"""The inputs' effects as small panels on one scale."""

import math
from dataclasses import astuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.ndimage import binary_dilation

from sparring.journal.effects import Effect, Move
from sparring.report.drawing import ACCENT, ALARM, INK, MUTED, WIDTH, label
from sparring.study.inputs import Choice, Range
from sparring.study.spec import Design, Study

MOST_PANELS = 12
MOST_CHOICES = 6


def draw_effects(effects: list[Effect], design: Design, study: Study, objective: str) -> Figure:
    shown = effects[:MOST_PANELS]
    rows = math.ceil(len(shown) / (5 if len(shown) % 5 == 0 else 4))
    columns = max(2, math.ceil(len(shown) / rows))
    figure = Figure(
        (WIDTH, 0.6 + 1.6 * rows), layout=ConstrainedLayoutEngine(hspace=0.1, wspace=0.06)
    )
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, effect in zip(grid, shown, strict=False):
        entry, own = study.inputs[effect.name], design[effect.name]
        axes.axhline(0, color=MUTED, linewidth=0.6)
        if isinstance(entry, Choice):
            _choices(axes, effect.moves, own, 100 // columns)
        else:
            _curve(axes, effect.moves, entry, own)
        axes.set_title(label(effect.name, 100 // columns))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    for axes in grid[len(shown) :]:
        axes.remove()
    figure.supylabel(f"change in {label(objective, 20)}", color=MUTED, size=9)
    return figure


def _curve(axes: Axes, moves: list[Move], entry: Range, own: float) -> None:
    x, change, low, high, feasible = np.array([astuple(move) for move in moves], dtype=float).T
    clear, feasible = np.array([move.clear for move in moves]), feasible > 0
    # The warning's colour reaches the neighbouring settings, so that the curve has no gap.
    unsafe = binary_dilation(~feasible)
    for where, colour in ((feasible, ACCENT), (unsafe, ALARM)):
        axes.fill_between(x, low, high, where, color=colour, alpha=0.15, linewidth=0)
        axes.plot(x, np.where(where, change, np.nan), ":", color=colour, lw=1)
    axes.plot(x, np.where(clear & feasible, change, np.nan), "o-", color=ACCENT, lw=1.7, ms=1.5)
    axes.plot(x, np.where(clear & ~feasible, change, np.nan), "x", color=ALARM, ms=3.5, mew=0.8)
    axes.plot(own, 0, "o", color=INK, markersize=4.5)
    axes.update_datalim([(entry.low, 0), (entry.high, 0)])
    if entry.log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        ticks = np.geomspace(entry.low, entry.high, 3)
        axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=entry.integer, steps=[1, 2, 5, 10]))


def _choices(axes: Axes, moves: list[Move], own: object, letters: int) -> None:
    """The design's own choice, and those that differ most from it."""
    ranked = sorted(moves, key=lambda move: (move.setting != own, -abs(move.change)))
    shown = [move for move in moves if move in ranked[:MOST_CHOICES]]
    for place, move in enumerate(shown):
        colour, marker = (ACCENT, "o") if move.feasible else (ALARM, "x")
        axes.vlines(place, move.low, move.high, color=colour)
        if move.setting == own:
            axes.plot(place, 0, "o", color=INK, markersize=4.5, zorder=3)
        elif move.clear:
            axes.plot(place, move.change, marker, color=colour, markersize=4)
    places, names = range(len(shown)), [label(move.setting, 12) for move in shown]
    crowded = len(names) * max(map(len, names)) > letters
    axes.set_xticks(places, names, rotation=35 * crowded, ha="right" if crowded else "center")
    axes.set_xlim(-0.5, len(shown) - 0.5)
