"""The `sparring` command. Each command imports what it needs, so that `--help` is instant."""

import json
import shlex
import sys
import warnings
from dataclasses import asdict, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

from typer import Argument, Option, Typer

from sparring.cli.flags import Flags, with_flags
from sparring.cli.output import Printout, stop
from sparring.errors import InputError, Interrupted

if TYPE_CHECKING:
    from sparring.journal.records import AnswerRecord
    from sparring.report.findings import Findings

app = Typer(
    help="Optimise a noisy, costly simulator by practising on cheap replicas first.",
    epilog="Example: sparring init warehouse demo && sparring run demo/study.toml",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ScheduleFlag = Annotated[
    str | None,
    Option(
        metavar="A:N,B:N", help="Run exactly this, with no race. Numbers are shares of the budget."
    ),
]


class Ground(StrEnum):
    replicas = "replicas"
    simulator = "simulator"


@app.command(epilog="Example: sparring init warehouse my-study")
def init(
    example: Annotated[str | None, Argument(help="Leave it out to list the examples.")] = None,
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="By default, its name.")] = None,
) -> None:
    """Copy an example study, to run or to change."""
    from sparring.cli.scaffold import copy_example, examples

    if example is None:
        print(*(f"{name:18} {summary}" for name, summary in examples().items()), sep="\n")
    else:
        study = copy_example(example, folder or Path(example))
        print(f"Wrote {study}.\nNext: sparring run {shlex.quote(str(study))}")


@app.command(epilog="Example: sparring run study.toml --budget 60 --json")
@with_flags
def run(flags: Flags, schedule: ScheduleFlag = None) -> Printout:
    """Go through all three stages. Run again, it resumes."""
    from sparring.verbs import running

    return _answered(flags, *running.run(flags.job(), schedule))


@app.command(epilog="Example: sparring replicas study.toml")
@with_flags
def replicas(flags: Flags) -> Printout:
    """Stage 1: fit replicas to what is known. It spends nothing."""
    from sparring.verbs import running

    record = running.replicas(flags.job())
    flags.suggest("schedule")
    return Printout(record.model_dump(mode="json", include={"rows", "r2", "gp_r2", "noise"}))


@app.command(epilog="Example: sparring schedule study.toml")
@with_flags
def schedule(flags: Flags) -> Printout:
    """Stage 2: race schedules on the replicas. It spends nothing."""
    from sparring.verbs import running

    record = running.schedule(job := flags.job())
    if record.start >= job.study.budget:  # It is all spent, so the race was for as much again.
        flags = replace(flags, budget=record.start + record.budget)
    flags.suggest("optimize")
    forecast = [each.model_dump() for each in record.forecast]
    return Printout(
        {"schedule": str(record.winner), "planner": record.planner, "forecast": forecast}
    )


@app.command(epilog="Example: sparring optimize study.toml --schedule bo-ei:50,ga:50")
@with_flags
def optimize(flags: Flags, schedule: ScheduleFlag = None) -> Printout:
    """Stage 3: spend the budget on the simulator."""
    from sparring.verbs import running

    return _answered(flags, *running.run(flags.job(), schedule, alone=True))


@app.command(epilog="Example: sparring compare study.toml --schedule ga --schedule bo-ei,ga")
@with_flags
def compare(
    flags: Flags,
    schedule: Annotated[list[str], Option(metavar="A:N,B:N", help="Give it once for each.")],
    seeds: Annotated[int, Option(metavar="N", min=1, help="Runs of each schedule.")] = 5,
    on: Annotated[
        Ground, Option(help="On the simulator, every run is paid for.")
    ] = Ground.replicas,
) -> Printout:
    """Run each of some schedules several times, on paired seeds."""
    from sparring.cli.wording import comparison_text
    from sparring.verbs import comparing

    record = comparing.compare(flags.job(), schedule, seeds, on.value)
    flags.suggest("ui")
    shown = {"schedule", "mean", "sd", "designs"}
    rows = [row.model_dump(include=shown) for row in record.schedules]
    return Printout(rows, comparison_text(record))


@app.command(epilog="Example: sparring simulate study.toml --design 'tax=0.5,subsidy=2'")
@with_flags
def simulate(
    flags: Flags,
    design: Annotated[
        list[str], Option(metavar="A=1,B=2", help="A value for each input. Repeat it to compare.")
    ],
    replications: Annotated[
        int | None, Option(metavar="N", min=1, show_default="10, or 1 trajectory of a chain")
    ] = None,
    surrogates: Annotated[
        bool, Option("--surrogates", help="Predict it with a run's surrogate agents, for free.")
    ] = False,
) -> Printout:
    """Measure designs on shared seeds, apart from the budget."""
    from sparring.cli.wording import measurements_text
    from sparring.study.designs import parse_design
    from sparring.verbs import simulating

    job = flags.job()
    chosen = [parse_design(text, job.study) for text in design]
    try:
        results, error = simulating.simulate(job, chosen, replications, surrogates=surrogates), None
    except simulating.PartlyMeasured as partly:
        if not partly.results:
            raise
        results, error = partly.results, partly
    fields = [
        {name: v for name, v in asdict(measured).items() if v or name not in ("predicted", "gain")}
        for measured, _ in results
    ]
    value = {"designs": fields} if len(chosen) > 1 else fields[0]
    return Printout(value, measurements_text(job.study, results, titled=len(chosen) > 1), error)


@app.command(epilog="Example: sparring ask study.toml --json")
@with_flags
def ask(flags: Flags, schedule: ScheduleFlag = None) -> Printout:
    """Get a design to run by hand. Several may be pending."""
    from sparring.verbs import by_hand

    if not (entry := by_hand.ask(job := flags.job(), schedule)):
        raise InputError(
            "There is no design to give. Tell any that are pending. Once the budget of "
            f"{job.study.budget} is spent, `sparring run` gives the answer."
        )
    trial = by_hand.trial_id(entry)
    flags.suggest("tell", str(trial), "VALUE")
    values = ", ".join(f"{name}={value}" for name, value in entry.design.items())
    return Printout({"id": trial, "design": entry.design}, f"ID {trial}: {values}")


@app.command(
    epilog="Example: sparring tell study.toml 3 -12.5",
    context_settings={"ignore_unknown_options": True},  # So that a negative value is no flag.
)
@with_flags
def tell(
    flags: Flags,
    trial: Annotated[int, Argument(metavar="ID", help="As `ask` gave it.")],
    value: Annotated[str, Argument(help="A number, `failed`, or a JSON object with internals.")],
    design: Annotated[
        str | None, Option(metavar="x=2.5", help="Inputs that were run at other values.")
    ] = None,
    replace: Annotated[bool, Option("--replace", help="Correct a result that was told.")] = False,
) -> Printout:
    """Record the result of a design that was asked for."""
    from sparring.verbs import by_hand

    if concluded := by_hand.tell(flags.job(), trial, _read_value(value), design, replace=replace):
        return _answered(flags, *concluded)
    flags.suggest("ask")
    return Printout({"id": trial})


@app.command(epilog="Example: sparring export study.toml evaluations.csv")
@with_flags
def export(
    flags: Flags,
    file: Annotated[Path | None, Argument(help="By default, in the run folder.")] = None,
) -> Printout:
    """Write the run's evaluations and rounds as CSV, which reads back as history."""
    with flags.journal() as (study, journal):
        from sparring.cli import exporting

        return exporting.export(study, journal, file)


@app.command(epilog="Example: sparring transcript study.toml 3")
@with_flags
def transcript(
    flags: Flags,
    evaluation: Annotated[int | None, Argument(min=1, help="Leave it out to list them.")] = None,
) -> Printout:
    """Show what an evaluation asked its language model, and what it was told."""
    from sparring.cli import transcripts

    with flags.journal() as (_, journal):
        if evaluation is None:
            return transcripts.listing(journal)
        return transcripts.transcript(journal, evaluation)


@app.command(epilog="Example: sparring report study.toml")
@with_flags
def report(flags: Flags) -> Printout:
    """Write the evidence as one HTML page, even in mid-run."""
    with flags.journal() as (study, journal):
        from sparring.journal.versions import version_warning
        from sparring.report.writing import write_report
        from sparring.terminal import say

        if warning := version_warning(journal):
            say(warning, "yellow")
        path = write_report(study, journal)
    return Printout({"path": str(path)}, str(path))


@app.command(epilog="Example: sparring ui study.toml --port 5001")
@with_flags
def ui(
    flags: Flags,
    port: Annotated[int, Option(metavar="N", min=1, max=65535, help="On loopback.")] = 5000,
    others: Annotated[
        list[Path] | None,
        Option("--with", metavar="PATH", help="Another study file or run folder."),
    ] = None,
) -> NoReturn:
    """Open the study's runs in MLflow's UI."""
    from sparring.cli.ui import serve

    study, folder, rebuilt = flags.locate()
    serve(study, folder, port, others or (), rebuilt)


def _read_value(text: str) -> object:
    """VALUE as it is typed: a number, a JSON object, or `failed`."""
    if text.strip().lower() in ("failed", "fail"):
        return None
    try:
        return json.loads(text) if text.lstrip().startswith("{") else float(text)
    except ValueError:
        raise InputError(
            f"{text!r} is not a result. Give a number such as 12.5, the word failed, "
            "or a JSON object of the objective and any internals."
        ) from None


def _answered(flags: Flags, answer: "AnswerRecord", findings: "Findings") -> Printout:
    from sparring.cli.wording import answer_text

    flags.suggest("ui")
    study = findings.study
    return Printout(answer.summary(study.objective.name), answer_text(study, answer))


def main() -> None:
    if not sys.warnoptions:
        warnings.simplefilter("ignore")
    try:
        app(prog_name="sparring")
    except InputError as error:
        stop(f"Error: {error}", 2)
    except (Interrupted, OSError) as error:
        advice = "" if "same command" in str(error) else "\nThe same command goes on from here."
        stop(f"Stopped: {error}{advice}", 1)
    except SystemExit as end:
        if end.code == 130:  # Typer's answer to Ctrl-C.
            stop("\nInterrupted. The same command resumes from here.", 130)
        raise
