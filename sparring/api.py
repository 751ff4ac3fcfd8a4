"""The Python interface. Its imports are late, so that `import sparring` stays quick."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal

from sparring.pipeline.setup.options import Options

if TYPE_CHECKING:
    from sparring.journal.records import AnswerRecord
    from sparring.pipeline.setup.workspace import Workspace
    from sparring.study.spec import Study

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
    with ExitStack() as stack:
        folder = Path(out or stack.enter_context(TemporaryDirectory()))
        return _run(study, Options(folder, seed, workers=workers), schedule, simulate, bool(out))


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

    options = Options(Path(out) if out else None, seed, workers=workers)
    return _run(read_study(Path(study), budget), options, schedule, None, tracked=True)


def ask(study: AnyPath, *, seed: int | None = None, out: AnyPath | None = None) -> Trial | None:
    """A design to run by hand, as `sparring ask` gives; `None` if there is none yet."""
    from sparring.verbs import by_hand

    with _workspace(study, seed, out) as workspace:
        entry = by_hand.ask(workspace, None)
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
    from sparring.verbs import by_hand

    with _workspace(study, None, out) as workspace:
        answer = by_hand.tell(workspace, id, value)
    return as_result(answer) if answer else None


def _workspace(
    study: AnyPath, seed: int | None, out: AnyPath | None
) -> "AbstractContextManager[Workspace]":
    from sparring.pipeline.setup.workspace import open_workspace
    from sparring.study.reader import load_study

    return open_workspace(load_study(Path(study)), Options(Path(out) if out else None, seed))


def as_result(record: "AnswerRecord") -> Result:
    return Result(*(getattr(record, field.name) for field in fields(Result)))


def _run(
    study: "Study",
    options: Options,
    schedule: str | None,
    function: Callable[..., object] | None,
    tracked: bool,
) -> Result:
    from sparring.pipeline.setup.workspace import open_workspace
    from sparring.verbs import running

    with open_workspace(study, options, function) as workspace, ExitStack() as stack:
        mirror = (
            stack.enter_context(running.mirrored(workspace, reported=True)) if tracked else None
        )
        return as_result(running.run(workspace, schedule, mirror))


def _spelled_out(entry: object) -> object:
    match entry:
        case tuple([low, high]):
            return {"low": low, "high": high}
        case list():
            return {"choices": entry}
    return entry
