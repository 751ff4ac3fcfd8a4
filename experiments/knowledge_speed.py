"""The CPU time and memory that approximations take, at sizes well beyond the usual."""

import time

import torch
from harness import alone, parser, peak_gb, show, table
from knowledge_cases import PROBLEMS, knowledge_of

from sparring.algorithms.archive import Archive
from sparring.algorithms.bayesian.replica import ReplicaBO
from sparring.pipeline.problems import real_problem
from sparring.replicas.approximations.assessment import assess
from sparring.study.history import Row
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space
from sparring.study.space.observations import Observations
from sparring.study.spec import Study

CASE = PROBLEMS["SAN-1"]


def study_with(approximations: object) -> Study:
    return parse_study(
        CASE.study.model_dump(exclude_defaults=True) | {"approximations": approximations}
    )


def observations(study: Study, count: int) -> Observations:
    designs = enumerate(CASE.random_designs(count, seed=0))
    rows = [Row(design, CASE.simulate(design, seed)) for seed, design in designs]
    return Observations.of(rows, study, Space(study))


def proposal() -> dict[str, float]:
    """A leap, which is the dearer kind, with the fit of both approximations."""
    study = study_with(knowledge_of("SAN-1")["approximations"])
    problem, archive = real_problem(study, Space(study)), Archive.of(observations(study, 200), 1)
    started = time.process_time()
    ReplicaBO(problem, archive).ask(torch.Generator().manual_seed(0), [])
    return {"seconds": time.process_time() - started, "GB": peak_gb()}


def long_approximation(shift: int) -> dict[str, object]:
    """Sixty equations and twelve constants."""
    equations = ["e0 = 0"]
    for at in range(1, 59):
        x, k = f"x{(at + shift) % 13}", f"k{at % 12}"
        equations.append(
            f"e{at} = e{at - 1} + {k} * softplus({x} - {at / 9}) / sqrt(1 + {x} + {k})"
        )
    constants = {f"k{at}": {"guess": 1, "low": 0.1, "high": 5} for at in range(12)}
    return {"constants": constants, "equations": [*equations, "value = e58"]}


def fitting() -> dict[str, float]:
    """Each is fitted to all rows and to five folds, and all are then weighed."""
    study = study_with([*map(long_approximation, range(10))])
    problem, data = real_problem(study, Space(study)), observations(study, 500)
    started = time.process_time()
    assess(problem.formulas, problem.space, data)
    return {"seconds": time.process_time() - started, "GB": peak_gb()}


if __name__ == "__main__":
    flags = parser(__doc__).parse_args()
    result = {
        "a proposal at 200 evaluations": alone(proposal),
        "ten approximations of 60 equations, on 500 rows": alone(fitting),
    }
    rows = [(name, *row.values()) for name, row in result.items()]
    show(result, flags.json, lambda _: [table("Approximations", ["", "CPU seconds", "GB"], rows)])
