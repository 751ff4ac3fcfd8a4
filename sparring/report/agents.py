"""Each kind of surrogate agent beside the real ones: its predictions, and how it responds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sparring.journal.surrogates import KindRecord, PartRecord, SurrogatesRecord
from sparring.report.drawing import ACCENT, INK, MUTED, WIDTH, label
from sparring.study.inputs import Range
from sparring.study.spec import Study

MOST_KINDS, MOST_PARTS = 8, 5
BINS = 6
"""Answers of yes or no are drawn as shares, in so many groups."""


def draw_kind(kind: KindRecord, record: SurrogatesRecord, study: Study) -> Figure | None:
    """A row for each part of its action, numbers first: its predictions, then each input."""
    if not (parts := sorted(kind.parts, key=lambda part: " = " in part.name)[:MOST_PARTS]):
        return None
    sweeps = {name: designs for name, designs in record.sweeps.items() if name in study.inputs}
    figure = Figure((WIDTH, 0.2 + 2 * len(parts)), layout="constrained")
    grid = figure.subplots(len(parts), max(1 + len(sweeps), 3), sharey="row", squeeze=False)
    for row, part in zip(grid, parts, strict=True):
        real, predicted = (np.array(each, dtype=float) for each in (part.real, part.predicted))
        _marks(row[0], predicted, real)
        row[0].axline((np.nanmean([0, *real]),) * 2, slope=1, color=MUTED, linewidth=0.8, zorder=1)
        row[0].set(xlabel="predicted without seeing it", ylabel=label(part.name, 26))
        for axes, name in zip(row[1:], sweeps, strict=False):
            _response(axes, name, kind, part, record, study)
        for axes in row[1 + len(sweeps) :]:
            axes.remove()
    return figure


def _response(
    axes: Axes,
    name: str,
    kind: KindRecord,
    part: PartRecord,
    record: SurrogatesRecord,
    study: Study,
) -> None:
    played, swept = (
        [each[name] for each in designs] for designs in (kind.designs, record.sweeps[name])
    )
    best, entry = record.best[name], study.inputs[name]
    if isinstance(entry, Range):
        axes.set_xscale("log") if entry.log else axes.xaxis.set_major_locator(MaxNLocator(4))
    else:
        options = [*dict.fromkeys([*swept, best, *played])]
        played, swept, best = (
            [*map(options.index, played)],
            [*map(options.index, swept)],
            options.index(best),
        )
        axes.set_xticks(range(len(options)), [label(option, 10) for option in options])
    _marks(axes, np.array(played, dtype=float), np.array(part.real, dtype=float))
    axes.plot(
        swept, np.array(part.responses[name], dtype=float), color=INK, marker=".", linewidth=1.4
    )
    axes.axvline(best, color=MUTED, linewidth=0.8, linestyle=":")
    axes.set_xlabel(label(name, 26))


def _marks(axes: Axes, x: np.ndarray, real: np.ndarray) -> None:
    x, real = x[~np.isnan(real)], real[~np.isnan(real)]
    if len(real) and {*real} <= {0, 1}:
        groups = [np.flatnonzero(x == level) for level in np.unique(x)]
        groups = groups if len(groups) <= BINS else np.array_split(x.argsort(), BINS)
        axes.plot(
            [x[g].mean() for g in groups], [real[g].mean() for g in groups], "o", color=ACCENT, ms=5
        )
        axes.set_ylim(-0.05, 1.05)
    else:
        axes.plot(x, real, "o", color=ACCENT, alpha=0.4, ms=3.5, markeredgewidth=0)
