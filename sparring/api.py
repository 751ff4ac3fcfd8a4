"""The Python interface. Its imports are late, so that `import sparring` stays quick."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from sparring.journal.records import AnswerRecord
    from sparring.study.spec import Study
    from sparring.verbs.job import Job

AnyPath = str | PathLike[str]


@dataclass(frozen=True)
class Result:
    """The outcome of a run, in the study's own names and units."""

    design: dict[str, Any]
    estimate: float
    """The expected objective at the design."""
    interval: tuple[float, float]
    """The estimate's 95% interval."""
    schedule: str
    spent: int


@dataclass(frozen=True)
class Trial:
    """A design to run by hand, and the ID under which to tell its result."""

    id: int
    design: dict[str, Any]


def optimize(
    simulate: Callable[[dict[str, Any], int], Any],
    inputs: Mapping[str, Any],
    *,
    budget: int,
    goal: Literal["minimize", "maximize"] = "minimize",
    constraints: Sequence[str] = (),
    schedule: str | None = None,
    seed: int | None = None,
    workers: int = 1,
    out: AnyPath | None = None,
) -> Result:
    """Find the design at which `simulate(design, seed)` is best on average, in `budget` calls.

    An input is a tuple `(low, high)` of reals, a list of choices, or a dict with the keys of a
    study file, such as `{"low": 0, "high": 80, "integer": True}`. With `out`, the run is kept in
    that folder, is tracked in MLflow, and resumes when called again; without, nothing is kept.
    """
    from sparring.study.reader import parse_study

    content = {
        "budget": budget,
        "objective": {"goal": goal},
        "inputs": {name: _spelled_out(entry) for name, entry in inputs.items()},
        "constraints": constraints,
    }
    study = parse_study(content)
    job = _job(study, out, seed, workers, simulate)
    return _run(job if out else replace(job, folder=None), schedule)


def run(
    study: AnyPath,
    *,
    budget: int | None = None,
    schedule: str | None = None,
    seed: int | None = None,
    workers: int = 1,
    out: AnyPath | None = None,
) -> Result:
    """Run a study file through all three stages, as `sparring run` does."""
    from sparring.verbs.overrides import read_study

    return _run(_job(read_study(Path(study), budget), out, seed, workers), schedule)


def ask(study: AnyPath, *, seed: int | None = None, out: AnyPath | None = None) -> Trial | None:
    """A design to run by hand, as `sparring ask` gives; `None` if there is none yet."""
    from sparring.study.reader import load_study
    from sparring.verbs import by_hand

    entry = by_hand.ask(_job(load_study(Path(study)), out, seed))
    return Trial(by_hand.trial_id(entry), entry.design) if entry else None


def tell(
    study: AnyPath,
    id: int,
    value: float | Mapping[str, float] | None,
    *,
    out: AnyPath | None = None,
) -> Result | None:
    """Record a trial's objective, a dict of it and any internals, or `None` for a failure.

    The call that completes the budget returns the result.
    """
    from sparring.study.reader import load_study
    from sparring.verbs import by_hand

    concluded = by_hand.tell(_job(load_study(Path(study)), out, None), id, value)
    return _result(concluded[0]) if concluded else None


def _job(
    study: "Study",
    out: AnyPath | None,
    seed: int | None,
    workers: int = 1,
    simulator: Callable[..., object] | None = None,
) -> "Job":
    from sparring.journal.folder import run_folder
    from sparring.terminal import Terminal
    from sparring.verbs.job import Job

    folder = run_folder(study, Path(out) if out else None)
    return Job(study, folder, seed, workers=workers, simulator=simulator, listen=Terminal())


def _run(job: "Job", schedule: str | None) -> Result:
    from sparring.verbs import running

    answer, _ = running.run(job, schedule)
    return _result(answer)


def _result(record: "AnswerRecord") -> Result:
    return Result(*(getattr(record, field.name) for field in fields(Result)))


def _spelled_out(entry: object) -> object:
    match entry:
        case tuple([low, high]):
            return {"low": low, "high": high}
        case list():
            return {"choices": entry}
    return entry
