"""A study opened for work: its history, its journal, and the settings of this command."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import torch

from sparring import terminal
from sparring.errors import InputError
from sparring.journal.caps import Meter, MeteredReplies
from sparring.journal.code import note_changed_code
from sparring.journal.folder import JOURNAL, bind, identity, lock, run_folder
from sparring.journal.journal import Journal
from sparring.journal.overlap import mark_history, not_journalled
from sparring.journal.studies import keep_study
from sparring.llm.client import LLM
from sparring.pipeline.setup.options import Options
from sparring.pipeline.spending.cluster import Cluster
from sparring.schedules.race import Runner
from sparring.simulators.loading import open_simulator
from sparring.simulators.protocol import Simulator
from sparring.simulators.society import SocietySimulator
from sparring.simulators.workers import open_workers
from sparring.study.history import Row, read_history
from sparring.study.space.cube import Space
from sparring.study.spec import Study

Function = Callable[..., object]

SEED = "--seed"
AGENTS = "the agents' model"
RULES = "rules"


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
    meter: Meter
    cluster: Cluster | None
    resources: ExitStack

    @property
    def folder(self) -> Path:
        return self.journal.path.parent

    @property
    def has_simulator(self) -> bool:
        return bool(self.function or self.study.simulator)

    @property
    def runner(self) -> Runner | None:
        """Where races run, if not here."""
        return self.cluster.run_batches if self.cluster else None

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
            entry = self.study.llm_for("agents") if simulator.calls_per_round else None
            bind(self.journal, {AGENTS: Path(entry.model).name if entry else RULES})
        return simulator

    def check_simulator(self) -> None:
        """Refuse a simulator that cannot be opened, or is not the one that the journal knows."""
        _ = self.simulator

    def workers(self) -> AbstractContextManager[Simulator]:
        """The simulator, ready for as many calls at once as there are workers."""
        simulator = self.simulator
        # A society only waits on its model, whose replies go through the journal here.
        if self.cluster and not isinstance(simulator, SocietySimulator):
            return self.cluster.simulator(self.study)
        if self.options.workers == 1:
            return nullcontext(simulator)
        return open_workers(self.study, self.agents, self.options.workers, self.function)

    @contextmanager
    def apart(self, name: str, seed: int) -> Iterator["Workspace"]:
        """The same study with a journal of its own in a subfolder, under the same spending caps."""
        with _bound_journal(self.folder / name, self.study, self.function, seed) as journal:
            self.meter.include(journal)
            with ExitStack() as resources:
                yield replace(self, journal=journal, seed=seed, resources=resources)

    def _llm(self, role: Literal["agents", "planner"]) -> LLM | None:
        entry, replies = self.study.llm_for(role), MeteredReplies(self.journal, self.meter, role)
        return self.resources.enter_context(LLM(entry, role, replies)) if entry else None


@contextmanager
def open_workspace(
    study: Study, options: Options, function: Function | None = None
) -> Iterator[Workspace]:
    device = _device(options.device)
    history, notes = read_history(study)
    for note in notes:
        terminal.warn(note)
    with ExitStack() as resources:
        folder = run_folder(study, options.out)
        journal = resources.enter_context(_bound_journal(folder, study, function, options.seed))
        seed, meter = journal.setting("identity")[SEED], Meter(study)
        meter.include(journal)
        cluster = _cluster(options, resources)
        mark_history(history, study, journal)
        history = not_journalled(history, study, journal)
        yield Workspace(
            study, options, history, journal, seed, device, function, meter, cluster, resources
        )


@contextmanager
def _bound_journal(
    folder: Path, study: Study, function: Function | None, seed: int | None
) -> Iterator[Journal]:
    with lock(folder), closing(Journal(folder / JOURNAL)) as journal:
        facts = identity(study)
        if function:
            facts["simulator"] = getattr(function, "__name__", type(function).__name__)
        if seed is not None or journal.setting("identity") is None:
            facts[SEED] = seed or 0
        bind(journal, facts)
        keep_study(journal, study)
        note_changed_code(journal, study, function)
        yield journal


def _cluster(options: Options, resources: ExitStack) -> Cluster | None:
    if options.cluster is None:
        return None
    cluster = resources.enter_context(closing(Cluster(options.cluster)))
    if (threads := cluster.threads()) > options.workers:
        terminal.say(
            f"The cluster can take {threads} calls at once: --workers {threads} uses them."
        )
    return cluster


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    available = ["cpu", *["cuda"] * torch.cuda.is_available()]
    available += [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if name not in available:
        raise InputError(f"--device {name}: this machine offers auto, {', '.join(available)}.")
    return torch.device(name)
