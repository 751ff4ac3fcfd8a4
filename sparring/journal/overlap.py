"""A run's own evaluations must not count twice when they are exported into its history."""

import hashlib
from collections.abc import Sequence

from sparring.journal.entries import evaluations
from sparring.journal.journal import Journal
from sparring.journal.settings import Setting
from sparring.study.history import Row
from sparring.study.spec import Study

COUNT, DIGEST = Setting[int]("history rows", int, 0), Setting[str]("history digest", str, "")
_TELLING_ROWS = 3
"""So many rows in the journal's own order are taken for the start of an export."""

Key = tuple[object, ...]


def mark_history(history: Sequence[Row], study: Study, journal: Journal) -> None:
    """Until the run begins, remember which rows were there before it."""
    if not journal.entries():
        journal.put(COUNT, len(history))
        journal.put(DIGEST, _digest(_keys(history, study)))


def not_journalled(history: Sequence[Row], study: Study, journal: Journal) -> list[Row]:
    """The history less the run's own results. Older rows stay, even if the run repeated them."""
    keys, own = _keys(history, study), _keys(evaluations(journal.entries(), study), study)
    older = journal.get(COUNT)
    if own and journal.get(DIGEST) != _digest(keys[:older]):
        # The file was edited, or the count is of a release that read more rows from it.
        start = own[:_TELLING_ROWS]
        older = next((i for i in range(older) if keys[i : i + len(start)] == start), older)
    journalled = set(own)
    return [row for i, row in enumerate(history) if i < older or keys[i] not in journalled]


def _keys(rows: Sequence[Row], study: Study) -> list[Key]:
    names = sorted(study.inputs)
    return [(*(row.design[name] for name in names), row.value) for row in rows]


def _digest(keys: list[Key]) -> str:
    return hashlib.sha256(repr(keys).encode()).hexdigest()[:16]
