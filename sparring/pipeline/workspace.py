"""A study opened for work: its history, its journal, and the settings of this command."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

import torch

from sparring.errors import InputError
from sparring.llm.client import LLM
from sparring.pipeline import terminal
from sparring.pipeline.folder import JOURNAL, bind, identity, lock, run_folder
from sparring.pipeline.journal import Journal
from sparring.pipeline.options import Options
from sparring.simulators.loading import open_simulator
from sparring.simulators.protocol import Simulator
from sparring.simulators.society import SocietySimulator
from sparring.simulators.workers import open_workers
from sparring.study.history import Row, read_history
from sparring.study.space import Space
from sparring.study.spec import Study

Function = Callable[..., object]


@dataclass
class Workspace:
    study: Study
    options: Options
    history: list[Row]
    journal: Journal
    seed: int
    device: torch.device
    function: Function | None
    """The simulator, when it was passed from Python."""
    resources: ExitStack = field(default_factory=ExitStack)

    @property
    def folder(self) -> Path:
        return self.journal.path.parent

    @property
    def has_simulator(self) -> bool:
        return bool(self.function or self.study.simulator)

    @cached_property
    def space(self) -> Space:
        return Space(self.study, self.device)

    @cached_property
    def replica_space(self) -> Space:
        return Space(self.study, self.device, torch.float32)

    @cached_property
    def planner(self) -> LLM | None:
        return self._llm("planner")

    @cached_property
    def agents(self) -> LLM | None:
        return self._llm("agents")

    @cached_property
    def simulator(self) -> Simulator:
        """Opening it runs the user's file, which the first two stages never need."""
        simulator = open_simulator(self.study, self.agents, self.function)
        if isinstance(simulator, SocietySimulator):
            entry = self.study.llm_for("agents")
            bind(self.journal, {AGENTS: Path(entry.model).name if entry else RULES})
        return simulator

    def workers(self) -> AbstractContextManager[Simulator]:
        """The simulator, ready for as many calls at once as there are workers."""
        simulator = self.simulator
        if self.options.workers == 1:
            return nullcontext(simulator)
        return open_workers(self.study, self.agents, self.options.workers, self.function)

    def _llm(self, role: Literal["agents", "planner"]) -> LLM | None:
        entry = self.study.llm_for(role)
        return self.resources.enter_context(LLM(entry, role, self.journal)) if entry else None


AGENTS = "the agents' model"
RULES = "rules"


@contextmanager
def open_workspace(
    study: Study, options: Options, function: Function | None = None, *, quiet: bool = False
) -> Iterator[Workspace]:
    device = _device(options.device)
    history, notes = read_history(study)
    for note in () if quiet else notes:
        terminal.warn(note)
    folder = run_folder(study, options.out)
    with lock(folder), closing(Journal(folder / JOURNAL)) as journal:
        facts = identity(study)
        if function:
            facts["simulator"] = getattr(function, "__name__", type(function).__name__)
        if options.seed is not None or journal.setting("identity") is None:
            facts["--seed"] = options.seed or 0
        bind(journal, facts)
        seed = journal.setting("identity")["--seed"]
        workspace = Workspace(study, options, history, journal, seed, device, function)
        with workspace.resources:
            yield workspace


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    available = ["cpu", *["cuda"] * torch.cuda.is_available()]
    available += [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if name not in available:
        raise InputError(f"--device {name}: this machine offers auto, {', '.join(available)}.")
    return torch.device(name)
