"""The process's environment, which a simulator is lent without the providers' keys."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_displaced: dict[str, str | None] = {}


def own_variable(name: str) -> str:
    """A variable as the user set it, whatever a simulator is being shown."""
    return (_displaced[name] if name in _displaced else os.environ.get(name)) or ""


@contextmanager
def lent(environment: Mapping[str, str]) -> Iterator[None]:
    """Replace the environment for the block, and then undo that and nothing else."""
    changed = {n for n in {*os.environ, *environment} if os.environ.get(n) != environment.get(n)}
    _displaced.update({name: os.environ.get(name) for name in changed})
    try:
        _assign({name: environment.get(name) for name in changed})
        yield
    finally:
        _assign(_displaced)
        _displaced.clear()


def _assign(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
