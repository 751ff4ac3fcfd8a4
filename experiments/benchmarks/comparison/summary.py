"""The comparison's one summary: a ratio of regrets by stratum, as tables and a plot."""

from collections.abc import Callable, Mapping
from dataclasses import astuple
from functools import partial
from statistics import fmean

from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from experiments.benchmarks.comparison.runs import PEERS, series_of
from experiments.harness.documents import Plot, table
from experiments.harness.series import Row
from experiments.harness.statistics import Ratio, count, covers, regret_ratio
from experiments.problems.instances import HALVES, Instance

ALL = "all"
STRATA: dict[str, Callable[[Instance], bool]] = {
    ALL: lambda each: True,
    "bbob": lambda each: each.suite == "bbob",
    "bbob-mixint": lambda each: each.suite == "bbob-mixint",
    "simulators": lambda each: each.suite == "simulators",
    "limits on outcomes": lambda each: each.limits > 0,
    "no noise": lambda each: each.noise == 0,
    "5% noise": lambda each: each.noise == 0.05,
    "40% noise": lambda each: each.noise == 0.4,
    "2 or 3 inputs": lambda each: each.inputs <= 3,
    "4 to 9 inputs": lambda each: 3 < each.inputs < 10,
    "10 to 20 inputs": lambda each: each.inputs >= 10,
    "a budget of 30": lambda each: each.budget == 30,
    "a budget of 60": lambda each: each.budget == 60,
    "a budget of 200": lambda each: each.budget == 200,
    "no history": lambda each: each.rows == 0,
    "40 rows of history": lambda each: each.rows == 40,
    "one basin": lambda each: each.many_basins is False,
    "many basins": lambda each: each.many_basins is True,
    "optimum inside": lambda each: each.on_bound is False,
    "optimum on a bound": lambda each: each.on_bound is True,
}
DEFAULTS = {"bo", "bo-trust", "bo-outcomes"}
"""The default schedule, by its present name and by those of the release."""
FEWEST = 5
"""A stratum with fewer instances gets no ratio."""


def by_stratum(half: str, ours: Mapping[str, Row], theirs: Mapping[str, Row]) -> dict[str, Ratio]:
    """Our regret ÷ theirs, on the instances that both have run."""
    shared = [each for each in HALVES[half] if each.name in ours and each.name in theirs]
    pairs = {
        stratum: [
            (each.family, ours[each.name]["regret"], theirs[each.name]["regret"])
            for each in filter(holds, shared)
        ]
        for stratum, holds in STRATA.items()
    }
    return {stratum: regret_ratio(own) for stratum, own in pairs.items() if len(own) >= FEWEST}


def against_peers(half: str) -> dict[str, dict[str, Ratio]]:
    ours = {row["run"]: row for row in series_of(half, "sparring").results()}
    ratios = {
        peer.title: by_stratum(half, ours, series_of(half, name).rows())
        for name, peer in PEERS.items()
    }
    return {title: own for title, own in ratios.items() if own}


def strata_table(half: str, ratios: Mapping[str, Mapping[str, Ratio]]) -> str:
    """A column for each rival. A ratio over 1 is a loss, and is in bold."""

    def cell(ratio: Ratio | None) -> str:
        return "" if ratio is None else f"**{ratio}**" if _loses(ratio) else str(ratio)

    rows = [
        [name, sum(map(holds, HALVES[half])), *(cell(own.get(name)) for own in ratios.values())]
        for name, holds in STRATA.items()
    ]
    return table(["", "instances", *(f"÷ {rival}" for rival in ratios)], rows)


def _loses(ratio: Ratio) -> bool:
    return round(ratio.estimate, 2) > 1


def overall(half: str) -> str:
    """A row for each peer, with every stratum that it wins."""
    rows = []
    for peer, ratios in against_peers(half).items():
        lost = sorted(ratios.items(), key=lambda pair: -pair[1].estimate)
        losses = [f"{name} ({ratio.estimate:.2f})" for name, ratio in lost if _loses(ratio)]
        rows.append([peer, ratios[ALL].pairs, ratios[ALL], ", ".join(losses) or "nowhere"])
    return table(["peer", "instances", "regret ÷ the peer's", "where sparring loses"], rows)


def against_release() -> str:
    def ratio(half: str) -> object:
        ours, theirs = (series_of(half, each).rows() for each in ("sparring", "release"))
        found = by_stratum(half, ours, theirs).get(ALL)
        return f"{found}, on {found.pairs} instances" if found else "not measured"

    return table(["half", "regret ÷ the release's"], ([half, ratio(half)] for half in HALVES))


def conduct() -> str:
    """What each optimiser's runs on the test half took, and how they kept to limits."""
    instances, rows = {each.name: each for each in HALVES["test"]}, []
    for name in ("sparring", *PEERS):
        runs = [(instances[row["run"]], row) for row in series_of("test", name).results()]
        seconds = (
            [row["seconds"] for each, row in runs if each.budget == budget]
            for budget in (30, 60, 200)
        )
        limited = [row["feasible"] for each, row in runs if each.limits]
        title = PEERS[name].title if name in PEERS else name
        cells = (f"{fmean(each):.1f}" if each else "" for each in seconds)
        rows.append([title, *cells, count(limited) if limited else ""])
    return table(["", "CPU seconds, budget 30", "60", "200", "answers within their limits"], rows)


def claims() -> str:
    """Whether what sparring said of its answers on the test half was true."""
    runs = series_of("test", "sparring").results()
    schedules = ({phase.partition(":")[0] for phase in row["schedule"].split(",")} for row in runs)
    rows = {
        "95% intervals that held the true mean": count(map(covers, runs)),
        "answers called feasible that are": count(r["feasible"] for r in runs if r["claimed"]),
        "runs in which the race changed the schedule": count(
            names - DEFAULTS for names in schedules
        ),
    }
    return table(["", "measured"], rows.items())


def _plotted() -> dict[str, dict[str, tuple]]:
    ratios = against_peers("test")
    return {
        peer: {name: astuple(each) for name, each in own.items()} for peer, own in ratios.items()
    }


def _draw(peers: dict[str, dict[str, tuple]]) -> Figure:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    panels = figure.subplots(1, len(peers), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (peer, ratios) in zip(panels, peers.items(), strict=True):
        axes.axvline(1, color="0.4", linewidth=1)
        for name, (estimate, low, high, _) in ratios.items():
            colour = "#c0392b" if round(estimate, 2) > 1 else "#1f5f99"
            row, size = [*STRATA].index(name), 8 if name == ALL else 4.5
            axes.plot([low, high], [row, row], color=colour, linewidth=size / 3.5)
            axes.plot(estimate, row, "o", color=colour, markersize=size)
        axes.set(title=f"÷ {peer}", xscale="log", ylim=(len(STRATA) - 0.4, -0.6))
        axes.xaxis.set_major_locator(FixedLocator([0.03, 0.1, 0.3, 1, 3, 10]))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_yticks(range(len(STRATA)), [*STRATA])
        axes.tick_params(which="minor", length=0)
        axes.grid(axis="y", color="0.92")
    figure.supxlabel(
        "Sparring's regret ÷ the peer's, with a 95% interval. Left of 1 is better.", size=10
    )
    return figure


PLOTS = [Plot("comparison", "Sparring's regret against each peer's, by stratum", _plotted, _draw)]
BLOCKS = {
    "comparison-test": partial(overall, "test"),
    "comparison-tuning": partial(overall, "tuning"),
    "comparison-strata": lambda: strata_table("test", against_peers("test")),
    "comparison-release": against_release,
    "comparison-conduct": conduct,
    "comparison-claims": claims,
}
