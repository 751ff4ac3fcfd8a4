"""The settings that a command adds to a study."""

from dataclasses import dataclass
from pathlib import Path

from sparring.errors import InputError


@dataclass(frozen=True)
class Options:
    out: Path | None = None
    seed: int | None = None
    """`None` takes the run folder's own, or 0 for a new one."""
    device: str = "auto"
    workers: int = 1
    cluster: str | None = None

    def __post_init__(self) -> None:
        if self.workers < 1:
            raise InputError(f"workers: {self.workers} is too few. Give 1 or more.")
