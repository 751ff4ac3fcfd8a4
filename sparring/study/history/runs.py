"""One row for each run, from a table like Mesa's or NetLogo's, with one for each step or agent."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

from sparring.errors import InputError
from sparring.study.history.cells import alike
from sparring.study.history.numerals import Notation, readings
from sparring.study.history.sheets import Cell
from sparring.study.history.table import RunTable
from sparring.study.spec import Study
from sparring.study.wording import listed, plain

_BATCH_RUNS = ("[run number]", "RunId")
"""NetLogo and Mesa number each batch afresh, so in a file of several a number may recur."""
_RUNS = (*_BATCH_RUNS, "run_number", "run_id", "trial_id", "run")
_STEPS = ("[step]", "step", "training_iteration", "tick", "ticks")
_AGENTS = ("AgentID", "agent_id")


def one_row_a_run(table: RunTable, study: Study) -> RunTable:
    """The table with only the row that holds each run's result: one agent's, at the last step."""
    layout = _Layout.of(table, study)
    if layout.step is None and layout.agent is None:
        return table
    if (groups := layout.groups()) is None:
        if layout.repeats_designs():
            table.origin.on_file(
                f"each row is taken as a run, though rows of one design differ in "
                f"{layout.titles(layout.step, layout.agent)}. If they are parts of one run, number "
                "the runs in a column 'RunId'"
            )
        return table
    steps = layout.steps()
    kept = []
    for group in groups:
        last = max(steps[number] for number in group)
        kept += layout.distinct_runs([number for number in group if steps[number] == last])
    if len(kept) < len(table.records):
        counted = "at its last step" if layout.step is not None else "once"
        table.origin.on_file(
            f"{len(table.records):,} rows are {len(kept):,} run{'s' * (len(kept) > 1)}, by "
            f"{layout.titles(layout.run, layout.step, layout.agent)}. Each run counts {counted}"
        )
    if len(ends := {steps[number] for number in kept}) > 1:
        table.origin.on_file(
            f"the runs end at different steps, from {min(ends):g} to {max(ends):g} in "
            f"{layout.titles(layout.step)}. Delete any that was cut short"
        )
    return replace(table, records={number: table.records[number] for number in sorted(kept)})


@dataclass(frozen=True)
class _Layout:
    """The columns that say what a row is of."""

    table: RunTable
    inputs: list[int]
    results: list[int]
    run: int | None
    step: int | None
    agent: int | None

    @classmethod
    def of(cls, table: RunTable, study: Study) -> Self:
        header = table.header
        inputs = [column for name, column in header.columns.items() if name in study.inputs]
        results = [column for column in header.columns.values() if column not in inputs]
        # The step may be a result too, as when the objective is the time to extinction.
        clocks = (
            column
            for column in header.titled(*_STEPS)
            if column not in inputs and any(readings(c[column]) for c in table.records.values())
        )
        run, agent = (next(iter(header.spare(*titles)), None) for titles in (_RUNS, _AGENTS))
        return cls(table, inputs, results, run, next(clocks, None), agent)

    def titles(self, *columns: int | None) -> str:
        return listed(self.table.header.cells[column] for column in columns if column is not None)

    def groups(self) -> list[list[int]] | None:
        """The rows of each run, or None if the file does not say which they are."""
        if self.run is None:
            return None
        groups = defaultdict(list)
        for number, cells in self.table.records.items():
            # A row with no run, such as one that was added by hand, stands alone.
            run = cells[self.run] if cells[self.run] != "" else (number,)
            groups[run, self._cells(number, *self.inputs)].append(number)
        batches = plain(str(self.table.header.cells[self.run])) in map(plain, _BATCH_RUNS)
        # A "run" that tries several designs is a search, and its steps are whole evaluations.
        return [*groups.values()] if batches or len({r for r, _ in groups}) == len(groups) else None

    def repeats_designs(self) -> bool:
        """Whether most rows are a further step or agent of a design that another row has."""
        records = self.table.records
        designs = {self._cells(number, *self.inputs) for number in records}
        parts = {self._cells(number, *self.inputs, self.step, self.agent) for number in records}
        return len(parts) - len(designs) >= len(records) / 2 > 0

    def steps(self) -> dict[int, float]:
        """Each row's step, with the latest in the file for one that gives none."""
        if (column := self.step) is None:
            return dict.fromkeys(self.table.records, 0)
        cells = {number: record[column] for number, record in self.table.records.items()}
        notation, values = Notation({*cells.values()}), {}
        for number, cell in cells.items():
            if cell != "" and cell not in values:
                try:
                    values[cell] = notation.number(cell)
                except ValueError as error:
                    raise self.table.origin.error(
                        number, column, self.titles(column), error
                    ) from None
        latest = max(values.values())
        return {number: values.get(cell, latest) for number, cell in cells.items()}

    def distinct_runs(self, numbers: list[int]) -> list[int]:
        """Of rows with the same run, design and step, the first that each batch wrote."""
        firsts: list[int] = []
        agents: set[tuple[Cell, ...]] = set()
        for previous, number in zip([None, *numbers], numbers, strict=False):
            agent = self._cells(number, self.agent)
            if self.agent is None:  # Its column may have been dropped, which leaves copies.
                is_copy = previous == number - 1 and self._difference(firsts[-1], number) is None
            elif is_copy := bool(firsts) and agent not in agents:
                self._check_agreement(firsts[-1], number)
            if not is_copy:
                firsts.append(number)
                agents.clear()
            agents.add(agent)
        return firsts

    def _check_agreement(self, first: int, second: int) -> None:
        if (column := self._difference(first, second)) is not None:
            result, run, agent = map(self.titles, (column, self.run, self.agent))
            raise InputError(
                f"{self.table.origin}, rows {first} and {second}: {run} and {agent} make these two "
                f"agents of one run, but they differ in {result}. Give each run one value of it, "
                f"such as the mean over its agents. If each row is a run, remove {agent}."
            )

    def _difference(self, first: int, second: int) -> int | None:
        """The first column of results in which two rows differ."""
        one, other = self.table.records[first], self.table.records[second]
        return next((c for c in self.results if not alike(one[c], other[c])), None)

    def _cells(self, number: int, *columns: int | None) -> tuple[Cell, ...]:
        record = self.table.records[number]
        return tuple(_meaning(record[column]) for column in columns if column is not None)


@lru_cache(maxsize=4096)
def _meaning(cell: Cell) -> Cell:
    """The same for cells that are spelled apart, as 3 and 3.0 are."""
    return next(iter(readings(cell).values()), plain(str(cell)))
