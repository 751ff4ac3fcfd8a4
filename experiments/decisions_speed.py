"""The time and memory of one proposal at 200 evaluations, with four objectives.

The problem is DTLZ2 with eight inputs and noise. Most of the designs lie near its front, since a
large front is what makes hypervolume dear.
"""

import time

import torch
from botorch.test_functions.multi_objective import DTLZ2
from harness import alone, parser, peak_gb, show, table

from sparring.algorithms.archive import Archive
from sparring.algorithms.goals.decision import GoalConfirmation
from sparring.algorithms.goals.search import OutcomeBO
from sparring.pipeline.problems import real_problem
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space

EVALUATIONS, INPUTS, OBJECTIVES = 200, 8, 4


def proposals() -> dict[str, float]:
    torch.set_num_threads(1)
    inputs = {f"x{i}": {"low": 0, "high": 1} for i in range(INPUTS)}
    objectives = [{"name": f"f{i}"} for i in range(OBJECTIVES)]
    study = parse_study({"budget": EVALUATIONS, "inputs": inputs, "objectives": objectives})
    problem = real_problem(study, space := Space(study))
    x = space.sample((EVALUATIONS,), rng := space.generator(0))
    x[40:, OBJECTIVES - 1 :] = 0.4 + 0.2 * x[40:, OBJECTIVES - 1 :]
    y = DTLZ2(INPUTS, OBJECTIVES).evaluate_true(x)
    y += 0.02 * space.normal(y.shape, rng)
    archive = Archive(x[None], y[None, :, 0], y[None, :, 1:])
    steps = {
        "searching, s": OutcomeBO(problem, archive),
        "choosing the answer, s": GoalConfirmation(problem, archive, budget=0),
    }
    found = {}
    for name, algorithm in steps.items():
        started = time.process_time()
        assert algorithm.ask(rng, ())
        found[name] = time.process_time() - started
    return found | {"peak, GB": peak_gb()}


if __name__ == "__main__":
    as_json = parser(__doc__).parse_args().json
    show(alone(proposals), as_json, lambda r: [table("One proposal", [*r], [[*r.values()]])])
