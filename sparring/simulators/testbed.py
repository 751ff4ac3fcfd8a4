"""The `simopt` simulator: a problem of the SimOpt testbed, as a function of (design, seed)."""

import sys
import warnings
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any

from sparring.study.inputs import Choice
from sparring.study.spec import Study

_PLACE = ("simulator", "simopt")


def testbed_function(
    name: str, replications: int | None, study: Study
) -> Callable[[Mapping[str, Any], int], float]:
    """The mean of `replications` runs of the problem, in its own sign.

    The study's inputs, in file order, are the problem's variables, and the seed picks the stream.
    """
    problem_type = _find(name, study)
    try:
        problem = problem_type()
    except OSError as error:  # One problem reads a data file that the package does not ship.
        raise study.error(_PLACE, f"SimOpt cannot set up {name}: {error}") from None
    _check(problem, name, study)

    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.base import Solution

    def simulate(design: Mapping[str, Any], seed: int) -> float:
        problem = problem_type()  # A problem holds its last design, so threads cannot share one.
        solution = Solution(tuple(design[variable] for variable in study.inputs), problem)
        streams = [MRG32k3a(s_ss_sss_index=[seed, i, 0]) for i in range(problem.model.n_rngs)]
        solution.attach_rngs(streams, copy=False)
        problem.simulate(solution, replications or 1)
        return float(solution.objectives[:, 0].mean())

    return simulate


def _find(name: str, study: Study) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            from simopt.directory import problem_directory
    except ImportError as error:
        problem = f'SimOpt cannot be imported ({error}). Run: pip install ".[simopt]"'
        if sys.version_info >= (3, 14):
            problem = "SimOpt needs Python 3.13 or older. Install sparring under one of those."
        raise study.error(_PLACE, problem) from None
    if name not in problem_directory:
        near = get_close_matches(name.upper(), problem_directory, n=1)
        known = ", ".join(sorted(problem_directory))
        hint = f"Did you mean {near[0]!r}?" if near else f"It has {known}."
        raise study.error(_PLACE, f"SimOpt has no problem {name!r}. {hint}")
    return problem_directory[name]


def _check(problem: Any, name: str, study: Study) -> None:
    """Refuse a study that does not describe this problem."""
    if problem.dim != len(study.inputs):
        raise study.error(
            _PLACE,
            f"{name} has {problem.dim} variables, but `[inputs]` has {len(study.inputs)}. "
            "Give one input for each, in the problem's order.",
        )
    for variable, values in study.inputs.items():
        if isinstance(values, Choice) and any(isinstance(v, str | None) for v in values.choices):
            raise study.error(
                ("inputs", variable), f"the variables of {name} are numbers. Give low and high."
            )
    goal = "maximize" if problem.minmax[0] > 0 else "minimize"
    if study.objective.goal != goal:
        raise study.error(
            ("objective", "goal"), f'{name} is a problem to {goal}. Write `goal = "{goal}"`.'
        )
