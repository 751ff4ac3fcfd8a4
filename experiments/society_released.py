"""Runs of the first release's default on the societies. `societies.py` starts it on that source.

For each line `[society, budget, seed]` it prints an answer. The race is left out, since it takes
most of the time, and in that release's own benchmarks it never displaced the default.
"""

import json
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from society_server import answer_in_process, write_study
from sparring.pipeline.setup.options import Options
from sparring.pipeline.setup.workspace import open_workspace

from sparring.pipeline import terminal
from sparring.pipeline.stages import optimizing, racing, sequence
from sparring.study.reader import load_study


def keep_the_default(workspace: Any) -> None:
    ensemble = racing.load_ensemble(workspace, workspace.journal.latest(racing.ReplicasRecord))
    regular = not racing.blindness(workspace, ensemble)
    optimizing.default_schedule = partial(racing.default_schedule, regular=regular)


if __name__ == "__main__":
    terminal.console.quiet, sequence.choose_schedule = True, keep_the_default
    for line in sys.stdin:
        name, budget, seed = json.loads(line)
        with TemporaryDirectory() as folder, answer_in_process() as url:
            study = load_study(write_study(Path(folder), name, budget, url))
            with open_workspace(study, Options(Path(folder, "run"), seed)) as workspace:
                print(sequence.run(workspace, None, None).model_dump_json(), flush=True)
