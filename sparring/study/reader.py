"""From a study file, or the same content as a dict, to a study that is known to be sound."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sparring.errors import InputError
from sparring.study.checks import check_study
from sparring.study.computed import Computed
from sparring.study.limits import MAX_OBJECTIVES, MAX_STUDY_BYTES
from sparring.study.refusals import explain
from sparring.study.source import Source
from sparring.study.spec import Internal, Objective, Study
from sparring.study.text import decoded, read_bytes
from sparring.study.wording import shown


def load_study(path: Path) -> Study:
    """The study in a TOML file. Anything wrong with it is an `InputError`."""
    if path.is_dir():
        example = f", {file}" if (file := path / "study.toml").exists() else ""
        raise InputError(f"{path}: this is a folder. Name the study file{example}.")
    text = decoded(read_bytes(path, MAX_STUDY_BYTES), path)
    try:
        data = tomllib.loads(text)
    except ValueError as error:
        raise _syntax_error(path, text, str(error)) from None
    except RecursionError:
        raise InputError(
            f"{path}: brackets are nested too deeply. Remove the extra ones."
        ) from None
    return validated(data, Source(path, text))


def parse_study(data: Mapping[str, Any], path: Path | None = None) -> Study:
    """The study whose file would hold `data`. Its own paths start beside `path`."""
    return validated(data, Source(path))


def validated(data: Mapping[str, Any], source: Source) -> Study:
    """The one validation, for a file and for Python alike."""
    defaults = {"name": source.path.stem} if source.path else {}
    try:
        study = Study.model_validate({**defaults, **data}, context=source)
    except ValidationError as error:
        raise source.error(*explain(error, in_file=source.path is not None)) from None
    if study.objectives:
        _check_objectives(study)
    study = _with_objectives(study, study.objectives or [study.objective])
    check_study(study := _with_objectives(study, _with_causes(study)))
    return study


def _with_objectives(study: Study, objectives: Sequence[Objective]) -> Study:
    """All that reads, stores or shows results then treats the further objectives as internals."""
    first, *others = objectives
    further = {o.name: Internal(description=o.description, depends_on=o.depends_on) for o in others}
    listed = {"objectives": tuple(objectives), "internals": further | study.internals | further}
    return study.model_copy(update={"objective": first} | (listed if others else {}))


def _with_causes(study: Study) -> list[Objective]:
    """The objectives. One that is computed depends on all that its formula names."""
    objectives: list[Objective] = [*study.objectives] or [study.objective]
    for index, each in enumerate(objectives):
        if each.equals is not None:
            try:
                formula = Computed.of(each, study)
            except ValueError as error:
                table = ("objectives", index) if study.objectives else ("objective",)
                raise study.error((*table, "equals"), f"in {shown(each.equals)}, {error}") from None
            # No edge leaves the first objective, so its child is left with the default edges.
            if study.objective.name not in formula.outcomes:
                causes = dict.fromkeys(
                    (*(each.depends_on or ()), *formula.inputs, *formula.outcomes)
                )
                objectives[index] = each.model_copy(update={"depends_on": tuple(causes)})
    return objectives


def _check_objectives(study: Study) -> None:
    if "objective" in study.model_fields_set:
        raise study.error(("objective",), "there is a list of objectives too. Keep one of the two.")
    if not 2 <= len(study.objectives) <= MAX_OBJECTIVES:
        problem = f"this takes 2 to {MAX_OBJECTIVES} objectives. Give one alone as `[objective]`."
        raise study.error(("objectives",), problem)
    names = [*study.inputs, *study.internals]
    for index, each in enumerate(study.objectives):
        if each.name in names:
            problem = f"{shown(each.name)} is already a name in the study. Rename one."
            raise study.error(("objectives", index, "name"), problem)
        names.append(each.name)


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    """The parser's complaint with a remedy. The line is not quoted, since it may hold a key."""
    problem, _, place = message.partition(" (at ")
    lines = text.rstrip("\n").split("\n")
    number = int(found[1]) if (found := re.match(r"line (\d+)", place)) else len(lines)
    line = "".join(lines[number - 1 : number])
    if re.search("[“”‘’]", line):
        remedy = 'Replace the curly quotes with straight ones (").'
    elif line.startswith("```"):
        remedy = "Remove the lines of backticks, which belong to Markdown."
    elif re.search(r"[\xa0\u200b\ufeff]", line):
        remedy = "Retype the line: it holds an invisible character, such as a no-break space."
    elif "\\" in line:
        remedy = "Write / for each \\, or put the text in single quotes."
    elif re.search("overwrite|twice|Duplicate", problem):
        remedy = "Give each key and table once."
    elif re.search(r"\b(True|False)\b", line):
        remedy = "Write true and false in lower case."
    else:
        remedy = "Write key = value, quote text and names with spaces, and close every bracket."
    return InputError(f"{path}, line {number}: this is not valid TOML ({problem}). {remedy}")
