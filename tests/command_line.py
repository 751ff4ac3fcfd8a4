"""Studies in temporary folders, driven through the real `sparring` command."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

SPARRING = str(Path(sys.executable).with_name("sparring"))

# Every call is logged beside the model, so that a test can count what was paid for.
MODEL = """
import json, pathlib, random

def simulate(design, seed):
    with pathlib.Path(__file__).with_name("calls.jsonl").open("a") as log:
        log.write(json.dumps([design, seed]) + "\\n")
    noise = random.Random(seed).gauss(0, 1)
    x, y = design["x"], design["y"]
    {body}
"""
BOWL = "return (x - 1) ** 2 + (y + 2) ** 2 + 0.3 * noise"
BOX = "x = { low = -5, high = 5 }\ny = { low = -5, high = 5 }"


def sparring(*arguments, status=0, env=None):
    done = subprocess.run(
        [SPARRING, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == status, done.stderr
    if status == 2:
        assert 'sparring/cli/commands.py", line' not in done.stderr, "a traceback of our own"
    return done


def sparring_json(*arguments, **keywords):
    return json.loads(sparring(*arguments, "--json", **keywords).stdout)


@dataclass
class Toy:
    """A study of two inputs, `x` and `y`, whose objective is called `cost`."""

    folder: Path
    body: str = BOWL
    inputs: str = BOX
    budget: int = 20
    goal: str = "minimize"
    top: str = ""
    tables: str = '[simulator]\npython = "model.py:simulate"'

    def __post_init__(self):
        self.folder.mkdir(exist_ok=True)
        (self.folder / "model.py").write_text(MODEL.format(body=self.body))
        self.study = self.folder / "study.toml"
        self.out = self.folder / "runs" / "toy"
        self.study.write_text(
            f'name = "toy"\nbudget = {self.budget}\n{self.top}\n'
            f'[objective]\nname = "cost"\ngoal = "{self.goal}"\n'
            f"[inputs]\n{self.inputs}\n{self.tables}\n"
        )

    def calls(self):
        log = self.folder / "calls.jsonl"
        return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []


def write_bowl_history(folder, rows):
    import random

    rng = random.Random(0)
    points = [(rng.uniform(-5, 5), rng.uniform(-5, 5), rng.gauss(0, 0.3)) for _ in range(rows)]
    lines = [f"{x},{y},{(x - 1) ** 2 + (y + 2) ** 2 + noise}" for x, y, noise in points]
    (folder / "history.csv").write_text("\n".join(["x,y,cost", *lines]))
