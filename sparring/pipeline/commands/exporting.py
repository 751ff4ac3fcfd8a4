"""`sparring export`: a run's evaluations, as a file that reads back as history."""

from pathlib import Path

from sparring.errors import InputError
from sparring.pipeline.storage.journal import Journal
from sparring.pipeline.storage.readings import evaluations
from sparring.study.history import write_history
from sparring.study.spec import Study


def export(study: Study, journal: Journal, path: Path | None) -> tuple[Path, int]:
    """The file, and its number of rows. Only the run folder's own export is ever overwritten."""
    if path and path.exists():
        raise InputError(f"{path} already exists. Name another file, or delete that one.")
    if path and not path.absolute().parent.is_dir():
        raise InputError(f"{path.parent} is not a folder. Make it, or name another file.")
    path = path or journal.path.with_name("evaluations.csv")
    rows = evaluations(journal.entries(), study)
    write_history(rows, study, path)
    return path, len(rows)
