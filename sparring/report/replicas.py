"""What the replicas assume, and how well they predict."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import fmean

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.path import Path

from sparring.journal.records import ReplicasRecord
from sparring.report.drawing import ACCENT, INK, MUTED, WIDTH, label
from sparring.study.skeleton import Skeleton

Edge = tuple[str, str]
Place = tuple[float, float]

MOST_EDGES = 600
MOST_MARKS = 1000
ROW, BOX, LETTER = 0.32, 0.21, 0.075
"""The heights of a row and of a variable's box, and the width of a letter, in inches."""


def votes(record: ReplicasRecord) -> Counter[Edge]:
    """How many of the skeletons have each edge."""
    return Counter(edge for data in record.skeletons for edge in Skeleton.from_json(data).edges)


def draw_skeletons(record: ReplicasRecord) -> Figure:
    """All the skeletons in one graph, with causes to the left of their effects."""
    skeletons = [Skeleton.from_json(data) for data in record.skeletons]
    edges = dict(votes(record).most_common(MOST_EDGES))
    layers = _layers(skeletons, [*edges])
    height = ROW * max(3, *map(len, layers))
    width = min(1.7, 0.62 * WIDTH / len(layers))
    lefts = np.linspace(0.02, WIDTH - width - 0.02, len(layers))
    places = {
        name: (float(left), height * (1 - (row + 0.5) / len(layer)))
        for left, layer in zip(lefts, layers, strict=True)
        for row, name in enumerate(layer)
    }
    figure = Figure((WIDTH, height + 0.45))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(-0.4, height + 0.05))
    axes.set_axis_off()
    keys = []
    for count in sorted({*edges.values()}):
        ends = [(places[a], places[b]) for (a, b), agreed in edges.items() if agreed == count]
        routes = [_route(start, end, places.values(), width) for start, end in ends]
        keys.append(_edges(axes, routes, count, len(skeletons)))
    for name, (left, middle) in places.items():
        last = name == skeletons[0].objective
        fill = INK if last else "#dbe7f1" if name in skeletons[0].inputs else "#f1f3f5"
        axes.add_artist(Rectangle((left, middle - BOX / 2), width, BOX, color=fill, zorder=2))
        text, ink = label(name, max(5, int(width / LETTER))), "white" if last else INK
        axes.text(left + width / 2, middle, text, ha="center", va="center", size=8.5, color=ink)
    axes.legend(handles=keys[::-1], loc="lower center", ncols=max(len(keys), 1), borderaxespad=0)
    return figure


def _layers(skeletons: Sequence[Skeleton], edges: Sequence[Edge]) -> list[list[str]]:
    """Columns of names. Skeletons may disagree on a direction, so each has its own depths."""
    depths: dict[str, int] = defaultdict(int)
    for skeleton in skeletons:
        for depth, names in enumerate(nx.topological_generations(skeleton.graph)):
            for name in names:
                depths[name] = max(depths[name], depth, name not in skeleton.inputs)
    depths[skeletons[0].objective] = max(depths.values()) + 1
    rows = {name: row / len(skeletons[0].inputs) for row, name in enumerate(skeletons[0].inputs)}
    layers = [[*rows]]
    for depth in sorted({*depths.values()} - {0}):
        # Level with its causes, a variable's edges cross least.
        level = {
            name: fmean([rows[a] for a, b in edges if b == name and a in rows] or [1])
            for name in depths
            if depths[name] == depth
        }
        layers.append(sorted(level, key=level.__getitem__))
        rows |= {name: row / len(level) for row, name in enumerate(layers[-1])}
    return layers


def _route(start: Place, end: Place, boxes: Iterable[Place], width: float) -> Path:
    """From one box to another, passing between those that stand in the way."""
    columns = defaultdict(list)
    for left, middle in boxes:
        if start[0] < left < end[0]:
            columns[left].append(middle)
    y = start[1]
    stops = [(start[0] + width, y)]
    for left, middles in columns.items():
        nearest = middles[np.abs(np.subtract(middles, y)).argmin()]
        if abs(nearest - y) < ROW / 2:
            y = nearest + math.copysign(ROW / 2, end[1] - nearest)
        stops += [(left, y), (left + width, y)]
    corners = stops[:1]
    for (x0, y0), (x1, y1) in pairwise([*stops, end]):
        pull = abs(x1 - x0) / 2
        corners += [(x0 + pull, y0), (x1 - pull, y1), (x1, y1)]
    return Path(corners, [Path.MOVETO, *[Path.CURVE4] * (len(corners) - 1)])


def _edges(axes: Axes, routes: Sequence[Path], count: int, total: int) -> Line2D:
    """Draw the edges that `count` skeletons have, and return their key for the legend."""
    share = count / total
    colour = INK if share == 1 else ACCENT if share > 0.5 else "#8b96a3"
    weight, dashes = 0.5 + 1.3 * share**2, "-" if share > 0.5 else "--"
    drawn = PathCollection(routes, facecolors="none", edgecolors=colour, zorder=1 + share / 2)
    drawn.set(linewidth=weight, linestyle=dashes, transform=axes.transData)
    axes.add_collection(drawn, autolim=False)
    x, y = np.unique([np.asarray(route.vertices)[-1] for route in routes], axis=0).T
    axes.plot(x - 0.04, y, ">", color=colour, markersize=6, markeredgewidth=0)
    return Line2D([], [], color=colour, lw=weight, ls=dashes, label=f"in {count} of {total}")


def draw_predictions(record: ReplicasRecord, objective: str) -> Figure:
    step = 1 + len(record.observed) // MOST_MARKS
    observed, predicted = record.observed[::step], record.predicted[::step]
    figure = Figure((WIDTH / 2.2, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(observed, predicted, "o", color=ACCENT, alpha=0.6, ms=4.5, markeredgewidth=0)
    low, high = min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim())
    axes.plot([low, high], [low, high], color=MUTED, linewidth=0.8, zorder=1)
    axes.set(xlim=(low, high), ylim=(low, high))
    axes.locator_params(nbins=5)
    axes.set_xlabel(f"observed {label(objective, 28)}")
    axes.set_ylabel("predicted without seeing it")
    return figure
