"""The README's plot: what knowledge and surrogate agents save.

python experiments/knowledge.py --json > knowledge.json
python experiments/societies.py --released PATH --json > societies.json
python experiments/headline.py knowledge.json societies.json docs/images/savings.png
"""

import argparse
import json
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from societies import RELEASED

from sparring.report.drawing import ACCENT, house_style

GREY = "#b5bdc7"


def bars(axes: Axes, title: str, regrets: dict[str, tuple[float, str]]) -> None:
    shares, colours = zip(*regrets.values(), strict=True)
    axes.bar_label(axes.barh([*regrets], shares, color=colours), fmt="%.2f", padding=4)
    axes.set_title(title, loc="left")
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.grid(False, axis="y")


def plot(knowledge: dict[str, Any], societies: dict[str, Any], path: Path) -> None:
    known = {name: groups["all"][0] for name, groups in knowledge["ratios"].items()}
    surrogates = societies["figures"]["÷ each society's best other"]
    longer = surrogates / societies["figures"][f"÷ {RELEASED}"]
    with house_style():
        figure = Figure((7.5, 3.3), layout="constrained")
        above, below = figure.subplots(2, sharex=True)
        simulators = {
            "no knowledge, 60 evaluations": (1, GREY),
            "a guess and equations, 20 evaluations": (known["both-20 ÷ none"], ACCENT),
            "a guess and equations, 60 evaluations": (known["both ÷ none"], ACCENT),
        }
        agents = {
            "no surrogates, 200 rounds": (1, GREY),
            "surrogate agents, 200 rounds": (surrogates, ACCENT),
            "no surrogates, 2,000 rounds": (longer, GREY),
        }
        bars(above, "Ten noisy simulators", simulators)
        bars(below, "Six scripted societies", agents)
        below.set_xlabel("regret, relative to the first bar (lower is better)")
        figure.savefig(path, dpi=130)


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    for argument in ("knowledge", "societies", "plot"):
        options.add_argument(argument, type=Path)
    given = options.parse_args()
    plot(*(json.loads(each.read_text()) for each in (given.knowledge, given.societies)), given.plot)
