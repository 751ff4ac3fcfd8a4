"""Whether studies with one objective and no limit try the same designs as in another checkout."""

import json
import os
import subprocess
import sys
from pathlib import Path

from harness import parser, show, silence, table

import sparring
from sparring.cli.scaffold import EXAMPLES
from sparring.study.reader import load_study
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

RUNS = [
    ("warehouse", 16, "bo-trust"),
    ("queue", 24, "ga,pso,random"),
    ("reorder", 16, "bo-replica"),
    ("reorder", 32, None),
    ("supply_chain", 400, "otl-lookahead"),
]
"""An example, a budget, and a schedule or else all three stages."""


def designs() -> dict[str, list[object]]:
    found = {}
    for name, budget, schedule in RUNS:
        study = load_study(EXAMPLES / name / "study.toml").model_copy(update={"budget": budget})
        with open_driver(Job(study, seed=0)) as driver:
            answer = driver.run(schedule)
            tried = [entry.design for entry in driver.journal.entries()]
        found[f"{name}, {schedule or 'raced'}"] = [*tried, answer.design]
    return found


def designs_in(checkout: Path) -> dict[str, list[object]]:
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output([sys.executable, __file__], env=environment))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("checkout", nargs="?", type=Path, help="without one, print the designs")
    flags = options.parse_args()
    silence()
    if not flags.checkout:
        print(json.dumps(designs()))
    elif not (flags.checkout / "sparring").is_dir() or Path(sparring.__file__).is_relative_to(
        flags.checkout.resolve()
    ):
        options.error("give another checkout of sparring")
    else:
        ours, theirs = designs(), designs_in(flags.checkout)
        same = {name: own == theirs[name] for name, own in ours.items()}
        show(same, flags.json, lambda _: [table("The same designs", ["run", "same"], same.items())])
