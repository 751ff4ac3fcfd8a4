"""Small studies for the simulator tests."""

import os
import time
from pathlib import Path
from textwrap import dedent

from sparring.study.reader import parse_study


def study_of(folder=None, /, internals=(), **simulator):
    """A study of one input `x` and the objective `cost`, with these [simulator] keys."""
    data = {
        "name": "test",
        "description": "A test.",
        "budget": 1000,
        "objective": {"name": "cost", "goal": "minimize"},
        "inputs": {"x": {"low": 0, "high": 10}},
        "internals": {name: {"description": name} for name in internals},
    }
    if simulator:
        data["simulator"] = simulator
    return parse_study(data, folder and folder / "study.toml")


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(dedent(text).lstrip())


def play(simulator, x=1.0, seeds=(0,), state=None):
    return list(simulator.advance(state, {"x": x}, seeds, [str(seed) for seed in seeds]))


def wait_until(condition):
    """The patience only keeps a failing test from hanging."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def pid_in(file):
    wait_until(lambda: file.exists() and file.read_text().strip())
    return int(file.read_text())


def is_gone(pid):
    """A zombie counts: in a container there may be nobody to reap an orphan."""
    try:
        os.kill(pid, 0)
        return Path("/proc").is_dir() and ") Z " in Path(f"/proc/{pid}/stat").read_text()
    except (ProcessLookupError, FileNotFoundError):
        return True
