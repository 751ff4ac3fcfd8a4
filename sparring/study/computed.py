"""Objectives that a study computes, by their `equals`, from the inputs and what a run reports."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

from sparring.study.equations import Program, Step, parse_expression
from sparring.study.inputs import Choice
from sparring.study.spec import Design, Objective, Study
from sparring.study.wording import listed, shown

ROUNDING = 0.01
"""A given value that differs from the computed one by a smaller share is taken to agree."""

_OPERATIONS: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": math.pow,
    "negative": operator.neg,
    "min": min,
    "max": max,
    "abs": abs,
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "sigmoid": lambda x: (1 + math.tanh(x / 2)) / 2,
    "softplus": lambda x: max(x, 0) + math.log1p(math.exp(-abs(x))),
    "normal_cdf": NormalDist().cdf,
    "normal_pdf": NormalDist().pdf,
}
"""On single numbers, since `tell` does without torch."""


@dataclass(frozen=True)
class Computed:
    """One objective's formula. Its steps call the outcomes constants."""

    objective: Objective
    program: Program
    study: Study

    @classmethod
    def of(cls, objective: Objective, study: Study) -> Self:
        """Raises a ValueError that says what is wrong with the formula."""
        assert objective.equals is not None
        names = study.objective.name, *study.internals
        found = cls(objective, parse_expression(objective.equals, names, study.inputs), study)
        for each in study.objectives or [study.objective]:
            if each.name in found.outcomes and each.equals is not None:
                remedy = "Write out what it equals, in inputs and internals."
                raise ValueError(f"{shown(each.name)} is itself computed. {remedy}")
        if not found.outcomes and not study.searched.keys() & found.inputs:
            raise ValueError("nothing varies. Name an internal, or an input that is searched.")
        return found

    @property
    def outcomes(self) -> list[str]:
        """Those that it is computed from."""
        return [step.name for step in self.program.steps if step.kind == "constant"]

    @property
    def inputs(self) -> list[str]:
        steps = self.program.steps
        return [*dict.fromkeys(step.name for step in steps if step.kind in ("input", "is"))]

    def __call__(self, design: Design, reported: Mapping[str, float]) -> float:
        """Raises a ValueError if an outcome is missing, or if the formula has no finite value."""
        subject = f"{self.objective.name!r} equals {shown(self.objective.equals)}"
        if missing := [name for name in self.outcomes if name not in reported]:
            raise ValueError(f"{subject}, but there is no number for {listed(missing)}")
        values: list[float] = []
        try:
            for step in self.program.steps:
                operands = [values[at] for at in step.operands]
                found = _OPERATIONS[step.kind](*operands) if operands else None
                values.append(self._leaf(step, design, reported) if found is None else found)
            [value] = (values[at] for at in self.program.defined.values())
        except (ArithmeticError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            terms = {**design, **reported}
            at = ", ".join(f"{k} = {shown(terms[k])}" for k in (*self.inputs, *self.outcomes))
            raise ValueError(f"{subject}, which has no finite value at {at}")
        return value

    def _leaf(self, step: Step, design: Design, reported: Mapping[str, float]) -> float:
        if step.kind == "number":
            return step.value
        if step.kind == "is" and isinstance(entry := self.study.inputs[step.name], Choice):
            return float(design[step.name] == entry.choices[int(step.value)])
        return float((reported if step.kind == "constant" else design)[step.name])


def computed_in(study: Study) -> dict[str, Computed]:
    """By the objectives' names."""
    objectives = study.objectives or [study.objective]
    return {each.name: Computed.of(each, study) for each in objectives if each.equals is not None}


def completed(
    reported: Mapping[str, float], design: Design, study: Study
) -> tuple[dict[str, float], dict[str, str]]:
    """A run's outcomes with the computed ones, and why any of those has no value.

    A value that was given counts only where an outcome that the formula needs is missing.
    """
    values, faults = {**reported}, {}
    for name, formula in computed_in(study).items():
        if name not in reported or reported.keys() >= {*formula.outcomes}:
            try:
                values[name] = formula(design, reported)
            except ValueError as fault:
                values.pop(name, None)
                faults[name] = str(fault)
    return values, faults


def overruled(reported: Mapping[str, float], values: Mapping[str, float]) -> list[str]:
    """The objectives that were given with another value than the `completed` one."""
    return [
        name
        for name, given in reported.items()
        if not math.isclose(given, values.get(name, given), rel_tol=ROUNDING, abs_tol=1e-9)
    ]
