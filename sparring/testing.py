"""The contract of `sparring.Algorithm`, for its authors' own tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from sparring.algorithms.custom.rehearsal import Loss, bowl, made_up_history, rehearse
from sparring.algorithms.interface import Algorithm
from sparring.algorithms.protocol import Problem
from sparring.errors import InputError
from sparring.study.keywords import study_of
from sparring.study.space.cube import Space

__all__ = ["check_algorithm"]

_NAME = "checked"
_MIXED = {"share": (0, 1), "rate": {"low": 0.1, "high": 10, "log": True}, "count": range(6)}
_SPACES: dict[str, tuple[Mapping[str, Any], Sequence[str]]] = {
    "three reals": ({"x": (0, 1), "y": (-5, 5), "z": (100, 200)}, ()),
    "one real": ({"x": (0, 1)}, ()),
    "mixed inputs": (_MIXED | {"kind": ["a", "b", "c"], "fixed": (2, 2)}, ["share + count <= 3"]),
    "four designs": ({"a": range(2), "b": [False, True]}, ()),
}


def check_algorithm(
    algorithm: type[Algorithm],
    inputs: Mapping[str, Any] | None = None,
    constraints: Sequence[str] = (),
) -> None:
    """Raise `AssertionError` at the first part of the contract that the class breaks.

    It is tried on several spaces, or on `inputs` and `constraints` as `optimize` takes them.
    """
    spaces = _SPACES if inputs is None else {"the given inputs": (inputs, constraints)}
    for title, (entries, limits) in spaces.items():
        keywords = {"inputs": entries, "constraints": limits, "algorithms": {_NAME: algorithm}}
        study = study_of(keywords | {"budget": 100}, passed=False)
        _check(Problem(Space(study), thorough=True, study=study), title)


def _check(problem: Problem, title: str) -> None:
    def tried(case: str, loss: Loss, steps: int, *, known: int = 0, width: int = 1) -> Tensor:
        archive = made_up_history(problem, loss, known)
        try:
            return rehearse(_NAME, problem, archive, loss, steps, width)
        except InputError as error:
            fault = str(error).partition(": ")[2]
            raise AssertionError(f"On {title}, {case}: {fault}") from None

    designs = tried("from nothing", bowl, 40)
    tried("when told of designs that it never asked for", bowl, 5, known=20)
    tried("when asked four times before any result", bowl, 3, width=4)
    tried("when some evaluations fail", _patchy, 15, known=5)
    tried("when every evaluation fails", lambda x: bowl(x) * torch.nan, 15)
    tried("when every loss is the same", lambda x: 0 * bowl(x) + 7, 15)
    tried("when losses are large and negative", lambda x: 1e9 * (bowl(x) - 10), 15)
    if not torch.equal(designs, tried("when run again", bowl, 40)):
        raise AssertionError(
            f"On {title}, two runs from one seed differ, so a run could not resume exactly. "
            "Draw every random number from `self.rng`, and keep all state on `self`."
        )
    # An algorithm that ignores its losses tries the same designs on a bowl and on a dome.
    if bowl(designs).mean() > 1.5 * bowl(tried("on a dome", lambda x: -bowl(x), 40)).mean():
        raise AssertionError(f"On {title}, it seeks high losses. Lower is better.")


def _patchy(x: Tensor) -> Tensor:
    return bowl(x).masked_fill(x[..., 0] > 0.6, torch.nan)
