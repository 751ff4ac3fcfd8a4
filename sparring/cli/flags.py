"""The flags that the commands on a study share, declared once."""

import inspect
import shlex
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from sparring.cli.output import Printout, results_only
from sparring.errors import InputError

if TYPE_CHECKING:
    from sparring.journal.journal import Journal
    from sparring.study.spec import Study
    from sparring.verbs.job import Job


class Located(NamedTuple):
    study: "Study"
    folder: Path
    rebuilt: bool
    """Whether the study is only what could be made out from a journal that does not keep it."""


@dataclass(frozen=True)
class Flags:
    study: Annotated[
        Path,
        Argument(
            help="The study file. Export, report and ui also take a run folder.", show_default=False
        ),
    ]
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The run folder.", show_default="runs/NAME beside the study"),
    ] = None
    seed: Annotated[
        int | None,
        Option(metavar="N", help="Fixes every random stream.", show_default="the folder's, or 0"),
    ] = None
    budget: Annotated[
        int | None, Option(metavar="N", min=1, help="Overrides the study's budget.")
    ] = None
    device: Annotated[str, Option(help="auto, cpu or cuda.")] = "auto"
    workers: Annotated[int, Option(metavar="N", help="Simulator calls at once.")] = 1
    cluster: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler for calls and races.")
    ] = None
    llm_model: Annotated[
        str | None, Option(metavar="NAME", help="The model for every role, or a .gguf file.")
    ] = None
    llm_url: Annotated[str | None, Option(metavar="URL", help="Its OpenAI-compatible server.")] = (
        None
    )
    json: Annotated[
        bool, Option("--json", help="Write one JSON value to standard output, and nothing else.")
    ] = False

    def read_study(self) -> "Study":
        from sparring.verbs.overrides import read_study

        return read_study(self.study, self.budget, self.llm_model, self.llm_url)

    def job(self) -> "Job":
        from sparring.journal.folder import run_folder
        from sparring.terminal import Terminal
        from sparring.verbs.job import Job

        folder = run_folder(study := self.read_study(), self.out)
        settings = self.seed, self.device, self.workers, self.cluster
        return Job(study, folder, *settings, listen=Terminal())

    def suggest(self, command: str, *arguments: str) -> None:
        """Tell the user which command comes next, with the flags that it needs."""
        from sparring.terminal import say

        kept = {"--out": self.out, "--budget": self.budget if command != "ui" else None}
        words = [word for flag, value in kept.items() if value for word in (flag, str(value))]
        say(f"Next: {shlex.join(['sparring', command, str(self.study), *arguments, *words])}")

    def locate(self) -> Located:
        """The study and its run folder, for the commands that take either in the study's place."""
        from sparring.journal.folder import JOURNAL, existing_journal, run_folder
        from sparring.journal.studies import kept_study, rebuilt_study

        if not (self.study / JOURNAL).exists():
            study = self.read_study()
            return Located(study, run_folder(study, self.out), rebuilt=False)
        folder = self.study.resolve()
        if self.out and self.out.resolve() != folder:
            raise InputError(f"{self.study} is a run folder, and --out names another. Keep one.")
        with closing(existing_journal(folder)) as journal:
            kept = kept_study(journal)
            return Located(kept or rebuilt_study(journal), folder, rebuilt=kept is None)

    @contextmanager
    def journal(self) -> Iterator[tuple["Study", "Journal"]]:
        """For reading, which needs no lock and so works while a run goes on.

        If the study file has changed since the last run, the study is the one that was run.
        """
        from sparring.journal.basis import changes, question
        from sparring.journal.folder import changes_from, existing_journal, identity
        from sparring.journal.studies import kept_study, rebuilt_study
        from sparring.terminal import say

        study, folder, _ = self.locate()
        with closing(existing_journal(folder)) as journal:
            kept = kept_study(journal)
            if not self.study.is_dir() and (
                changes_from(journal, identity(study))
                or (kept and changes(question(kept), question(study)))
            ):
                say(f"{self.study} has changed. This shows the study as it was last run.", "yellow")
                study = kept or rebuilt_study(journal)
            yield study, journal


def with_flags(command: Callable[..., Printout]) -> Callable[..., None]:
    """Show Typer a command's first parameter, a `Flags`, as the flags themselves.

    What the command returns is its JSON value.
    """
    study, *shared = inspect.signature(Flags).parameters.values()
    _, *own = inspect.signature(command).parameters.values()

    def spread(**values: Any) -> None:
        flags = Flags(**{flag.name: values.pop(flag.name) for flag in (study, *shared)})
        with results_only(flags.json) as write:
            write(command(flags, **values))

    spread.__name__, spread.__doc__ = command.__name__, command.__doc__
    spread.__signature__ = inspect.Signature([study, *own, *shared])  # type: ignore[attr-defined]
    return spread
