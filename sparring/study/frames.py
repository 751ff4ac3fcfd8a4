"""A history that is passed from Python, as the cells that a file of it would hold."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import BaseModel, ConfigDict

from sparring.study.limits import MAX_HISTORY_RECORDS


class Frame(BaseModel):
    """A copy of the user's table in JSON values, so that a journal can keep it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    columns: tuple[str, ...]
    rows: tuple[tuple[str | int | float, ...], ...]


def as_frame(table: object) -> Frame | None:
    """From a DataFrame, a list of dicts or a frame's own dump. None if it is none of them."""
    if isinstance(table, Mapping):
        return Frame.model_validate(table) if table.keys() == Frame.model_fields.keys() else None
    if hasattr(table, "iloc") and hasattr(table, "columns"):
        return _of_pandas(table)
    if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
        names = [*{name: None for row in table for name in row}]
        return _of_columns(names, [[row.get(name) for row in table] for name in names])
    return None


def _of_pandas(table: Any) -> Frame:
    if any(name is not None and name not in table.columns for name in table.index.names):
        table = table.reset_index(allow_duplicates=True)
    columns = [table.iloc[:, at].to_numpy() for at in range(table.shape[1])]
    return _of_columns([*table.columns], columns)


def _of_columns(names: Sequence[object], columns: Sequence[Sequence[object]]) -> Frame:
    if columns and len(columns[0]) > MAX_HISTORY_RECORDS:
        raise ValueError(f"this has over {MAX_HISTORY_RECORDS:,} rows. Keep one for each run.")
    rows = zip(*(map(_cell, column) for column in columns), strict=True)
    return Frame.model_construct(columns=tuple(map(_title, names)), rows=tuple(rows))


def _title(name: object) -> str:
    """The levels of a column are joined as Optuna joins them, as in `params_x`."""
    levels = name if isinstance(name, tuple) else (name,)
    return "_".join(text for level in levels if (text := str(level).strip()))


def _cell(value: Any) -> str | float:
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        # A float32 that prints as 0.1 is the choice 0.1, though it widens to 0.10000000149.
        value = float(str(value)) if getattr(value.dtype, "kind", "") == "f" else value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else "" if math.isnan(value) else str(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return int(value)
    absent = value is None or type(value).__name__ in ("NAType", "NaTType")
    return "" if absent else str(value).strip()
