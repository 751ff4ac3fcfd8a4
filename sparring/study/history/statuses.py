"""How each trial ended, by the status column of an optimiser or a tracker."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from sparring.study.history.sheets import Cell
from sparring.study.history.table import RunTable
from sparring.study.wording import listed, plain, shown

KIND, ROUND = "row_kind", "round"
"""The column in which an export marks single rounds of a chain, and its mark."""

_TITLES = ("status", "state", "trial_status", "trial_state", "run_status", "run_state")
_COMPLETE = {
    *("complete", "completed", "finished", "terminated"),
    *("succeeded", "success", "successful", "done", "ok", "good", "valid", "passed"),
}
_FAILED = {
    *("fail", "failed", "failure", "crash", "crashed", "error", "errored", "exception"),
    *("timeout", "timedout", "timed out", "time out", "oom", "out of memory"),
    *("invalid", "diverged", "unsuccessful"),
}
_NOT_STARTED = {"waiting", "candidate", "staged", "scheduled", "pending", "queued"}
_UNDER_WAY = {"running", "dispatched", "paused", "suspended", "preempting"}
_STOPPED = {"pruned", "early stopped", "stopped", "abandoned", "stale", "preempted"}
_CUT_SHORT = {"incomplete", "unfinished", "interrupted", *(f"not {word}" for word in _COMPLETE)}
_CALLED_OFF = {"killed", "aborted", "cancelled", "canceled"}
_UNFINISHED = _NOT_STARTED | _UNDER_WAY | _STOPPED | _CUT_SHORT | _CALLED_OFF
_KNOWN = _COMPLETE | _FAILED | _UNFINISHED


@dataclass(frozen=True)
class Status:
    """Why a row's result is not to be believed."""

    kind: Literal["failed", "unfinished"]
    reason: str


def statuses(table: RunTable) -> dict[int, Status]:
    """The status of each row that is no complete evaluation, by its number."""
    found: dict[int, Status] = {}
    # Mesa and NetLogo write no status, so a state there is an agent's or the model's.
    if not table.header.spare("AgentID", "[run number]"):
        for column in table.header.spare(*_TITLES):
            found |= _in_column(table, column)
    for column in table.header.spare(KIND):
        single = Status("unfinished", "one round of a chain is not a whole evaluation")
        found |= {n: single for n, cells in table.records.items() if _word(cells[column]) == ROUND}
    return found


def _in_column(table: RunTable, column: int) -> dict[int, Status]:
    cells = {number: record[column] for number, record in table.records.items()}
    words = [_word(cell) for cell in cells.values()]
    known = sum(word in _KNOWN or word == "" for word in words)
    # The column may as well describe the system, as running or stopped. Tools write in capitals.
    marked = table.header.from_tracker or any(c == "" or str(c).isupper() for c in cells.values())
    of_trials = not _COMPLETE.isdisjoint(words) or (marked and known == len(words))
    # A state of OK may be Oklahoma.
    is_status = "status" in table.header.title(column).lower() or (
        of_trials and (2 * known >= len(words) or bool(_COMPLETE.intersection(words) - {"ok"}))
    )
    unknown = listed(
        {c: w for c, w in zip(cells.values(), words, strict=True) if w not in _KNOWN and w}
    )
    found = {}
    for (number, cell), word in zip(cells.items(), words, strict=True):
        if word == "" or word in _COMPLETE:
            continue
        reason = f"{table.header.title(column)} is {shown(cell)}"
        if of_trials and word in _KNOWN:
            found[number] = Status("failed" if word in _FAILED else "unfinished", reason)
        elif word in _KNOWN or is_status:
            reason = reason if word in _KNOWN else f"{table.header.title(column)} is {unknown}"
            table.origin.on_row(
                number, f"kept, though {reason}. Delete any run that did not finish"
            )
    return found


@lru_cache(maxsize=256)
def _word(cell: Cell) -> str:
    """A status in lower case, or the word in it that says that the run did not end well.

    Those are `running` in `TrialStatus.RUNNING` and `failed` in `FAILED (OOM)`, but none in
    `no error`.
    """
    text = plain(re.sub(r"\W", " ", re.sub(r"^\w+\.(?=[A-Za-z])", "", str(cell))))
    said = " " + re.sub(r"\b(no|without) \w+", "", text) + " "
    bad = (word for word in (*sorted(_FAILED), *sorted(_UNFINISHED)) if f" {word} " in said)
    return next(bad, text)
