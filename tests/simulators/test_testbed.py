import sys

import pytest

from sparring.errors import InputError
from sparring.simulators.loading import open_simulator
from sparring.study.reader import parse_study

if sys.version_info >= (3, 14):
    pytest.skip("SimOpt needs Python 3.13 or older", allow_module_level=True)

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory


def opened(problem, names, goal="minimize", **options):
    data = {
        "name": "test",
        "description": "A test.",
        "budget": 10,
        "objective": {"name": "y", "goal": goal},
        "inputs": {name: {"low": 0.01, "high": 2000} for name in names},
        "simulator": {"simopt": problem, **options},
    }
    return open_simulator(parse_study(data), None)


def reference(name, x, seed, replications):
    problem = problem_directory[name]()
    solution = Solution(x, problem)
    solution.attach_rngs(
        [MRG32k3a(s_ss_sss_index=[seed, i, 0]) for i in range(problem.model.n_rngs)]
    )
    problem.simulate(solution, replications)
    return solution.objectives_mean[0]


@pytest.mark.parametrize("seed", [0, 2**31 - 1])
@pytest.mark.parametrize(
    ("name", "x", "goal", "replications"),
    [
        ("SSCONT-1", (600.0, 150.0), "minimize", 1),
        ("SAN-1", tuple(0.5 + i / 4 for i in range(13)), "minimize", 5),
        ("CNTNEWS-1", (0.2,), "maximize", 3),
    ],
)
def test_values_are_those_of_simoptlib(name, x, goal, replications, seed):
    names = [f"x{len(x) - i}" for i in range(len(x))]
    design = dict(sorted(zip(names, x, strict=True)))  # File order counts, not the design's.
    simulator = opened(name, names, goal, replications=replications)
    (outcome,) = simulator.advance(None, design, [seed], ["key"])
    assert outcome.state == {"y": pytest.approx(reference(name, x, seed, replications))}


@pytest.mark.parametrize(
    ("problem", "names", "goal", "message"),
    [
        ("sscont1", "ab", "minimize", "Did you mean 'SSCONT-1'"),
        ("?", "ab", "minimize", "It has .*SAN-1"),
        ("ERM-EXAMPLE-1", "ab", "minimize", "cannot set up"),
        ("SAN-1", "ab", "minimize", r"13 variables, but `\[inputs\]` has 2"),
        ("SSCONT-1", "ab", "maximize", 'Write `goal = "minimize"'),
    ],
)
def test_a_study_that_does_not_fit_is_refused(problem, names, goal, message):
    with pytest.raises(InputError, match=message):
        opened(problem, names, goal)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "simopt.directory", None)
    with pytest.raises(InputError, match=r'pip install "\.\[simopt\]"'):
        opened("SSCONT-1", "ab")
