"""MLflow as a mirror of the journal. It can be rebuilt, so losing it never stops a run."""

import hashlib
import os
import re
import time
from collections.abc import Sequence
from pathlib import Path

from sparring.journal.journal import Journal
from sparring.journal.settings import Setting
from sparring.pipeline.events import Committed, Event, Listener, Note, ignore
from sparring.study.spec import Study
from sparring.tracking.store import (
    DATABASE,
    Experiment,
    connect,
    environment_restored,
    is_server,
    prepare,
    quietly,
)
from sparring.tracking.tracked import Tracked, runs

SYNC_SECONDS = 30
RETRY_SECONDS = 600
RECEIPT = Setting[str]("tracked", str, "")


def shared_uri() -> str | None:
    """The store that the user has named in place of each run folder's own."""
    return os.environ.get("MLFLOW_TRACKING_URI") or None


def experiment_name(study: Study) -> str:
    """The study's name, unless the user has chosen another: Databricks wants an absolute path."""
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or study.name


def label(study: Study, folder: Path) -> str:
    """What a folder's runs are called beside those of other folders."""
    return study.name if folder.name == study.slug else f"{study.name}/{folder.name}"


class Mirror:
    """A listener, in the process that holds the run folder. It tells `listen` if it is behind."""

    def __init__(self, study: Study, journal: Journal, listen: Listener = ignore) -> None:
        self._study, self._journal, self._listen = study, journal, listen
        self._folder, self._shared = journal.folder, shared_uri()
        self._experiment = experiment_name(study)
        self._due = time.monotonic() + SYNC_SECONDS
        self._warned = False

    def __call__(self, event: Event) -> None:
        if isinstance(event, Committed) and (event.milestone or time.monotonic() > self._due):
            self.sync()

    def sync(self) -> None:
        """Send whatever the store lacks. If it lacks nothing, MLflow is not even imported."""
        try:
            name = label(self._study, self._folder) if self._shared else None
            tracked = runs(self._study, self._journal, name)
            if self._journal.get(RECEIPT) != self._receipt(tracked):
                self._send(tracked)
                self._journal.put(RECEIPT, self._receipt(tracked))
            self._due = time.monotonic() + SYNC_SECONDS
        except Exception as error:
            self._due = time.monotonic() + RETRY_SECONDS
            if not self._warned:
                self._listen(Note(self._explain(error), warning=True))
            self._warned = True

    def _send(self, tracked: Sequence[Tracked]) -> None:
        with environment_restored(), quietly():
            uri = self._shared or prepare(self._folder, self._experiment)
            artifacts = None if is_server(uri) else self._database().with_name("artifacts")
            with connect(uri) as client:
                Experiment(client, self._experiment, artifacts).update(tracked[0], tracked[1:])

    def _database(self) -> Path:
        """The store's file, if it is one; else where the folder's own would be."""
        path = (self._shared or "").partition("sqlite:///")[2].partition("?")[0]
        return Path(path).absolute() if path else self._folder / DATABASE

    def _receipt(self, tracked: Sequence[Tracked]) -> str:
        """It changes with the runs, with their store, and when that is moved or replaced."""
        database = self._database()
        changed = database.exists() and database.stat().st_mtime_ns
        facts = self._shared, str(database), changed, self._experiment, [r.digest for r in tracked]
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def _explain(self, error: Exception) -> str:
        cause: BaseException = error
        while deeper := cause.__cause__ or cause.__context__:
            cause = deeper
        reason = str(cause).partition("\n")[0] or type(cause).__name__
        if self._shared:
            place, remedy = self._shared, "Check MLFLOW_TRACKING_URI"
        else:
            place, remedy = str(self._database()), "If the file is damaged or outdated, delete it"
        place, reason = (re.sub(r"//[^/\s]*@", "//", text) for text in (place, reason))
        return (
            f"MLflow tracking is behind, as {place} could not be written: {reason[:200]}\n"
            f"Nothing is lost. {remedy}; the next command catches up from the journal."
        )
