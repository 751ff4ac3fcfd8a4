"""`sparring export`: a run's evaluations and rounds, as a file that reads back as history."""

from pathlib import Path

from sparring.cli.output import Printout
from sparring.errors import InputError
from sparring.journal.entries import evaluations, single_rounds
from sparring.journal.journal import Journal
from sparring.study.history import write_history
from sparring.study.spec import Study


def export(study: Study, journal: Journal, path: Path | None) -> Printout:
    """Write the file. Only the run folder's own export is ever overwritten."""
    if path and path.exists():
        raise InputError(f"{path} already exists. Name another file, or delete that one.")
    if path and not path.absolute().parent.is_dir():
        raise InputError(f"{path.parent} is not a folder. Make it, or name another file.")
    path = path or journal.path.with_name("evaluations.csv")
    entries = journal.entries()
    rows, rounds = evaluations(entries, study), single_rounds(entries, study)
    write_history(rows, study, path, rounds)
    counts = [f"{len(rows)} evaluations"] if rows or not rounds else []
    counts += [f"{len(rounds)} single rounds"] if rounds else []
    text = f"Wrote {' and '.join(counts)} to {path}."
    return Printout({"path": str(path), "rows": len(rows) + len(rounds)}, text)
