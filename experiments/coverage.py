"""How often the answer's 95% interval holds the true mean of its design, on each kind of system.

Each run is the real third stage, with no history and the default algorithm. Runs are cached, so a
pass can resume. With another release first on PYTHONPATH, it measures that release.
"""

import json
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from statistics import fmean, median
from typing import Any
from urllib.parse import quote

from coverage_chains import CHAINS
from coverage_systems import SYSTEMS
from harness import cache_folder, in_parallel, keep, parser, show, table
from rich.table import Table

KINDS = SYSTEMS | CHAINS


def one_run(name: str, seed: int, path: Path) -> None:
    kind = KINDS[name]
    result = kind.optimize(seed)
    truth = float(kind.mean(result.design))
    keep(path, {"design": result.design, "interval": result.interval, "truth": truth})


def summary(name: str, runs: Sequence[dict[str, Any]]) -> dict[str, float | None]:
    optima = KINDS[name].optima
    return {
        "cover": fmean(run["interval"][0] <= run["truth"] <= run["interval"][1] for run in runs),
        "width": median(run["interval"][1] - run["interval"][0] for run in runs),
        "truth": fmean(run["truth"] for run in runs),
        "nearer the best mean": optima
        and fmean(
            abs(run["design"]["x"] - optima[0]) < abs(run["design"]["x"] - optima[1])
            for run in runs
        ),
    }


def measure(names: Sequence[str], seeds: range, processes: int) -> dict[str, Any]:
    jobs = [
        (n, s, cache_folder() / f"coverage_{quote(n)}_{s}.json") for s, n in product(seeds, names)
    ]
    if missing := [job for job in jobs if not job[-1].exists()]:
        [*in_parallel(one_run, missing, processes)]
    kinds = {
        name: summary(name, [json.loads(path.read_text()) for n, _, path in jobs if n == name])
        for name in names
    }
    overall = fmean(row["cover"] or 0 for row in kinds.values())
    return {"runs": len(seeds), "kinds": kinds, "cover": overall}


def tables(result: dict[str, Any]) -> Iterator[Table]:
    columns = ["kind", "cover", "median width", "mean true value", "nearer the best mean"]
    rows = [
        [name, *("" if cell is None else cell for cell in row.values())]
        for name, row in result["kinds"].items()
    ]
    yield table(f"{result['runs']} runs of each", columns, [*rows, ["all", result["cover"]]])


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=[*KINDS])
    options.add_argument("--runs", type=int, default=40)
    options.add_argument("--first-seed", type=int, default=0)
    options.add_argument("--processes", type=int, default=2)
    flags = options.parse_args()
    seeds = range(flags.first_seed, flags.first_seed + flags.runs)
    show(measure(flags.kinds, seeds, flags.processes), flags.json, tables)
