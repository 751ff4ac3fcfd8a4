"""The journal on SQLite's rollback journal."""

import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import pytest

import sparring
from tests.command_line import Toy

# As a release that used a write-ahead log leaves a folder when it is killed.
INTO_THE_LOG = """
import os, sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
rounds = db.execute("SELECT * FROM rounds").fetchall()
db.execute("DELETE FROM rounds")
db.execute("PRAGMA journal_mode = WAL")
db.executemany("INSERT INTO rounds VALUES (?, ?, ?, ?)", rounds)
os._exit(0)
"""


def uses_wal(path):
    """Bytes 18 and 19 of the header are 2 for a write-ahead log, and 1 for a rollback journal."""
    return path.read_bytes()[18:20] != b"\1\1"


def test_no_file_of_a_run_folder_uses_a_write_ahead_log(tmp_path):
    toy = Toy(tmp_path, budget=3)
    sparring.run(toy.study, schedule="random")
    assert not uses_wal(toy.out / "journal.sqlite")
    assert not uses_wal(toy.out / "mlflow.db")


@pytest.fixture
def old(tmp_path):
    """A study with one result told, which is in the log alone."""
    toy = Toy(tmp_path, budget=5)
    sparring.tell(toy.study, sparring.ask(toy.study).id, 4.2)
    subprocess.run([sys.executable, "-c", INTO_THE_LOG, toy.out / "journal.sqlite"], check=True)
    assert (toy.out / "journal.sqlite-wal").stat().st_size
    return toy


def test_an_old_folder_is_converted_with_the_commits_in_its_log(old):
    with pytest.raises(sparring.InputError, match="told already"):
        sparring.tell(old.study, 1, 0.0)
    assert not uses_wal(old.out / "journal.sqlite")
    assert not [*old.out.glob("*-wal"), *old.out.glob("*-shm")]


def test_an_old_folder_that_is_being_read_is_converted_later(old):
    with closing(sqlite3.connect(old.out / "journal.sqlite")) as reader:
        reader.execute("SELECT * FROM rounds").fetchall()
        assert sparring.ask(old.study).id == 2
    assert sparring.ask(old.study).id == 3
    assert not uses_wal(old.out / "journal.sqlite")


def test_a_slow_reader_delays_a_commit_and_does_not_fail_it(tmp_path):
    toy = Toy(tmp_path, budget=5)
    trial = sparring.ask(toy.study)
    with closing(sqlite3.connect(toy.out / "journal.sqlite", check_same_thread=False)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM rounds").fetchall()
        (leaving := threading.Timer(1.5, reader.rollback)).start()
        sparring.tell(toy.study, trial.id, 4.2)
        assert not reader.in_transaction
        leaving.join()
        assert reader.execute("SELECT state FROM rounds").fetchall() == [('{"cost": 4.2}',)]
