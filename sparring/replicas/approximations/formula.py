"""A study's formulas as functions of batches of designs."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import torch
from torch import Tensor

from sparring.study.computed import Computed
from sparring.study.equations import Step, parse_equations
from sparring.study.inputs import Choice
from sparring.study.space.axes import Axes
from sparring.study.space.cube import Space
from sparring.study.spec import Approximation

WIDE = 10
"""A positive constant whose bounds are this many times apart is fitted on a log scale."""

OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
    "negative": torch.neg,
    "min": lambda *values: reduce(torch.minimum, values),
    "max": lambda *values: reduce(torch.maximum, values),
    "abs": torch.abs,
    "exp": torch.exp,
    "log": torch.log,
    "sqrt": torch.sqrt,
    "sigmoid": torch.sigmoid,
    "softplus": lambda x: torch.nn.functional.softplus(x, threshold=40),
    "normal_cdf": lambda x: torch.special.erfc(x * -math.sqrt(0.5)) / 2,
    "normal_pdf": lambda x: (x.square() * -0.5).exp() / math.sqrt(math.tau),
}


def evaluate(
    steps: Sequence[Step], outputs: Sequence[int], leaf: Callable[[Step], Tensor]
) -> list[Tensor]:
    """The values of the steps numbered in `outputs`. `leaf` gives that of one with no operands."""
    last_use = {at: index for index, step in enumerate(steps) for at in step.operands}
    values: dict[int, Tensor] = {}
    for index, step in enumerate(steps):
        operands = [values[at] for at in step.operands]
        values[index] = OPERATIONS[step.kind](*operands) if operands else leaf(step)
        for at in step.operands:  # A race's batches are large, so memory is let go early.
            if last_use[at] == index and at not in outputs:
                values.pop(at, None)
    return [values[at] for at in outputs]


class Leaves:
    """The values of the steps that are numbers or read an input, at a batch of designs."""

    def __init__(self, space: Space) -> None:
        self._study, self._device = space.study, space.device
        self._columns = dict(zip(space.names, space.columns, strict=True))
        self._axes = Axes(space.study.searched.values(), space.device)

    def at(self, features: Tensor, constants: Mapping[str, Tensor]) -> Callable[[Step], Tensor]:
        """`…` in float64, from features `… × f` and constants that broadcast with them."""
        features, firsts = features.double(), [columns[0] for columns in self._columns.values()]
        settings = self._axes.offsets(features[..., firsts]) + self._axes.low
        inputs = dict(zip(self._columns, settings.movedim(-1, 0).contiguous(), strict=True))
        return lambda step: (
            constants[step.name] if step.kind == "constant" else self._leaf(step, features, inputs)
        )

    def _leaf(self, step: Step, features: Tensor, inputs: dict[str, Tensor]) -> Tensor:
        if step.kind == "number":
            return self._tensor(step.value)
        entry = self._study.inputs[step.name]
        if entry.is_constant:
            return self._tensor(1 if step.kind == "is" else entry.constant)
        if not isinstance(entry, Choice):
            return entry.low + entry.step * inputs[step.name] if entry.step else inputs[step.name]
        chosen = features[..., self._columns[step.name]]
        if entry.ordered:
            places = self._tensor(range(len(entry.choices)))
            chosen = (inputs[step.name].round()[..., None] == places).double()
        if step.kind == "is":
            return chosen[..., int(step.value)]
        return chosen @ self._tensor(entry.choices)

    def _tensor(self, values: object) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self._device)


class Equality:
    """An objective's `equals`, as a function of tensors."""

    def __init__(self, computed: Computed, space: Space) -> None:
        self.computed, self._leaves = computed, Leaves(space)

    def __call__(self, features: Tensor, outcomes: Mapping[str, Tensor]) -> Tensor:
        """The objective at `… × f`, given the outcomes by name; NaN where it has no value."""
        program, leaf = self.computed.program, self._leaves.at(features, outcomes)
        [value] = evaluate(program.steps, [*program.defined.values()], leaf)
        return value.nan_to_num(torch.nan, torch.nan, torch.nan)


class Formula:
    """Like a design, its constants lie on a unit cube. It computes in float64."""

    def __init__(self, approximation: Approximation, space: Space) -> None:
        study = space.study
        program = parse_equations(approximation, study)
        self.approximation = approximation
        self.internals = tuple(name for name in study.internals if name in program.defined)
        """The study's internals that it defines."""
        self.names = study.objective.name, *self.internals
        """Of its outputs."""
        self.columns = [[*study.internals].index(name) for name in self.internals]
        """Their positions among them all."""
        self.places = [0, *(column + 1 for column in self.columns)]
        """The positions of its outputs among the outcomes, of which the loss is the first."""
        self.used = {step.name for step in program.steps if step.kind == "constant"}
        """The constants that some equation names."""
        self._study, self._leaves, self._steps = study, Leaves(space), program.steps
        self._outputs = [program.defined[name] for name in self.names]

        bounds = [(c.guess, c.low, c.high) for c in approximation.constants.values()]
        guess, low, high = (
            torch.tensor(bounds, dtype=torch.float64, device=space.device).view(-1, 3).T
        )
        self._log = (low > 0) & (high >= WIDE * low)
        guess, self._low, high = (each.log().where(self._log, each) for each in (guess, low, high))
        self._span = high - self._low
        self.guess = ((guess - self._low) / self._span).nan_to_num(0.5)
        """`k`."""

    def constants(self, places: Tensor) -> Tensor:
        """`… × k` points of the unit cube, in the user's units."""
        values = self._low + self._span * places
        return values.exp().where(self._log, values)

    def __call__(self, features: Tensor, places: Tensor) -> Tensor:
        """The loss and then the internals, `outputs × runs × p × m`; NaN where there is no value.

        Each run has its own designs, `runs × m × f`, and its own constants, `runs × p × k`.
        """
        names, columns = self.approximation.constants, self.constants(places)[:, :, None].unbind(-1)
        leaf = self._leaves.at(features[:, None], dict(zip(names, columns, strict=True)))
        values = evaluate(self._steps, self._outputs, leaf)
        shape = len(features), places.shape[1], features.shape[1]
        outputs = torch.stack([value.expand(shape) for value in values])
        outputs[0] *= self._study.objective.sign
        return outputs.nan_to_num(torch.nan, torch.nan, torch.nan)
