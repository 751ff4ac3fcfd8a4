"""How often the 95% intervals of the report's effects cover the true change in the mean.

Each search is run once and kept in `--folder`, with the true means that were needed, so a second
call only fits the effects again.
"""

import json
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from statistics import fmean, median
from typing import Any

import numpy as np
from harness import parser, show, silence, table

import sparring
from sparring.journal.folder import JOURNAL
from sparring.journal.journal import Journal
from sparring.report.effects import estimate_effects
from sparring.report.findings import Findings
from sparring.study.reader import load_study, parse_study
from sparring.study.spec import Design, Study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

TRUTH_SEEDS = range(10**6, 10**6 + 24)
"""An example's true change is a mean over these, which both designs share."""
SCHEDULES = ("bo-graph", "bo-trust", "bo-ei")
"""The seeds take these in turn."""
STRIDE = 4
"""Along a curve, one setting in so many is checked."""


@dataclass(frozen=True)
class System:
    study: Study
    simulate: Callable[[Design, int], Any]
    mean: Callable[[Design], float]


def example(name: str) -> System:
    study = load_study(Path(sparring.__file__).with_name("examples") / name / "study.toml")
    simulate = import_module(f"sparring.examples.{name}.model").simulate
    return System(study, simulate, lambda d: fmean(simulate(d, s)["cost"] for s in TRUTH_SEEDS))


def synthetic(
    inputs: str, mean: Callable[..., float], draw: Callable[[float, Design, Any], float]
) -> System:
    """On the unit cube. `draw` scatters one evaluation about its mean."""

    def simulate(design: Design, seed: int) -> float:
        return draw(mean(**design), design, np.random.default_rng(seed))

    box = {name: {"low": 0, "high": 1} for name in inputs}
    return System(parse_study({"budget": 60, "inputs": box}), simulate, lambda d: mean(**d))


def systems() -> dict[str, System]:
    def shocked(mean: float, design: Design, rng: Any) -> float:
        rate = 0.05 + 0.2 * design["a"]
        return mean + 30 * ((rng.random() < rate) - rate) + rng.normal(0, 0.1)

    return {
        "warehouse": example("warehouse"),
        "queue": example("queue"),
        "bowl": synthetic(
            "abcd",
            lambda a, b, c, d: 8 * (a - 0.3) ** 2 + 3 * (b - a) ** 2 + c,
            lambda mean, _, rng: rng.normal(mean, 0.2),
        ),
        "skewed": synthetic(
            "abcd",
            lambda a, b, c, d: math.exp(5 * (a - 0.4) ** 2 + 2 * abs(b - 0.6) + a * c),
            lambda mean, _, rng: mean * rng.lognormal(-0.08, 0.4),
        ),
        "shocks": synthetic("ab", lambda a, b: 3.5 + 5 * a + 4 * (b - 0.5) ** 2, shocked),
    }


def search(system: System, seed: int, folder: Path) -> Findings:
    if not (done := folder / "done").exists():
        with open_driver(Job(system.study, folder, seed, simulator=system.simulate)) as driver:
            driver.run(SCHEDULES[seed % len(SCHEDULES)])
        done.touch()
    with closing(Journal(folder / JOURNAL)) as journal:
        return Findings.of(system.study, journal)


def check(system: System, seed: int, folder: Path) -> list[dict[str, Any]]:
    """A row for each move that was checked. The page's table gives the `tabled` ones."""
    effects = estimate_effects(search(system, seed, folder))
    store = folder / "truths.json"
    truths = json.loads(store.read_text()) if store.exists() else {}

    def truth(design: Design) -> float:
        if (key := json.dumps(design)) not in truths:
            truths[key] = system.mean(design)
        return truths[key]

    moves = []
    for effect in effects.inputs:
        for index in {*range(0, len(effect.settings), STRIDE), effect.peak}:
            moved = effects.design | {effect.name: effect.settings[index]}
            if moved != effects.design:
                true = truth(moved) - truth(effects.design)
                low, high = effect.low[index], effect.high[index]
                moves.append(
                    {
                        "tabled": index == effect.peak,
                        "covered": bool(low <= true <= high),
                        "signed": bool(low > 0 or high < 0),
                        "width": high - low,
                        "size": abs(true),
                    }
                )
    store.write_text(json.dumps(truths))
    return moves


def summarise(name: str, moves: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "system": name,
        "moves": len(moves),
        "covered": fmean(move["covered"] for move in moves),
        "covered in the table": fmean(move["covered"] for move in moves if move["tabled"]),
        "exclude zero": fmean(move["signed"] for move in moves),
        "median width": median(move["width"] for move in moves),
        "median true change": median(move["size"] for move in moves),
    }


def main() -> None:
    known = systems()
    arguments = parser(__doc__)
    arguments.add_argument("--systems", nargs="+", choices=known, default=[*known])
    arguments.add_argument("--seeds", type=int, nargs="+", default=range(4, 10))
    arguments.add_argument("--folder", type=Path, default=Path("runs/effects"))
    given = arguments.parse_args()
    silence()
    rows = []
    for name in given.systems:
        runs = (check(known[name], seed, given.folder / f"{name}-{seed}") for seed in given.seeds)
        rows.append(summarise(name, [move for moves in runs for move in moves]))
    title = "The report's 95% intervals against the true changes"
    show(rows, given.json, lambda _: [table(title, [*rows[0]], [row.values() for row in rows])])


if __name__ == "__main__":
    main()
