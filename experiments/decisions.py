"""Limits on outcomes and trade-offs: sparring against Ax and Optuna's GP sampler.

Everyone gets the same constraints, objectives, random history, budget and seeds, and is scored by
the true means of what it returns. Runs are cached, and the peers' outlive a change of the source.
A method is a peer, `sparring` (all three stages), or any schedule.
"""

import json
import math
import time
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from pathlib import Path
from statistics import fmean, geometric_mean, stdev
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

import numpy as np
import torch
from ax_peer import ax_search
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.utils.multi_objective import is_non_dominated
from decisions_problems import BUDGET, CASES, Case, hypervolume, references
from gpytorch.mlls import ExactMarginalLogLikelihood
from harness import CACHE, cache_folder, keep, parser, show, silence, table
from rich.table import Table

from sparring.seeds import derive
from sparring.study.history import write_history
from sparring.study.space.cube import Space
from sparring.study.spec import Design
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver

Run = dict[str, Any]


def optuna_search(case: Case, seed: int) -> list[Design]:
    """Its own answers are lucky draws, so BoTorch's default model picks among its trials."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    inputs = case.study.inputs.items()
    space = {k: optuna.distributions.FloatDistribution(v.low, v.high) for k, v in inputs}
    sampler = optuna.samplers.GPSampler(seed=seed)
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * len(case.objectives))

    def told(outcomes: dict[str, float]) -> tuple[list[float], dict[str, float]]:
        excess = {name: outcomes[name] - most for name, most in case.limits.items()}
        return [outcomes[name] for name in case.objectives], excess

    for row in case.history(seed):
        values, excess = told({case.objectives[0]: row.value, **row.internals})
        study.add_trial(
            optuna.create_trial(
                params=row.design, distributions=space, values=values, constraints=excess
            )
        )
    for index in range(BUDGET):
        trial = study.ask(space)
        values, excess = told(case.simulate(trial.params, derive(seed, "query", index)))
        for name, value in excess.items():
            trial.set_constraint(name, value)
        study.tell(trial, values)
    seen = [[*trial.values, *map(trial.constraints.get, case.limits)] for trial in study.trials]
    return believed_best(case, [trial.params for trial in study.trials], seen)


def believed_best(case: Case, designs: list[Design], seen: list[list[float]]) -> list[Design]:
    """Those with the best posterior means among the ones that are 95% sure to meet the limits."""
    x, count = Space(case.study).encode_all(designs), len(case.objectives)
    model = SingleTaskGP(x, x.new_tensor(seen))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    mean, sd = (posterior := model.posterior(x)).mean.detach(), posterior.variance.sqrt()
    chance = torch.special.ndtr(-mean / sd)[:, count:].prod(1)
    rows = (chance >= chance.max().clamp_max(0.95)).nonzero()[:, 0]
    return [designs[row] for row in rows[is_non_dominated(-mean[rows, :count])]]


PEERS = {
    "ax": lambda case, seed: ax_search(case.study, case.history(seed), case.simulate, seed),
    "optuna-gp": optuna_search,
}


def own_search(case: Case, seed: int, schedule: str | None) -> Run:
    with TemporaryDirectory() as name:
        study = case.study.model_copy(update={"history": Path(name, "history.csv")})
        write_history(case.history(seed), study, study.history)
        with open_driver(Job(study, seed=seed, simulator=case.simulate)) as driver:
            answer = driver.run(schedule)
    truth = case.truth(answer.design)
    return {
        "designs": [point.design for point in answer.front] if answer.front else [answer.design],
        "feasible": answer.feasible,
        "schedule": answer.schedule,
        "covered": [
            v.interval[0] - 1e-9 <= truth[k] <= v.interval[1] + 1e-9
            for k, v in answer.outcomes.items()
        ],
    }


def one_run(problem: str, method: str, seed: int) -> Run:
    folder = CACHE / "peers" if method in PEERS else cache_folder()
    if not (path := folder / f"decisions_{problem}_{quote(method)}_{seed}.json").exists():
        case, started = CASES[problem], time.process_time()
        if method in PEERS:
            run = {"designs": PEERS[method](case, seed)}
        else:
            run = own_search(case, seed, None if method == "sparring" else method)
        keep(path, run | {"seconds": time.process_time() - started})
    return json.loads(path.read_text())


@cache
def reference(problem: str) -> dict[str, Any]:
    if not (path := CACHE / "peers" / f"decisions_{problem}.json").exists():
        keep(path, references(CASES[problem]))
    return json.loads(path.read_text())


def regret(problem: str, run: Run) -> float | None:
    """The share of the hypervolume that is missed; or with limits, 0 at the best feasible design
    and 1 at the median one, and None for an answer that breaks a limit or is missing."""
    case, known = CASES[problem], reference(problem)
    means = np.array([[*case.truth(design).values()] for design in run["designs"]])
    if not case.limits:
        return 1 - hypervolume(means, known["corner"]) / known["volume"] if len(means) else 1.0
    if not len(means) or (means[0, 1:] > [*case.limits.values()]).any():
        return None
    return (means[0, 0] - known["best"]) / (known["median"] - known["best"])


def summary(problem: str, runs: Sequence[Run]) -> dict[str, Any]:
    regrets = [regret(problem, run) for run in runs]
    met = [each for each in regrets if each is not None]
    return {
        "mean": fmean(met) if met else math.nan,
        "error": stdev(met) / math.sqrt(len(met)) if len(met) > 1 else math.nan,
        "infeasible": len(runs) - len(met),
        "claims": [
            r is not None for r, run in zip(regrets, runs, strict=True) if run.get("feasible")
        ],
        "covered": [each for run in runs for each in run.get("covered", ())],
        "seconds": fmean(run["seconds"] for run in runs),
    }


def measure(problems: Sequence[str], methods: Sequence[str], seeds: int) -> dict[str, Any]:
    runs: dict[str, dict[str, list[Run]]] = {p: {m: [] for m in methods} for p in problems}
    for seed, problem, method in product(range(seeds), problems, methods):
        runs[problem][method].append(one_run(problem, method, seed))
    cells = {p: {m: summary(p, own) for m, own in row.items()} for p, row in runs.items()}
    kinds = {
        "limits": [p for p in problems if CASES[p].limits],
        "trade-offs": [p for p in problems if not CASES[p].limits],
    }
    groups = kinds | {
        f"{k}, set aside": [p for p in v if CASES[p].set_aside] for k, v in kinds.items()
    }
    ratios = {}
    for name, group in groups.items():
        if group:
            overall = {m: geometric_mean(cells[p][m]["mean"] for p in group) for m in methods}
            better = min((overall[m] for m in methods if m in PEERS), default=1.0)
            ratios[name] = {method: value / better for method, value in overall.items()}
    return {"seeds": seeds, "problems": cells, "ratios": ratios}


def tables(result: dict[str, Any]) -> Iterator[Table]:
    cells = result["problems"]
    methods = [*next(iter(cells.values()))]
    shown = "{mean:.3f} ± {error:.3f} ({infeasible})".format
    rows: list[list[object]] = [
        [problem + " (set aside)" * CASES[problem].set_aside, *(shown(**c) for c in row.values())]
        for problem, row in cells.items()
    ]
    rows += [[f"÷ better peer, {k}", *row.values()] for k, row in result["ratios"].items()]
    for key, title in {"claims": "called feasible, and is", "covered": "intervals cover"}.items():
        found = [[each for row in cells.values() for each in row[m][key]] for m in methods]
        rows.append([title, *(f"{sum(each)} of {len(each)}" if each else "" for each in found)])
    rows.append(
        ["CPU seconds a run", *(fmean(r[m]["seconds"] for r in cells.values()) for m in methods)]
    )
    title = f"Regret over {result['seeds']} seeds, mean ± standard error (infeasible answers)"
    yield table(title, ["problem", *methods], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=CASES, default=[*CASES])
    options.add_argument("--methods", nargs="+", default=[*PEERS, "sparring"])
    options.add_argument("--seeds", type=int, default=8)
    flags = options.parse_args()
    silence()
    show(measure(flags.problems, flags.methods, flags.seeds), flags.json, tables)
