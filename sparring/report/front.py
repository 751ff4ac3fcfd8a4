"""The trade-off between objectives: the front's modelled means, among the evaluations."""

from itertools import combinations

from matplotlib.figure import Figure

from sparring.report.drawing import ACCENT, INK, WIDTH, label
from sparring.report.findings import Findings


def draw_front(findings: Findings) -> Figure | None:
    """A panel for each pair of objectives."""
    study, answer = findings.study, findings.answer
    if not (answer and answer.front):
        return None
    pairs = [*combinations((objective.name for objective in study.objectives), 2)]
    rows = -(-len(pairs) // 3)
    figure = Figure((WIDTH, 3.6 if len(pairs) == 1 else 0.4 + 2.8 * rows), layout="constrained")
    seen = [
        {study.objective.name: row.value, **row.internals}
        for row in findings.history + findings.evaluations
        if row.value is not None
    ]
    grid = figure.subplots(rows, len(pairs) // rows, squeeze=False).ravel()
    for axes, names in zip(grid, pairs, strict=True):
        means = [[point.estimates[name] for point in answer.front] for name in names]
        across, up = ([point.margins[name] for point in answer.front] for name in names)
        axes.errorbar(*means, up, across, "o", color=ACCENT, ms=4, lw=0.8, label="the front")
        chosen = [
            [p.estimates[k] for p in answer.front if p.design == answer.design] for k in names
        ]
        axes.plot(*chosen, "D", color=INK, ms=7, zorder=3, label="recommended")
        axes.margins(0.25)
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # Poor designs would dwarf the front.
        both = [values for values in seen if {*names} <= values.keys()]
        draws = ([values[name] for values in both] for name in names)
        axes.plot(*draws, ".", color="#b5bdc7", zorder=1, label="single evaluations")
        axes.set(xlabel=label(names[0], 30), ylabel=label(names[1], 30))
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper left", ncols=3)
    return figure
