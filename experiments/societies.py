"""Surrogate agents against the other algorithms, on six societies that a scripted server plays.

    python experiments/societies.py --released PATH

PATH holds the source of commit 140b8f4, whose default is given ten times the rounds. Runs are kept,
so the script resumes. None of this is a finding about language models.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean, geometric_mean, stdev
from tempfile import TemporaryDirectory
from typing import Any

from harness import CACHE, cache_folder, keep, parser, peak_gb, show, silence, table
from society_cases import CASES
from society_server import answer_in_process, serving, write_study
from society_truth import true_value

from sparring.journal.surrogates import SurrogatesRecord
from sparring.study.reader import load_study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

BUDGET = 200
RACED, SURROGATES, RELEASED = "raced", "surrogates", "140b8f4 at 2,000"
RIVALS = ("otl", "otl-residual", "otl-lookahead", "bo-trust")
FLOOR = 0.005
"""A mean regret below this is within the error of the reference optimum."""

Run = dict[str, Any]


def run_here(name: str, method: str, seed: int) -> Run:
    script = answer_in_process if method in RIVALS else serving
    with TemporaryDirectory() as folder, script() as url:
        study, began = load_study(write_study(Path(folder), name, BUDGET, url)), time.process_time()
        with open_driver(Job(study, Path(folder, "run"), seed)) as driver:
            answer = driver.run(None if method == RACED else method)
            doubts = [each.doubt for each in driver.journal.records(SurrogatesRecord)]
    cost = {"seconds": time.process_time() - began, "gb": peak_gb(), "doubts": doubts}
    return answer.model_dump(mode="json", include={"design", "interval", "schedule"}) | cost


class Released:
    """A process that runs the first release."""

    def __init__(self, source: Path, stack: ExitStack) -> None:
        script = Path(__file__).with_name("society_released.py")
        environment, pipe = os.environ | {"PYTHONPATH": str(source)}, subprocess.PIPE
        self._process = stack.enter_context(
            subprocess.Popen(
                [sys.executable, script], env=environment, stdin=pipe, stdout=pipe, text=True
            )
        )

    def run(self, name: str, seed: int) -> Run:
        print(json.dumps([name, 10 * BUDGET, seed]), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())


def measure(
    names: Sequence[str], methods: Sequence[str], seeds: int, released: Path | None, play: bool
) -> dict[str, dict[str, list[Run]]]:
    """Each society's runs of each method. Unless it may `play`, only those that were kept."""
    runs: dict[str, dict[str, list[Run]]] = {name: {m: [] for m in methods} for name in names}
    with ExitStack() as stack:
        old = Released(released, stack) if released else None
        for seed, name, method in ((s, n, m) for s in range(seeds) for n in names for m in methods):
            folder = cache_folder() if method in (RACED, SURROGATES) else CACHE
            path = folder / "societies" / f"{name} {method} {seed}.json"
            raced = runs[name].get(RACED, [])[seed : seed + 1]
            if method == SURROGATES and raced and _kept_surrogates(raced[0]):
                runs[name][method] += raced  # Alone, it begins with the same kind of pilot.
                continue
            if play and not path.exists() and (old or method != RELEASED):
                run = (
                    old.run(name, seed)
                    if old and method == RELEASED
                    else run_here(name, method, seed)
                )
                keep(path, run | {"value": true_value(CASES[name], run["design"])})
            if path.exists():
                runs[name][method].append(json.loads(path.read_text()))
    return runs


def _kept_surrogates(run: Run) -> bool:
    return run["schedule"].rpartition(":")[0] == SURROGATES


def summarise(runs: dict[str, dict[str, list[Run]]]) -> dict[str, Any]:
    regrets = {
        name: {
            method: [(case.best - run["value"]) / (case.best - case.median) for run in each]
            for method, each in methods.items()
            if each
        }
        for name, methods in runs.items()
        for case in [CASES[name]]
    }
    means = {n: {m: max(fmean(r), FLOOR) for m, r in each.items()} for n, each in regrets.items()}
    raced = [run for methods in runs.values() for run in methods.get(RACED, ())]
    figures: dict[str, Any] = {}
    if all({RACED, *RIVALS} <= each.keys() for each in means.values()):
        figures = _ratios(means) | {
            "runs": len(raced),
            "worse than a median design": sum(
                r > 1 for each in regrets.values() for r in each[RACED]
            ),
            "intervals that cover": sum(
                r["interval"][0] <= r["value"] <= r["interval"][1] for r in raced
            ),
            "runs that left surrogates": sum(not _kept_surrogates(run) for run in raced),
            "most GB": max(run["gb"] for run in raced),
        }
    cells = {
        n: {
            m: (fmean(r), stdev(r) / len(r) ** 0.5 if r[1:] else 0.0, len(r))
            for m, r in each.items()
        }
        for n, each in regrets.items()
    }
    seconds = {
        n: fmean(r["seconds"] for r in each[RACED]) for n, each in runs.items() if each.get(RACED)
    }
    return {"regrets": cells, "seconds": seconds, "figures": figures}


def _ratios(means: dict[str, dict[str, float]]) -> dict[str, float]:
    """Geometric means over societies of the raced run's mean regret, divided by another's."""
    groups = {
        "": [*means.values()],
        ", set aside": [m for n, m in means.items() if CASES[n].set_aside],
    }
    ratios = {}
    for label, rows in ((label, rows) for label, rows in groups.items() if rows):
        best_other = (row[RACED] / min(row[rival] for rival in RIVALS) for row in rows)
        ratios[f"÷ each society's best other{label}"] = geometric_mean(best_other)
        for method in (RELEASED, SURROGATES):
            if all(method in row for row in rows):
                ratios[f"÷ {method}{label}"] = geometric_mean(
                    row[RACED] / row[method] for row in rows
                )
    return ratios


def tables(result: dict[str, Any]) -> Iterator[Any]:
    methods = [*dict.fromkeys(method for row in result["regrets"].values() for method in row)]
    rows = [
        [
            name,
            *("{:.3f} ± {:.3f} ({})".format(*row[m]) if m in row else "" for m in methods),
            result["seconds"].get(name, ""),
        ]
        for name, row in result["regrets"].items()
    ]
    yield table("Regret ± its standard error (runs)", ["", *methods, "raced CPU-s"], rows)
    yield table("The raced run", ["", ""], result["figures"].items())


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--societies", nargs="+", choices=CASES, default=[*CASES])
    options.add_argument("--methods", nargs="+", default=[RACED, SURROGATES, *RIVALS, RELEASED])
    options.add_argument("--seeds", type=int, default=10)
    options.add_argument("--released", type=Path, help="a folder with the first release's source")
    options.add_argument("--kept", action="store_true", help="run nothing, and show what is kept")
    given = options.parse_args()
    silence()
    found = measure(given.societies, given.methods, given.seeds, given.released, not given.kept)
    show(summarise(found), given.json, tables)
