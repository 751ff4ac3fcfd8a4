"""What the experiments share: one way to print a result, and one way to use every core."""

import argparse
import hashlib
import json
import multiprocessing
import os
import resource
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

import sparring

CACHE = Path(__file__).parent / "cache"


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--json", action="store_true", help="print one JSON object")
    return arguments


def show(result: object, as_json: bool, tables: Callable[[Any], Iterable[Table]]) -> None:
    if as_json:
        print(json.dumps(result))
    else:
        Console(width=160).print(*tables(result))


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    built = Table(*columns, title=Text(title), title_justify="left")
    for row in rows:
        built.add_row(
            *(Text(f"{cell:.4g}" if isinstance(cell, float) else str(cell)) for cell in row)
        )
    return built


def in_parallel(
    work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], processes: int | None = None
) -> Iterator[Any]:
    """`work(*job)` for each job, in order, on one thread in each of several quiet processes."""
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), silence) as pool:
        yield from pool.map(work, *zip(*jobs, strict=True))


@cache
def cache_folder() -> Path:
    """Where runs of the present source are kept."""
    files = sorted(Path(sparring.__file__).parent.rglob("*.py"))
    return CACHE / hashlib.blake2b(b"".join(map(Path.read_bytes, files)), digest_size=6).hexdigest()


def keep(path: Path, run: object) -> None:
    """Cache a run, whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(json.dumps(run))
    path.with_suffix(".part").replace(path)


def peak_gb(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def alone(work: Any, *arguments: object) -> dict[str, float]:
    """In a process of its own, so that the peak memory is that of this work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), silence) as pool:
        return pool.submit(work, *arguments).result()


def silence() -> None:
    from sparring import terminal

    warnings.simplefilter("ignore")
    terminal.console.quiet = True
