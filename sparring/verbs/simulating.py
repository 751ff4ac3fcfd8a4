"""`sparring simulate`: one design, measured apart from the study's budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from sparring import terminal
from sparring.errors import InputError
from sparring.journal.entries import as_row
from sparring.journal.journal import Entry
from sparring.pipeline.setup.workspace import Workspace
from sparring.pipeline.spending.evaluator import Payer, forget_failures, require_success
from sparring.pipeline.stages.fitting import fingerprint
from sparring.pipeline.stages.summary import announce_agents, summarise_usage
from sparring.seeds import derive
from sparring.simulators.steady_state import independent_mean, steady_mean
from sparring.study.spec import Design, Study
from sparring.verbs.transcript import society_lines

REPLICATIONS = 10
"""By default, of a plain simulator. A chain has one trajectory."""


@dataclass(frozen=True)
class Measurement:
    design: Design
    mean: float
    interval: tuple[float, float] | None
    """There is none from a single value."""
    replications: int
    failures: int


def simulate(
    workspace: Workspace, design: Design, replications: int | None
) -> tuple[Measurement, str]:
    """The measurement, and the text for it. Each design has a journal, so a repeat is free."""
    study = workspace.study
    count = replications or (1 if study.chain else REPLICATIONS)
    with workspace.apart(f"simulate/{fingerprint(design)}", workspace.seed) as own:
        own.check_simulator()
        announce_agents(own, count * study.rounds)
        entries = _measure(own, design, count)
        measurement = _measurement(study, design, entries)
        lines = [*society_lines(own, entries), _sentence(study, measurement)]
        if errors := [paid.error for entry in entries for paid in entry.rounds if paid.error]:
            terminal.warn(f"{len(errors)} calls failed. The last error:\n{errors[-1]}")
        summarise_usage(own.journal)
    return measurement, terminal.printable("\n".join(lines))


def _measure(workspace: Workspace, design: Design, count: int) -> list[Entry]:
    journal, rounds = workspace.journal, workspace.study.rounds
    forget_failures(journal)
    entries = journal.entries()[:count]
    new = [
        Entry(
            id=at,
            leader=at,
            phase=0,
            algorithm="simulate",
            purpose="estimate",
            evaluation=True,
            cost=rounds,
            start=None,
            seed=derive(workspace.seed, "simulate", at),
            design=design,
        )
        for at in range(len(entries), count)
    ]
    journal.add_entries(new)
    entries += new
    with terminal.progress("Simulating") as update, workspace.workers() as simulator:

        def show() -> None:
            update(sum(len(entry.rounds) for entry in entries) / (count * rounds), "")

        payer = Payer(workspace, simulator, entries, show)
        payer.pay(entries)
        payer.finish()
        payer.streak.close()
    require_success(journal, entries, after=1)
    return entries


def _measurement(study: Study, design: Design, entries: Sequence[Entry]) -> Measurement:
    """Replications are independent. Within a single trajectory, batch means stand for them."""
    values = [value for entry in entries if (value := as_row(entry, study).value) is not None]
    states = [paid.state for entry in entries for paid in entry.rounds]
    rounds = [state[study.objective.name] for state in states if state]
    if not rounds:
        raise InputError("Every replication failed. Ask for more with --replications.")
    if len(rounds) == 1:
        return Measurement(design, fmean(rounds), None, len(entries), states.count(None))
    estimate = independent_mean(values) if len(values) > 1 else steady_mean(rounds)
    return Measurement(design, estimate.mean, estimate.interval, len(entries), states.count(None))


def _sentence(study: Study, measured: Measurement) -> str:
    name, basis = study.objective.name, f"{measured.replications} runs"
    if study.chain:
        basis = f"{measured.replications} × {study.rounds} rounds, less the warm-up"
    if not measured.interval:
        return f"{name}: {terminal.number(measured.mean)} (one value gives no interval)"
    return f"{name}: {terminal.estimate(measured.mean, measured.interval, f'from {basis}')}"
