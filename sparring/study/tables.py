"""What every table of the study file has in common."""

from pathlib import Path

from pydantic import BaseModel, ConfigDict, ValidationInfo

from sparring.study.source import Source


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)


def folder_of(source: Source | None) -> Path:
    return source.path.absolute().parent if source and source.path else Path.cwd()


def resolved(path: str | Path, info: ValidationInfo) -> Path:
    at_home = Path(path).parts[:1] == ("~",)
    return Path(path).expanduser() if at_home else folder_of(info.context) / path
