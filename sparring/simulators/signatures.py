"""How the user's function is to be called, read from its signature before any call is paid for."""

import inspect
import re
from collections.abc import Callable
from inspect import Parameter, Signature

PARAMETERS = {
    "python": ("design", "seed"),
    "step": ("state", "design", "seed"),
    "cost": ("design", "state"),
}
"""The arguments that each key of `[simulator]` promises."""

_SAYS_SEED = re.compile(r"(seed(val|value|num|number|id|int)?|rand(om)?state|rng)\d*$")
"""For a name in lower case, without underscores. `n_seeds` and `seed_rate` are something else."""


def seed_keyword(function: Callable[..., object], key: str) -> str | None:
    """The name under which the seed is passed, unless it goes last by position."""
    try:
        return _seed_keyword(inspect.signature(function), PARAMETERS[key])
    except ValueError:  # Compiled functions need not have a signature.
        return None


def signature_fault(function: object, key: str, passed: bool = False) -> str | None:
    """Why `function` cannot be called in the way that the study's `key` promises.

    If it was `passed` from Python, the keyword `rounds` chose that key.
    """
    expected = PARAMETERS[key]
    wanted = f"({', '.join(expected)})"
    if not callable(function):
        return f"must be a function of {wanted}, but its type is {type(function).__name__}."
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        return "is a generator. It must return its result, not yield it."
    try:
        signature = inspect.signature(function)
    except ValueError:
        return None
    names = tuple(signature.parameters)
    takes = f"takes ({', '.join(names)})"
    if (arguments := _bound(signature, expected)) is None:
        fault = f"{takes}, but it must take {wanted}. Any other parameter needs a default."
        other = {"python": "step", "step": "python"}.get(key)
        if other and names == PARAMETERS[other]:
            rounds = "Give a chain's rounds=." if other == "step" else "Leave rounds= out."
            fault += f" {rounds}" if passed else f" Did you mean `{other} =` instead of `{key} =`?"
        return fault
    for name, value in arguments.items():
        optional = signature.parameters[name].default is not Parameter.empty
        if value == "seed" and optional and not _says_seed(name):
            return (
                f"{takes}, so the seed would replace the default of `{name}`. "
                f"Add a parameter called `seed`, or rename `{name}` if it is the seed."
            )
    return None


def _bound(signature: Signature, expected: tuple[str, ...]) -> dict[str, object] | None:
    """Where each argument lands, unless the call fails or one lands under another's name."""
    keyword = _seed_keyword(signature, expected)
    positional, named = (expected[:-1], {keyword: "seed"}) if keyword else (expected, {})
    try:
        arguments = signature.bind(*positional, **named).arguments
    except TypeError:
        return None
    misplaced = any(name != value for name, value in arguments.items() if name in expected)
    return None if misplaced else arguments


def _seed_keyword(signature: Signature, expected: tuple[str, ...]) -> str | None:
    if "seed" not in expected:
        return None
    parameters = signature.parameters
    in_its_place = [*parameters][expected.index("seed") :][:1]
    name = "seed" if "seed" in parameters else next(filter(_says_seed, in_its_place), None)
    if name is None:
        return None
    kind = parameters[name].kind
    elsewhere = kind is Parameter.POSITIONAL_OR_KEYWORD and name not in in_its_place
    return name if elsewhere or kind is Parameter.KEYWORD_ONLY else None


def _says_seed(name: str) -> bool:
    return bool(_SAYS_SEED.search(name.lower().replace("_", "")))
