"""The study's designs as a user's algorithm sees them: dicts and NumPy arrays, and no tensors."""

from collections.abc import Mapping
from copy import copy, deepcopy
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from sparring.simulators.outputs import finite
from sparring.study.inputs import Choice
from sparring.study.space.cube import Space
from sparring.study.spec import Design, Study
from sparring.study.wording import listed, shown, suggestion

DRAWS = 32
"""How many designs are sampled at once, which costs little more than one does."""


class SearchSpace:
    inputs: dict[str, dict[str, Any]]
    """Each input that is no constant: its `choices`, or its `low`, `high`, `integer` and `log`."""

    def __init__(self, study: Study, cube: Space, rng: np.random.Generator) -> None:
        self.inputs = {
            name: entry.model_dump(mode="json", exclude={"description"})
            for name, entry in study.searched.items()
        }
        self._study, self._cube, self._rng = study, cube, rng
        self._drawn: list[Design] = []

    def sample(self) -> Design:
        """A random design, drawn evenly from those that are feasible."""
        if not self._drawn:
            stream = self._cube.generator(int(self._rng.integers(2**62)))
            self._drawn = self._cube.designs_at(self._cube.sample((DRAWS,), stream))
        return self._drawn.pop()

    def encode(self, design: Mapping[str, Any]) -> NDArray[np.float64]:
        """A design as a point of the unit cube, with a coordinate for each of `inputs`."""
        return self._cube.encode(within_bounds(design, self._study)).double().cpu().numpy()

    def decode(self, point: ArrayLike) -> Design:
        """The feasible design at or near a point."""
        cube, x = self._cube, np.array(point, dtype=float)
        if x.shape != (cube.d,) or np.isnan(x).any():
            raise ValueError(
                f"{shown(point)} is no point. Give one number for each of {cube.d} inputs"
            )
        return cube.designs_at(cube.project(torch.from_numpy(x[None]).to(cube.device, cube.dtype)))[
            0
        ]

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """The study and the cube never change, so copies share them."""
        twin = copy(self)
        twin._rng, twin._drawn = deepcopy((self._rng, self._drawn), memo)
        return twin


def within_bounds(design: object, study: Study) -> Design:
    """A design's searched inputs, cut to their bounds. Raises ValueError if it is no design."""
    if not isinstance(design, Mapping):
        raise ValueError(f"it must be a dict with a value for each of {listed(study.searched)}.")
    if unknown := [name for name in design if name not in study.inputs]:
        remedy = suggestion(str(unknown[0]), study.inputs)
        raise ValueError(f"{shown(unknown[0])} is not an input. {remedy}")
    values = {}
    for name, entry in study.searched.items():
        if name not in design:
            raise ValueError(f"there is no value for {shown(name)}.")
        value = design[name]
        if not isinstance(entry, Choice):
            values[name] = min(max(finite(value, shown(name)), entry.low), entry.high)
        elif np.ndim(value) == 0 and value in entry.choices:
            values[name] = value
        else:
            raise ValueError(
                f"{shown(name)} is {shown(value)}. Use one of {listed(entry.choices)}."
            )
    return values
