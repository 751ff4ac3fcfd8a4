"""What the report and the MLflow mirror cost, in CPU seconds, for a long run."""

import importlib
import os
import random
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from harness import parser, show, silence, table

from sparring.journal.folder import JOURNAL
from sparring.journal.journal import Entry, Journal
from sparring.simulators.protocol import Round
from sparring.study.reader import parse_study
from sparring.tracking.mirror import Mirror


def fill(journal: Journal, inputs: list[str], evaluations: int) -> None:
    """Random designs on a noisy bowl."""
    rng = random.Random(0)
    designs = ({name: rng.random() for name in inputs} for _ in range(evaluations))
    entries = [
        Entry(index, index, 0, "random", "search", True, 1, None, index, design)
        for index, design in enumerate(designs)
    ]
    journal.add_entries(entries)
    for entry in entries:
        value = sum((x - 0.3) ** 2 for x in entry.design.values()) + rng.gauss(0, 0.1)
        journal.add_round(entry, Round({"objective": value}))


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def measure(evaluations: int, inputs: int, folder: Path) -> dict[str, float]:
    """Only the first size in a process pays for the imports."""
    box = {f"x{index}": {"low": 0, "high": 1} for index in range(inputs)}
    study = parse_study({"budget": evaluations, "inputs": box})
    folder.mkdir()
    with closing(Journal(folder / JOURNAL)) as journal:
        mirror = Mirror(study, journal)
        opening = seconds(mirror.sync)
        fill(journal, [*box], evaluations)
        importing = seconds(lambda: importlib.import_module("sparring.report.writing"))
        from sparring.report.writing import write_report

        return {
            "inputs": inputs,
            "report: import": importing,
            "report: write": seconds(lambda: write_report(study, journal)),
            "MLflow: open a new store": opening,
            "MLflow: log the run": seconds(mirror.sync),
            "MLflow: nothing new": seconds(mirror.sync),
        }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--evaluations", type=int, default=1000)
    arguments.add_argument("--inputs", type=int, nargs="+", default=[10, 50])
    given = arguments.parse_args()
    silence()
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    with TemporaryDirectory() as scratch:
        rows = [measure(given.evaluations, d, Path(scratch, str(d))) for d in given.inputs]
    title = f"CPU seconds for {given.evaluations} evaluations"
    result = {"evaluations": given.evaluations, "sizes": rows}
    show(result, given.json, lambda _: [table(title, [*rows[0]], [r.values() for r in rows])])


if __name__ == "__main__":
    main()
