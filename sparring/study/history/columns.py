"""Which columns hold what: by the study's names first, and only then by a tool's conventions."""

import re
from collections import defaultdict

from sparring.study.history.sheets import Cell, unescaped
from sparring.study.spec import Study
from sparring.study.wording import plain, shown

_SETTINGS = ("params.", "params/", "config/", "config.")
_METRICS = ("metrics.", "metrics/", "summary.", "summary/", "last_result/")
"""What MLflow, Ray and W&B put before the name of an input, and of a result."""
_TRACKERS_OWN = {
    *("status", "state", "name", "run id", "experiment id", "trial id", "start time", "end time"),
    *("step", "runtime", "date", "timestamp", "done", "pid", "training iteration"),
    *("duration", "user"),
}
_OPTUNA_SETTINGS = ("params_",)
_OPTUNA_METRICS = ("user_attrs_", "values_", "value_")
_OPTUNAS_OWN = {"number", "value", "datetime start", "datetime complete", "duration", "state"}


class Header:
    """One row of titles, matched with the study's names."""

    def __init__(self, row: int, cells: list[Cell], study: Study) -> None:
        self.row, self.cells, self._study = row, cells, study
        self._titles = titles = [unescaped(str(cell)) for cell in cells]
        names = [*study.inputs, *study.internals, study.objective.name]
        # A title that is exactly one name is never taken loosely for another.
        self._exact: dict[str, list[int]] = {name.strip(): [] for name in names}
        self._loose: dict[str, list[int]] = defaultdict(list)
        for column, title in enumerate(titles):
            if title in self._exact:
                self._exact[title].append(column)
            else:
                self._loose[plain(title.removeprefix("# "))].append(column)

        marks = ["datetime_start", *(f"params_{name}" for name in study.inputs)]
        self.from_optuna = any(map(self._like, marks))
        self.from_tracker = any(title.startswith(_SETTINGS) for title in titles) or bool(
            (self._like("source type") or self._bearing("runtime")) and self._like("name")
        )
        """Whether MLflow, W&B or Ray wrote the file, and so may list runs that are no trials."""

        self.matches = {name: found for name in names if (found := self._named(name))}
        """For each name that has any, the columns that may hold it, the likeliest first."""
        self.guessed: list[str] = []
        """The names that no column bears plainly."""
        if self.from_optuna:
            self._match_values()
        for name in names:
            if name not in self.matches:
                self._match_last(name)
        self.columns = {name: columns[0] for name, columns in self.matches.items()}
        """The column that is read, for each of the study's names that has one."""

    def title(self, column: int) -> str:
        return shown(self.cells[column])

    def titled(self, *titles: str) -> list[int]:
        """The columns that bear these titles, in the titles' order."""
        own = [plain(str(cell).removeprefix("# ")) for cell in self.cells]
        return [c for title in map(plain, titles) for c, text in enumerate(own) if text == title]

    def spare(self, *titles: str) -> list[int]:
        """The columns that hold none of the study's own values: all, or those with these titles."""
        taken = {column for found in self.matches.values() for column in found}
        columns = self.titled(*titles) if titles else range(len(self.cells))
        return [column for column in columns if column not in taken]

    def spare_settings(self) -> list[int]:
        """Those of them that a tool has marked as settings."""
        prefixes = _OPTUNA_SETTINGS if self.from_optuna else _SETTINGS
        return [column for column in self.spare() if self._titles[column].startswith(prefixes)]

    def numbered_values(self) -> list[int]:
        """Those of them in which Optuna keeps objectives that have no names, in its order."""
        titles = self._titles
        found = (c for c in self.spare() if re.fullmatch(r"values_\d", titles[c]))
        return sorted(found, key=titles.__getitem__)

    def _like(self, title: str) -> list[int]:
        return self._loose.get(plain(title), [])

    def _bearing(self, name: str) -> list[int]:
        return self._exact.get(name.strip()) or self._like(name)

    def _prefixes(self, name: str) -> tuple[str, ...]:
        if self.from_optuna:
            return _OPTUNA_SETTINGS if name in self._study.inputs else _OPTUNA_METRICS
        return _SETTINGS if name in self._study.inputs else _METRICS

    def _named(self, name: str) -> list[int]:
        """The columns that bear a name, but for one that a tool writes of its own accord."""
        own = _OPTUNAS_OWN if self.from_optuna else _TRACKERS_OWN
        bare = [] if plain(name) in own else self._bearing(name)
        return bare + [c for prefix in self._prefixes(name) for c in self._like(prefix + name)]

    def _match_values(self) -> None:
        """Optuna's `value` is the first objective, and `values_0` onwards are all of them."""
        names = [each.name for each in self._study.objectives or [self._study.objective]]
        if not (columns := self.numbered_values()):
            names, columns = names[:1], self._bearing("value")[:1]
        elif len(columns) != len(names):  # The others may have been renamed.
            names = [name for name in names if name not in self.matches]
        if len(columns) == len(names):
            for name, column in zip(names, columns, strict=True):
                if name not in self.matches and name != self._titles[column]:
                    self.guessed.append(name)
                self.matches.setdefault(name, []).append(column)

    def _match_last(self, name: str) -> None:
        """A tool's own column of that name, or else a nested one, as in `config/model/depth`."""
        prefixes, ends = self._prefixes(name), (f"/{name}", f".{name}")
        titles = enumerate(self._titles)
        nested = [c for c, title in titles if title.startswith(prefixes) and title.endswith(ends)]
        own = self._bearing(name)
        if own or nested:
            self.matches[name] = own or nested
            if not own or self.from_optuna or self.from_tracker:
                self.guessed.append(name)
