"""Other optimisers, at their defaults. Each is told the history, and returns its recommendation.

Only Ax is told of linear constraints. For the others, a design that breaks one is repaired before
it is run, by the projection that sparring's own algorithms use.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import torch
from ax_peer import ax_search
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from testbed import BUDGET, Case

from sparring.seeds import derive
from sparring.study.inputs import Choice, Range
from sparring.study.spec import Design


def repaired(case: Case, design: Design) -> Design:
    return case.space.decode(case.space.project(case.space.encode(design)))


def loss(case: Case, design: Design, seed: int, index: int) -> float:
    value = case.simulate(repaired(case, design), derive(seed, "query", index))
    return case.study.objective.sign * value


def believed_best(case: Case, designs: Sequence[Design], losses: Sequence[float]) -> Design:
    """The design with the best posterior mean under BoTorch's default model."""
    x = case.space.features(case.space.encode_all(designs))
    model = SingleTaskGP(x, x.new_tensor(losses)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return designs[int(model.posterior(x).mean.argmin())]


def optuna_search(
    sampler: str, case: Case, seed: int, start: Sequence[Design] = (), *, modelled: bool = False
) -> Design:
    """It recommends its best observation or, if `modelled`, the design that a model believes in."""
    import optuna
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    def distribution(entry: Range | Choice) -> Any:
        if isinstance(entry, Choice):
            return CategoricalDistribution(entry.choices)
        return (IntDistribution if entry.integer else FloatDistribution)(entry.low, entry.high)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {name: distribution(entry) for name, entry in case.study.inputs.items()}
    study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed))
    for row in case.history(seed):
        value = case.study.objective.sign * row.value
        study.add_trial(optuna.create_trial(params=row.design, distributions=space, value=value))
    for design in start:
        study.enqueue_trial(design)
    for index in range(BUDGET):
        trial = study.ask(space)
        study.tell(trial, loss(case, trial.params, seed, index))
    if modelled:
        designs = [repaired(case, trial.params) for trial in study.trials]
        return believed_best(case, designs, [trial.value for trial in study.trials])
    return repaired(case, study.best_params)


def nevergrad_search(case: Case, seed: int) -> Design:
    import nevergrad as ng

    def parameter(entry: Range | Choice) -> Any:
        if isinstance(entry, Choice):
            return ng.p.Choice(entry.choices)
        scalar = ng.p.Scalar(lower=entry.low, upper=entry.high)
        return scalar.set_integer_casting() if entry.integer else scalar

    np.random.seed(seed)  # Some of the optimisers that NGOpt picks draw from the global stream.
    space = ng.p.Dict(**{name: parameter(entry) for name, entry in case.study.inputs.items()})
    space.random_state.seed(seed)
    optimizer = ng.optimizers.NGOpt(space, budget=case.rows + BUDGET)
    for row in case.history(seed):
        optimizer.tell(space.spawn_child(row.design), case.study.objective.sign * row.value)
    for index in range(BUDGET):
        candidate = optimizer.ask()
        optimizer.tell(candidate, loss(case, candidate.value, seed, index))
    return repaired(case, optimizer.provide_recommendation().value)


def bads_search(case: Case, seed: int) -> Design:
    """PyBADS in its noisy mode, from the history's best row. It sees every input as a real."""
    from pybads import BADS

    space, calls, history = case.space, count(), case.history(seed)

    def decoded(point: np.ndarray) -> Design:
        return space.decode(space.project(torch.tensor(point).flatten()))

    known: dict[str, Any] = {"x0": None}
    if history:
        x = space.encode_all([row.design for row in history]).numpy()
        y = np.array([case.study.objective.sign * row.value for row in history])
        known = {"x0": x[y.argmin()], "precomputed_evaluations": (x, y)}
    low, high = np.zeros(space.d), np.ones(space.d)
    options = {"uncertainty_handling": True, "max_fun_evals": BUDGET, "random_seed": seed}
    search = BADS(
        lambda point: loss(case, decoded(point), seed, next(calls)),
        lower_bounds=low,
        upper_bounds=high,
        plausible_lower_bounds=low + 0.05,
        plausible_upper_bounds=high - 0.05,
        options=options | {"display": "off"},
        **known,
    )
    return decoded(search.optimize()["x"])


def random_search(case: Case, seed: int) -> Design:
    tried = [(case.study.objective.sign * row.value, row.design) for row in case.history(seed)]
    designs = enumerate(case.random_designs(BUDGET, derive(seed, "random search")))
    tried += [(loss(case, design, seed, index), design) for index, design in designs]
    return min(tried, key=lambda pair: pair[0])[1]


PEERS: dict[str, Callable[[Case, int], Design]] = {
    "ax": lambda case, seed: ax_search(case.study, case.history(seed), case.simulate, seed)[0],
    "pybads": bads_search,
    "optuna-modelled": partial(optuna_search, "GPSampler", modelled=True),
    "optuna-gp": partial(optuna_search, "GPSampler"),
    "optuna-tpe": partial(optuna_search, "TPESampler"),
    "nevergrad": nevergrad_search,
    "random-search": random_search,
}
FAIR = ("ax", "pybads", "optuna-modelled")
"""Those that are built for noise, and recommend by a model."""
