"""The CPU time of the commands that a shell loop repeats, against that of importing torch.

Each is a process of its own on the warehouse example, and the commands take turns.
"""

import resource
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from harness import parser, show, silence, table

import sparring
from sparring.cli.scaffold import copy_example

TORCH = "import torch"


def cpu_seconds(*arguments: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def one_turn(folder: Path) -> dict[str, float]:
    trial = sparring.ask(study := copy_example("warehouse", folder / "asked"))
    return {
        TORCH: cpu_seconds("-c", TORCH),
        "tell": cpu_seconds("-m", "sparring", "tell", study, trial.id, 80),
        "export": cpu_seconds("-m", "sparring", "export", study),
        "init": cpu_seconds("-m", "sparring", "init", "warehouse", folder / "copied"),
    }


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--turns", type=int, default=7)
    given = arguments.parse_args()
    silence()
    with TemporaryDirectory() as scratch:
        turns = [one_turn(Path(scratch, str(turn))) for turn in range(given.turns)]
    seconds = {name: median(turn[name] for turn in turns) for name in turns[0]}
    rows = [(name, took, took / seconds[TORCH]) for name, took in seconds.items()]
    columns = ["command", "CPU seconds", "share of torch's"]
    show(seconds, given.json, lambda _: [table(f"Medians of {given.turns}", columns, rows)])


if __name__ == "__main__":
    main()
