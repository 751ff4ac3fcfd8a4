"""The benchmarks. README.md in this folder says how to use them."""

import sys
from typing import Annotated

import typer

from experiments import registry
from experiments.benchmarks.comparison.quick import compare
from experiments.harness.documents import write_documents
from experiments.harness.runner import pending, run_series
from experiments.harness.series import Series, Unavailable
from experiments.harness.sources import code_of

app = typer.Typer(help=__doc__, add_completion=False, pretty_exceptions_enable=False)

Names = Annotated[
    list[str] | None, typer.Argument(help="Series, or their folders. By default all.")
]
Processes = Annotated[int, typer.Option(min=1, help="Runs at once. A timed series runs alone.")]


def _chosen(names: list[str] | None) -> list[Series]:
    def named(name: str) -> list[Series]:
        found = [each for each in registry.SERIES if f"{each.name}/".startswith(f"{name}/")]
        if not found:
            known = ", ".join(each.name for each in registry.SERIES)
            raise typer.BadParameter(f"no series is called {name!r}. There are {known}.")
        return found

    return [each for name in names for each in named(name)] if names else registry.SERIES


@app.command()
def run(
    names: Names = None,
    processes: Processes = 2,
    trust: Annotated[bool, typer.Option(help="Keep stale results if a sample repeats.")] = True,
) -> None:
    """Make the runs that are missing or stale, then write the manual's tables and plots."""
    failed = []
    for series in _chosen(names):
        try:
            if not run_series(series, processes, trusting=trust):
                failed.append(series.name)
        except Unavailable as reason:
            print(f"{series.name} is skipped: {reason}", file=sys.stderr)
    docs()
    if failed:
        sys.exit(f"Some runs failed, and will be tried again: {', '.join(failed)}")


@app.command()
def status(names: Names = None) -> None:
    """Count the runs that are missing or stale."""
    for series in _chosen(names):
        try:
            runs = [*series.runs()]
            left = pending(series, runs, code_of(series))
            state = f"{len(runs)} runs, {len(left.missing)} missing, {len(left.stale)} stale"
        except Unavailable as reason:
            state = str(reason)
        print(f"{series.name}: {state}")


@app.command()
def docs() -> None:
    """Write the manual's tables and plots from the results."""
    write_documents(registry.BLOCKS, registry.PLOTS)


@app.command()
def quick(
    schedule: Annotated[str | None, typer.Argument()] = None, processes: Processes = 2
) -> None:
    """Compare a schedule, or the present default, with the committed default on the tuning half."""
    print(compare(schedule, processes))


app()
