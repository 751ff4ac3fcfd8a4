"""Ax's `Client` at its defaults, for any study. It needs the `ax` extra.

    [design] = ax_search(case.study, case.history(seed), case.simulate, seed)

Ax is told the inequalities on inputs. A design that breaks an equality is repaired before it is
run, by the projection that sparring's own algorithms use.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from sparring.seeds import derive
from sparring.study.history import Row
from sparring.study.inputs import Choice, Range
from sparring.study.space.constraints import Constraint, constraints_of, limits_of
from sparring.study.space.cube import Space
from sparring.study.spec import Design, Study

Simulate = Callable[[Design, int], float | Mapping[str, float]]


def ax_search(study: Study, history: Sequence[Row], simulate: Simulate, seed: int) -> list[Design]:
    """Its best point, or its Pareto frontier; nothing if it takes no design for feasible."""
    from ax.api.client import Client

    logging.disable(logging.WARNING)
    torch.manual_seed(seed)
    space, first, limits = Space(study), study.objective.name, limits_of(study)
    objectives = study.objectives or (study.objective,)
    names = {each.name for each in objectives}.union(*(each.coefficients for each in limits))
    client = Client(random_seed=seed)
    client.configure_experiment(
        [_parameter(name, entry) for name, entry in study.searched.items()],
        [_inequality(each) for each in constraints_of(study) if not each.equality],
    )
    client.configure_optimization(
        ", ".join(("-" if each.sign > 0 else "") + each.name for each in objectives),
        [*map(_inequality, limits)],
    )

    def repaired(parameters: Mapping[str, Any]) -> Design:
        return space.decode(space.project(space.encode(parameters)))

    def complete(trial: int, outcomes: float | Mapping[str, float]) -> None:
        outcomes = outcomes if isinstance(outcomes, Mapping) else {first: outcomes}
        client.complete_trial(trial, {name: float(outcomes[name]) for name in sorted(names)})

    for row in history:
        trial = client.attach_trial({name: row.design[name] for name in study.searched})
        complete(trial, {first: row.value, **row.internals})
    for index in range(study.budget):
        [(trial, parameters)] = client.get_next_trials(max_trials=1).items()
        complete(trial, simulate(repaired(parameters), derive(seed, "query", index)))
    if study.objectives:
        return [repaired(parameters) for parameters, *_ in client.get_pareto_frontier()]
    try:
        return [repaired(client.get_best_parameterization()[0])]
    except AssertionError:  # How Ax says that it has no best point.
        return []


def _parameter(name: str, entry: Range | Choice) -> Any:
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    if isinstance(entry, Choice):
        kind = type(entry.choices[0]).__name__
        return ChoiceParameterConfig(name, [*entry.choices], kind, is_ordered=entry.ordered)
    kind, scaling = "int" if entry.integer else "float", "log" if entry.log else None
    return RangeParameterConfig(name, (entry.low, entry.high), kind, entry.step, scaling)


def _inequality(constraint: Constraint) -> str:
    """Ax reads a lone term most reliably with no coefficient."""
    (name, factor), *others = terms = [*constraint.coefficients.items()]
    if not others:
        return f"{name} {'<=' if factor > 0 else '>='} {float(constraint.bound / factor)}"
    return f"{' + '.join(f'{float(c)}*{k}' for k, c in terms)} <= {float(constraint.bound)}"
