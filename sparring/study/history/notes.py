"""What the user is told of the rows that were not plainly taken."""

from collections import defaultdict
from itertools import islice

from sparring.study.wording import listed

_MOST_REMARKS = 10


class Notes:
    def __init__(self, name: str) -> None:
        self._name = name
        self._on_file: list[str] = []
        self._on_rows: dict[str, list[int]] = defaultdict(list)

    def on_file(self, remark: str) -> None:
        self._on_file.append(f"{self._name}: {remark}.")

    def on_row(self, number: int, remark: str) -> None:
        self._on_rows[remark].append(number)

    def lines(self) -> list[str]:
        """A line for each remark, however many rows it is about."""
        lines = self._on_file + [
            f"{self._name}, row{'s' * (len(numbers) > 1)} {listed(numbers, most=5)}: {remark}."
            for remark, numbers in islice(self._on_rows.items(), _MOST_REMARKS)
        ]
        untold = islice(self._on_rows.values(), _MOST_REMARKS, None)
        if rest := {number for numbers in untold for number in numbers}:
            lines.append(f"{self._name}: {len(rest)} more rows have notes like these.")
        return lines
