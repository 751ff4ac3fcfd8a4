"""From a study to its simulator. Whatever is wrong is refused here, before anything is spent."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from difflib import get_close_matches
from typing import Any

from sparring.agents.society import Society
from sparring.errors import InputError
from sparring.llm.client import LLM
from sparring.simulators.awaiting import awaited
from sparring.simulators.command import open_command
from sparring.simulators.functions import FunctionSimulator
from sparring.simulators.imports import import_file
from sparring.simulators.outputs import finite, own_traceback
from sparring.simulators.protocol import Simulator, State
from sparring.simulators.signatures import PARAMETERS, signature_fault
from sparring.simulators.society import SocietySimulator
from sparring.simulators.testbed import testbed_function
from sparring.study.source import Key
from sparring.study.spec import Study

Passed = Callable[..., object] | Society
"""A simulator that is given in Python, and not named in the study."""
Cost = Callable[[Mapping[str, Any], State], float]


def open_simulator(study: Study, llm: LLM | None, function: Passed | None = None) -> Simulator:
    """The study's simulator, or `function` in its place when that is passed from Python."""
    if isinstance(function, Society):
        return SocietySimulator(function, study, llm)
    if function is not None:
        if fault := signature_fault(function, "step" if study.chain else "python", passed=True):
            raise InputError(f"The simulator {fault}")
        return FunctionSimulator(function, study)
    entry = study.simulator
    if entry is None:
        raise study.error(
            ("simulator",),
            'the study has no simulator. Add `[simulator]` with `python = "file.py:name"`.'
            " Or run it by hand, with `sparring ask` and `sparring tell`.",
        )
    if entry.command:
        return open_command(entry.command, entry.timeout, study)
    if entry.simopt:
        return FunctionSimulator(testbed_function(entry.simopt, entry.replications, study), study)
    key, reference = ("step", entry.step) if entry.step else ("python", entry.python)
    assert reference is not None
    target = _load(study, key, reference)
    if isinstance(target, Society):
        if not study.chain:
            raise study.error(("simulator", key), "a Society plays rounds. Write `step =` instead.")
        return SocietySimulator(target, study, llm)
    return FunctionSimulator(_callable(target, study, key, reference), study)


def load_cost(study: Study) -> Cost | None:
    """The study's `cost(design, state)`, if it has one. It raises InputError when it fails."""
    reference = study.simulator.cost if study.simulator else None
    if reference is None:
        return None
    function = _callable(_load(study, "cost", reference), study, "cost", reference)

    def cost(design: Mapping[str, Any], state: State) -> float:
        try:
            return finite(awaited(function(dict(design), deepcopy(state))), "the cost")
        except (Exception, SystemExit) as error:
            problem = f"{reference} failed at {dict(design)}:\n{own_traceback(error)}"
            raise study.error(("simulator", "cost"), problem) from None

    return cost


def _load(study: Study, key: str, reference: str) -> object:
    return load_object(study, ("simulator", key), reference, ", ".join(PARAMETERS[key]))


def load_object(study: Study, place: Key, reference: str, brackets: str) -> object:
    """The object that "file.py:name" refers to. `brackets` is what its definition has in them."""
    file, _, name = reference.rpartition(":")
    path = study.folder / file
    if not path.is_file():
        files = [other.name for other in sorted(path.parent.glob("*.py"))]
        hint = _suggestion(path.name, files) or f"Paths start at {study.folder}."
        raise study.error(place, f"there is no file {path}. {hint}")
    try:
        module = import_file(path)
    except (Exception, SystemExit) as error:
        raise study.error(place, f"{file} cannot be imported:\n{own_traceback(error)}") from None
    if not hasattr(module, name):
        names = [other for other in vars(module) if not other.startswith("_")]
        hint = _suggestion(name, names) or f"Define {name}({brackets}) in it."
        raise study.error(place, f"{file} has no {name!r}. {hint}")
    return getattr(module, name)


def _suggestion(word: str, known: list[str]) -> str:
    return "".join(f"Did you mean {near!r}?" for near in get_close_matches(word, known, n=1))


def _callable(target: Any, study: Study, key: str, reference: str) -> Callable[..., object]:
    if fault := signature_fault(target, key):
        raise study.error(("simulator", key), f"{reference} {fault}")
    return target
