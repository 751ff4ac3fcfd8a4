"""A SQLite file on the rollback journal, which unlike WAL is safe on a network file system."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from sparring.errors import InputError, Interrupted

LOCK_SECONDS = 3600
"""How long to wait for another program's lock. A paid result may be waiting to be committed."""


class Database:
    """Several threads may use it at once, and other processes may read meanwhile."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.RLock()
        with self._explained():
            _leave_wal(path)
            self._db = sqlite3.connect(path, 0.5, isolation_level=None, check_same_thread=False)
        if self.read("PRAGMA journal_mode") != [("wal",)]:
            self.read("PRAGMA journal_mode = PERSIST")  # It spares making a file for each commit.
        self.read("PRAGMA synchronous = FULL")

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def read(self, sql: str, *values: object) -> list[Any]:
        """All the rows. The wait for a lock is in short spells, so that Ctrl-C is heard."""
        deadline = time.monotonic() + LOCK_SECONDS
        with self._lock, self._explained():
            while True:
                try:
                    return self._db.execute(sql, values).fetchall()
                except sqlite3.OperationalError as error:
                    if not _is_locked(error) or time.monotonic() > deadline:
                        raise

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing. One that is begun inside another is part of it."""
        with self._lock, self._explained():
            if self._db.in_transaction:
                yield self._db
                return
            with self._db:
                self.read("BEGIN EXCLUSIVE")  # Readers are waited for here, and so not later.
                yield self._db

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            hint = (
                "Close the program that has it open." if _is_locked(error) else "Is the disk full?"
            )
            raise Interrupted(
                f"{self.path} cannot be written or read: {error}. {hint} "
                "Everything committed so far is safe."
            ) from error
        except sqlite3.DatabaseError as error:
            if type(error) is not sqlite3.DatabaseError:
                raise
            raise InputError(
                f"{self.path} is not a journal, or is damaged: {error}. "
                "Restore it from a backup, or choose another folder with --out."
            ) from error


def _is_locked(error: sqlite3.OperationalError) -> bool:
    return error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY


def _leave_wal(path: Path) -> None:
    """Move a write-ahead log's commits into the file, unless it is in use or read-only.

    Under an exclusive lock SQLite reads the log without shared memory, which network disks lack.
    """
    with closing(sqlite3.connect(path, 0)) as db, suppress(sqlite3.OperationalError):
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        was_wal = db.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        if was_wal and db.execute("PRAGMA journal_mode = DELETE").fetchone() == ("delete",):
            path.with_name(f"{path.name}-shm").unlink(missing_ok=True)
