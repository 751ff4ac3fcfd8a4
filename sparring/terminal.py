"""The listener that a user reads while a command runs. It writes plain text to standard error."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from sparring.formatting import number, printable, rough
from sparring.pipeline.events import (
    Advised,
    Event,
    Note,
    Progress,
    RaceDecided,
    ReplicasFitted,
    StageBegan,
)

if TYPE_CHECKING:
    from sparring.journal.records import RaceRecord

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

STAGES = ("replicas", "schedule", "optimize")
QUIET_SECONDS = 15
"""The least time between two lines of progress where there is no terminal."""


def say(text: str, style: str | None = None) -> None:
    console.print(printable(text), style=style)


class Terminal:
    def __init__(self, say: Callable[..., None] = say) -> None:
        self._say = say
        self._bar: bars.Progress | None = None
        self._said = time.monotonic()

    def __call__(self, event: Event) -> None:
        say = self._say
        match event:
            case Note(text, warning):
                say(text, "yellow" if warning else None)
            case StageBegan(stage):
                say(f"\nStage {STAGES.index(stage) + 1}: {stage}", "bold")
            case Progress(task, done, status) if console.is_terminal:
                self._draw(task, done, status)
            case Progress(task, done, status):
                if not done:
                    self._said = time.monotonic()
                elif time.monotonic() - self._said > QUIET_SECONDS:
                    self._said = time.monotonic()
                    say(f"{task} {done:.0%} {status}".rstrip())
            case Advised(advice, path):
                counts = (
                    f"{len(advice.approximations)} approximations, {len(advice.designs)} designs"
                )
                say(f"The planner's knowledge ({counts}) is in {path}.")
                for note in advice.notes:
                    say(note, "yellow")
            case ReplicasFitted(fit):
                say(
                    f"Fitted {len(fit.weights)} replicas to {fit.rows} {fit.unit}. Held-out R² is "
                    f"{fit.r2:.2f}, against {fit.gp_r2:.2f} for a plain GP; "
                    f"the noise is about ±{number(fit.noise)}."
                )
                for place, each in enumerate(fit.approximations, start=1):
                    say(
                        f"Approximation {place}, by the {each.author}: the held-out error is "
                        f"{number(each.error)}, and the weight {each.weight:.2f}."
                    )
            case RaceDecided(record):
                _summarise(record, say)
                _forecast(record, say)

    def _draw(self, task: str, done: float | None, status: str) -> None:
        if done == 0 and not self._bar:
            rest = Column(no_wrap=True, overflow="ellipsis", ratio=1)
            self._bar = bars.Progress(
                bars.TextColumn(task, markup=False),
                bars.BarColumn(bar_width=20),
                bars.TaskProgressColumn(),
                bars.TimeRemainingColumn(compact=True),
                bars.TextColumn("{task.description}", markup=False, table_column=rest),
                console=Console(stderr=True, markup=False, highlight=False, emoji=False),
                transient=True,
                expand=True,
            )
            self._bar.add_task("", total=1)
            self._bar.start()
        if (bar := self._bar) and done is None:
            bar.stop()
            self._bar = None
        elif bar:
            bar.update(bar.task_ids[0], completed=done, description=printable(status))


def _summarise(record: "RaceRecord", say: Callable[..., None]) -> None:
    from sparring.schedules.metrics import WEIGHTS  # It imports torch.

    reviser = "the LLM" if record.planner == "llm" else "a numeric search (no LLM)"
    where = " on the surrogate agents" * record.on_surrogates
    raced_all = (
        f"Raced {len(record.schedules)} schedules{where}, revised by {reviser}. The best scores:"
    )
    say(raced_all if len(record.schedules) > 1 else "Ran the standing schedule alone. Its score:")
    for schedule in record.ranked[:3]:
        raced = record.schedules[schedule]
        say(f"  {raced.score.mean:.3f} ± {raced.score.error:.3f}  {schedule}")
    if tuple(record.weights.values()) != WEIGHTS:
        weights = (f"{name} {weight:.2f}" for name, weight in record.weights.items())
        say(f"The score weighs {', '.join(weights)}.")
    if count := record.fallbacks:
        say(f"The LLM gave no valid reply {count} times, and a numeric search stood in.", "yellow")
    say(f"Using {record.winner}. {verdict(record)}", "yellow" if record.doubt else None)


def verdict(race: "RaceRecord") -> str:
    """Why a race's winner won, in one sentence."""
    gain = f"{race.test.mean:+.3f} ± {race.test.error:.3f} on the test replicas"
    if race.doubt:
        return f"The scores are not trusted, since {race.doubt}."
    if race.winner != race.standing:
        return f"It beat {race.standing} by {gain}."
    if race.challenger != race.standing and not race.heat_only:
        return f"The best alternative, {race.challenger}, was not clearly better ({gain})."
    if (others := len(race.schedules) - 1) > 1:
        return f"None of the {others} alternatives did clearly better on the replicas."
    return "No alternative did clearly better on the replicas."


def _forecast(record: "RaceRecord", say: Callable[..., None]) -> None:
    if record.no_forecast:
        say(f"There is no forecast of the gain, since {record.no_forecast}.", "yellow")
    elif record.forecast:
        beyond = f" beyond the {record.start} spent" if record.start else ""
        say(f"The forecast gain over the best design known, with its 80% band, by budget{beyond}:")
    for each in record.forecast:
        gain, low, high = map(rough, (each.gain, each.low, each.high))
        say(f"  a budget of {each.budget}: {gain} ({low} to {high})")
