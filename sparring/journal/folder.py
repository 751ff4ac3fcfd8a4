"""A run folder: held by one process at a time, and bound to one system."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from sparring.errors import InputError
from sparring.journal.basis import bare_constraints, bare_formulas
from sparring.journal.journal import Journal
from sparring.journal.settings import IDENTITY
from sparring.study.spec import Study

ADVICE = "approximations.toml"
JOURNAL = "journal.sqlite"
SEED, AGENTS = "--seed", "the agents' model"
"""Facts of a folder's identity that are not in its study."""
RULES = "rules"
VOIDED = "The study has changed before any success. Earlier IDs are void."


def run_folder(study: Study, out: Path | None) -> Path:
    return (out or study.folder / "runs" / study.slug).resolve()


@contextmanager
def lock(folder: Path) -> Iterator[None]:
    """Hold a folder, with a lock that the system lifts when its process dies."""
    held = FileLock(folder / "journal.lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        held.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"{folder} is in use by another sparring process. "
            "Wait for it to finish, or choose another folder with --out."
        ) from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"{folder} cannot be a run folder: {error.strerror}. Choose another with --out."
        ) from None
    try:
        yield
    finally:
        held.release()


def existing_journal(folder: Path) -> Journal:
    if not (folder / JOURNAL).exists():
        raise InputError(
            f"{folder} holds no run yet. Use `sparring run`, or name its folder with --out."
        )
    return Journal(folder / JOURNAL)


def identity(study: Study) -> dict[str, Any]:
    """All that gives a journalled evaluation its meaning, by its place in the study file."""
    inputs = {
        f"inputs.{name}": entry.model_dump(
            mode="json", exclude={"description"}, exclude_defaults=True
        )
        for name, entry in study.inputs.items()
    }
    simulator = study.simulator and study.simulator.model_dump(
        mode="json", exclude={"timeout", "cost", "llm"}, exclude_defaults=True
    )
    formulas = "".join(f", where {k} equals {v}" for k, v in sorted(bare_formulas(study).items()))
    return inputs | {
        "inputs": sorted(study.inputs),
        "constraints": bare_constraints(study),
        "objective": f"{study.objective.goal} {study.objective.name}{formulas}",
        "simulator": simulator,
    }


def changes_from(journal: Journal, facts: Mapping[str, Any]) -> dict[str, str]:
    """A line for each of the facts that differs from the journal's."""
    bound = journal.get(IDENTITY)
    return {
        name: f"\n  {name}: was {bound[name]}, is now {fact}"
        for name, fact in facts.items()
        if bound.get(name, fact) != fact
    }


def bind(journal: Journal, facts: Mapping[str, Any]) -> str | None:
    """Hold a journal to the facts. If they have changed, it says what follows from that.

    Before any success a change starts it afresh. After, only the space of designs may change.
    """
    changes, note = changes_from(journal, facts), None
    lines = "".join(changes.values())
    is_of_space = all(name.startswith(("inputs.", "constraints")) for name in changes)
    with journal.transaction():
        if changes and not journal.has_success():
            note = VOIDED if journal.entries() else None
            journal.forget_queries()
            if not is_of_space:
                journal.forget_records()
        elif not is_of_space:
            raise InputError(
                f"{journal.folder} holds evaluations of a study that has since changed:{lines}\n"
                "Undo the change to go on with it, or start a new run in another folder with "
                "--out. To keep its results there, write them out with `sparring export`, adapt "
                "that file's columns, and name it as the `history`."
            )
        elif changes:
            note = f"The study has changed:{lines}\nIts paid results now count as history does."
        journal.put(IDENTITY, journal.get(IDENTITY) | dict(facts))
    return note
