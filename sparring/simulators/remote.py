"""Runs a simulator's rounds on other machines, to which it brings the study's Python files."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

from sparring.simulators.protocol import Opening, Round, RoundByRound
from sparring.simulators.workers import open_workers
from sparring.study.limits import MAX_SOURCE_BYTES
from sparring.study.spec import Study


@dataclass(frozen=True)
class Parcel:
    """All that another machine needs to run a study's simulator."""

    study: Study
    folder: Path
    files: dict[str, bytes] = field(repr=False)
    """The Python files in and below the folder of the simulator's own."""

    @classmethod
    def of(cls, study: Study) -> Self:
        if not (target := _target(study)):
            return cls(study, study.folder, {})
        folder = (study.folder / target[1].rpartition(":")[0]).resolve().parent
        paths = [*_python_files(folder)]
        if sum(path.stat().st_size for path in paths) > MAX_SOURCE_BYTES:
            raise study.error(
                ("simulator", target[0]),
                f"{folder} has over {MAX_SOURCE_BYTES >> 20} MB of Python to send to the cluster. "
                "Move the simulator to a folder of its own.",
            )
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
        return cls(study, folder, files)

    def unpack(self, resources: ExitStack) -> Study:
        """The study as it runs here: in place on a shared disk, where its data files are too."""
        here = {name: self.folder / name for name in self.files}
        if all(
            path.is_file() and path.read_bytes() == self.files[name] for name, path in here.items()
        ):
            return self.study
        copy = Path(resources.enter_context(TemporaryDirectory(prefix="sparring-")))
        for name, content in self.files.items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
        target, entry = _target(self.study), self.study.simulator
        assert target
        assert entry
        key, (file, _, name) = target[0], target[1].rpartition(":")
        moved = entry.model_copy(update={key: f"{copy / Path(file).name}:{name}"})
        return self.study.model_copy(update={"simulator": moved})


@dataclass(frozen=True)
class RemoteSimulator(RoundByRound):
    call: Callable[[Opening], Round]
    """Has `play` run elsewhere."""

    def play(self, opening: Opening) -> Round:
        return self.call(opening)


_opened: dict[tuple[str, int], tuple[RoundByRound, ExitStack]] = {}
"""On a remote machine: a simulator for each of the runs and threads that it serves."""


def play(run: str, parcel: Parcel, opening: Opening) -> Round:
    """One round, in a process of its own, so that a crash does not take the machine's worker."""
    key = run, threading.get_ident()
    if key not in _opened:
        with ExitStack() as resources:
            study = parcel.unpack(resources)
            access = opening.ticket.access if opening.ticket else None
            simulator = resources.enter_context(open_workers(study, None, 1, access=access))
            assert isinstance(simulator, RoundByRound)
            _opened[key] = simulator, resources.pop_all()
    return _opened[key][0].play(opening)


def release(run: str) -> None:
    for key in [key for key in _opened if key[0] == run]:
        _opened.pop(key)[1].close()


def _target(study: Study) -> tuple[str, str] | None:
    """The key that names the simulator's function, and its "file.py:name"."""
    named = ((key, getattr(study.simulator, key, None)) for key in ("python", "step"))
    return next(((key, text) for key, text in named if text), None)


def _python_files(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = [
            name
            for name in folders
            if name.isidentifier() and not Path(parent, name, "pyvenv.cfg").exists()
        ]
        yield from (Path(parent, name) for name in sorted(names) if name.endswith(".py"))
