import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sparring.models.observations import Observations
from sparring.study.history import Row
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space

DTYPES = [torch.float32, torch.float64]


def real(low, high, **more):
    return {"low": low, "high": high, **more}


def whole(low, high, **more):
    return real(low, high, integer=True, **more)


def space_of(inputs, *constraints, dtype=torch.float64):
    study = parse_study({"budget": 10, "inputs": inputs, "constraints": constraints})
    return Space(study, dtype=dtype)


def designs(space, x):
    return [space.decode(point) for point in x]


def assert_in_bounds(design, inputs):
    for name, entry in inputs.items():
        if "choices" in entry:
            assert design[name] in entry["choices"]
        else:
            assert entry["low"] <= design[name] <= entry["high"]
            assert type(design[name]) is (int if entry.get("integer") else float)


HARD = {
    "integers that add up": (
        dict.fromkeys("abc", whole(0, 10)),
        ["a + b + c == 10"],
        lambda a, b, c: a + b + c == 10,
    ),
    "coins": (
        dict.fromkeys("abc", whole(0, 40)),
        ["3*a + 5*b + 7*c == 100"],
        lambda a, b, c: 3 * a + 5 * b + 7 * c == 100,
    ),
    "shares": (
        dict.fromkeys("abc", real(0, 1)),
        ["a + b + c == 1", "a >= 2*b"],
        lambda a, b, c: abs(a + b + c - 1) < 1e-12 and a >= 2 * b,
    ),
    "two balances": (
        dict.fromkeys("abcd", real(-100, 900)),
        ["a + b + c == 700", "a - b + d/3 == 10"],
        lambda a, b, c, d: abs(a + b + c - 700) < 1e-9 and abs(a - b + d / 3 - 10) < 1e-9,
    ),
    "mixed": (
        {"a": whole(1, 1000, log=True), "b": real(1e-3, 1e3, log=True), "c": real(0, 5)},
        ["a + b + c == 20.5", "b <= a"],
        lambda a, b, c: abs(a + b + c - 20.5) < 1e-9 and b <= a,
    ),
    "a switch": (
        {"a": real(0, 10), "b": whole(0, 1), "c": {"choices": ["x", "y"]}},
        ["a <= 10*b"],
        lambda a, b, c: a <= 10 * b,
    ),
    "ordered": (
        dict.fromkeys("abcd", whole(0, 9)),
        ["a + 1 <= b", "b + 1 <= c", "c + 1 <= d"],
        lambda a, b, c, d: a < b < c < d,
    ),
    "a sliver": (
        dict.fromkeys("ab", real(0, 100)),
        ["a + b >= 99.999", "a + b <= 100"],
        lambda a, b: 99.999 <= a + b <= 100,
    ),
    "an equality in two halves": (
        dict.fromkeys("ab", real(0, 1)),
        ["a + b >= 1", "a + b <= 1"],
        lambda a, b: abs(a + b - 1) < 1e-9,
    ),
    "near 1e12": (
        dict.fromkeys("ab", real(1e12, 1e12 + 10)),
        ["a - b >= 3"],
        lambda a, b: a - b >= 3,
    ),
    "near 1e-12": (
        dict.fromkeys("ab", real(1e-12, 9e-12)),
        ["a + b <= 5e-12"],
        lambda a, b: a + b <= 5e-12,
    ),
    "huge integers": (
        dict.fromkeys("abc", whole(0, 10**12)),
        ["a + b + c == 1000000000001"],
        lambda a, b, c: a + b + c == 10**12 + 1,
    ),
    "a corner of twelve decades": (
        dict.fromkeys("ab", real(1e-6, 1e6, log=True)),
        ["a + b <= 1e-3"],
        lambda a, b: a + b <= 1e-3,
    ),
    "a corner of a wide range": (
        dict.fromkeys("ab", real(0, 1e9)),
        ["a + b <= 1", "a >= b"],
        lambda a, b: a + b <= 1 and a >= b,
    ),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("case", HARD)
def test_every_design_is_feasible_and_survives_the_journal(case, dtype):
    inputs, constraints, feasible = HARD[case]
    space, precise = space_of(inputs, *constraints, dtype=dtype), space_of(inputs, *constraints)
    rng = space.generator(0)
    projected = space.project(0.5 + 0.6 * space.normal((40, space.d), rng))
    spread = torch.cat([space.sample((20,), rng), space.sobol(20, 1)])
    x = torch.cat([projected, spread])
    assert x.dtype == dtype
    assert space.contains(x).all()
    assert torch.allclose(space.project(x), x, rtol=0, atol=2 * torch.finfo(dtype).eps)
    assert len(spread.unique(dim=0)) > 10
    for design in designs(space, x):
        assert_in_bounds(design, inputs)
        assert feasible(**design), design
        assert precise.decode(precise.encode(design)) == design


@st.composite
def problems(draw):
    """Inputs, and constraints built around a design so that they can be met."""
    inputs, known = {}, {}
    for name in "abcde"[: draw(st.integers(2, 5))]:
        log = draw(st.booleans())
        low, width = draw(st.integers(1 if log else -50, 50)), draw(st.integers(1, 300))
        inputs[name] = real(low, low + width, log=log, integer=draw(st.booleans()))
        known[name] = low + draw(st.integers(0, width))
    rows = []
    for _ in range(draw(st.integers(1, 3))):
        terms = {name: draw(st.integers(-7, 7)) for name in inputs}
        relation = draw(st.sampled_from(["<=", "<=", "=="]))
        slack = draw(st.integers(1, 100)) if relation == "<=" else 0
        rows.append((terms, relation, sum(c * known[k] for k, c in terms.items()) + slack))
    return inputs, rows, known


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(problems(), st.sampled_from(DTYPES))
def test_any_satisfiable_constraints_are_met(problem, dtype):
    inputs, rows, known = problem
    texts = [
        f"{' + '.join(f'{c}*{name}' for name, c in terms.items())} {relation} {bound}"
        for terms, relation, bound in rows
    ]
    space = space_of(inputs, *texts, dtype=dtype)
    precise = space if dtype == torch.float64 else space_of(inputs, *texts)
    assert space.contains(space.encode(known))
    assert precise.decode(precise.encode(known)) == known
    x = space.project(0.5 + 0.6 * space.normal((200, space.d), space.generator(0)))
    assert space.contains(x).all()
    for design in designs(space, x[:8]):
        assert_in_bounds(design, inputs)
        assert precise.decode(precise.encode(design)) == design
        for terms, relation, bound in rows:
            total = sum(c * design[name] for name, c in terms.items())
            assert total <= bound if relation == "<=" else abs(total - bound) < 1e-9


@pytest.mark.parametrize(
    "entry",
    [
        real(-1, 1),
        real(math.pi, 10 * math.e),
        real(1e12, 1e12 + 1),
        real(-1e-12, 3e-12),
        real(1e-100, 1e100, log=True),
        real(1000, 1000.001, log=True),
        real(1e12, 1e12 + 1, log=True),
        whole(-(10**13), 10**13),
        whole(1, 10**13, log=True),
        {"choices": ["a", 2.5, True, 7]},
    ],
    ids=str,
)
def test_a_design_is_the_same_after_encoding_and_decoding(entry):
    space = space_of({"a": entry})
    ends = torch.tensor([[0], [1e-15], [1 - 1e-15], [1]], dtype=torch.float64)
    found = designs(space, torch.cat([ends, space.sobol(200, 0)]))
    assert found[0]["a"] == entry.get("low", "a")
    assert found[3]["a"] == entry.get("high", 7)
    for design in found:
        assert_in_bounds(design, {"a": entry})
        assert space.decode(space.encode(design)) == design


def test_a_users_design_on_the_boundary_is_kept():
    space = space_of(dict.fromkeys("abc", real(0, 1)), "a + b + c == 1", "a + b <= 0.3")
    design = {"a": 0.1, "b": 0.2, "c": 0.7}
    assert space.decode(space.encode(design)) == design


def test_coordinates():
    inputs = {"n": whole(0, 3), "k": real(2, 2), "r": real(1, 100, log=True)}
    space = space_of(inputs | {"c": {"choices": ["x", "y"]}, "only": {"choices": [False]}})
    design = {"n": 1, "k": 2, "r": 10.0, "c": "y", "only": False}
    assert (space.names, space.levels, space.choices) == (("n", "r", "c"), (4, 0, 2), (0, 0, 2))
    assert space.encode(design).tolist() == pytest.approx([3 / 8, 1 / 2, 3 / 4])
    assert list(space.decode(space.encode(design)).items()) == list(design.items())
    outside = space.encode(design | {"r": 1000})
    assert outside[1] == pytest.approx(1.5)
    assert not space.contains(outside)


def test_features_are_one_hot_and_differentiable():
    space = space_of({"a": real(0, 1), "c": {"choices": ["x", "y", "z"]}, "b": real(0, 1)})
    x = torch.tensor([[0.25, 0.5, 0.75], [0.0, 1.0, 1.0]], requires_grad=True)
    features = space.features(x)
    features.sum().backward()
    assert features.tolist() == [[0.25, 0, 1, 0, 0.75], [0, 0, 0, 1, 1]]
    assert space.columns == ((0,), (1, 2, 3), (4,))
    assert x.grad.tolist() == [[1, 0, 1]] * 2


def test_projection_onto_a_half_space_is_the_nearest_point():
    space = space_of(dict.fromkeys("abc", real(0, 1)), "a + b + c <= 1")
    x = torch.tensor([[0.6, 0.5, 0.5], [1.0, 0.8, 0.1], [0.1, 0.2, 0.3]], dtype=torch.float64)
    nearest = torch.tensor([[0.4, 0.3, 0.3], [0.6, 0.4, 0.0], [0.1, 0.2, 0.3]], dtype=torch.float64)
    assert torch.allclose(space.project(x), nearest, atol=1e-9)


@pytest.mark.parametrize("case", ["integers that add up", "shares", "two balances", "mixed"])
def test_a_points_projection_does_not_depend_on_its_batch(case):
    space = space_of(HARD[case][0], *HARD[case][1])
    x = space.uniform((5, 6, space.d), space.generator(0))
    alone = torch.stack([space.project(point) for point in x.flatten(0, 1)])
    assert torch.allclose(space.project(x).flatten(0, 1), alone, atol=1e-9)
    assert space.project(x[:0]).shape == (0, 6, space.d)


@pytest.mark.parametrize(("relation", "beta"), [("<=", 10), ("==", 9)])
def test_samples_are_uniform_over_a_simplex(relation, beta):
    names = "abcdefghij"
    space = space_of(dict.fromkeys(names, real(0, 1)), f"{' + '.join(names)} {relation} 1")
    x = space.sample((2000,), space.generator(0))
    for column in x.T:
        assert stats.kstest(column, stats.beta(1, beta).cdf).statistic < 0.06


@pytest.mark.parametrize("case", ["integers that add up", "coins", "ordered"])
def test_the_grid_is_every_feasible_design_and_samples_reach_them_all(case):
    inputs, constraints, feasible = HARD[case]
    space = space_of(inputs, *constraints)
    values = [range(entry["high"] + 1) for entry in inputs.values()]
    expected = [point for point in itertools.product(*values) if feasible(*point)]
    assert [tuple(d.values()) for d in designs(space, space.grid())] == expected
    assert space.size == len(expected)
    assert len(space.sample((5000,), space.generator(0)).unique(dim=0)) == len(expected)


def test_size():
    assert space_of({"a": whole(0, 3), "b": whole(0, 3)}).size == 16
    assert space_of({"a": whole(0, 3), "b": real(0, 3)}).size is None
    assert space_of({"a": whole(0, 10**12)}).size is None
    assert space_of(dict.fromkeys("ab", whole(0, 10**12)), "a + b == 4").size == 5


@pytest.mark.parametrize("constraints", [[], ["a + b <= 1"], ["a + b <= 0.1"], ["a + b == 1"]])
def test_sobol_points_are_prefix_stable(constraints):
    space = space_of(dict.fromkeys("ab", real(0, 1)), *constraints)
    assert torch.allclose(space.sobol(5000, 3)[:50], space.sobol(50, 3), rtol=0, atol=1e-12)
    assert not torch.equal(space.sobol(5, 3), space.sobol(5, 4))
    assert space.sobol(0, 3).shape == (0, 2)


def test_observations_are_losses():
    objective = {"name": "profit", "goal": "maximize"}
    data = {"budget": 5, "inputs": {"a": real(0, 4)}, "internals": {"u": {}, "v": {}}}
    study = parse_study(data | {"objective": objective})
    rows = [Row({"a": 1}, 3.0, {"v": 5.0}), Row({"a": 6}, None, {})]
    observed = Observations.of(rows, study, Space(study))
    assert observed.x.tolist() == [[0.25], [1.5]]
    assert observed.y.nan_to_num(99).tolist() == [-3, 99]
    assert observed.internals.nan_to_num(99).tolist() == [[99, 5], [99, 99]]
    assert Observations.of([], study, Space(study)).internals.shape == (0, 2)


def test_samples_of_many_ordered_integers_are_uniform():
    names = [f"x{i}" for i in range(30)]
    ordered = [f"{a} <= {b}" for a, b in itertools.pairwise(names)]
    space = space_of(dict.fromkeys(names, whole(0, 100)), *ordered)
    draws, walkers = 4096, 1024
    values = (101 * space.sample((draws,), space.generator(0))).floor()
    # Exactly, the ith of 30 ordered integers up to 100 is beta-binomial.
    laws = [stats.betabinom(100, i, 31 - i) for i in range(1, 31)]
    mean, sd = (torch.tensor(row) for row in zip(*((n.mean(), n.std()) for n in laws), strict=True))
    # Draws share the walkers that they start from. Four errors allow for 60 comparisons.
    z, error = (values - mean) / sd, math.sqrt(1 / draws + 1 / walkers)
    assert z.mean(0).abs().max() < 4 * error
    assert ((z.square().mean(0) - 1).abs() < 4 * error * z.square().std(0)).all()
