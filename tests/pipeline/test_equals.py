"""An objective that the study computes from the inputs and the internals."""

import math
import random
from statistics import NormalDist

import pytest
import torch

import sparring
from sparring.algorithms.archive import Archive
from sparring.algorithms.modelling import fit_model
from sparring.errors import InputError
from sparring.pipeline.problems import real_problem
from sparring.replicas.approximations.formula import OPERATIONS, Equality
from sparring.simulators.outputs import checked
from sparring.study.computed import computed_in
from sparring.study.history import read_history
from sparring.study.reader import parse_study
from sparring.study.space.cube import Space

pytestmark = pytest.mark.usefixtures("untracked")

INPUTS = {"staff": {"low": 1, "high": 9}, "policy": {"choices": ["fifo", "priority"]}}
COST = {"name": "cost", "equals": "wages + 6 * lost + (policy == 'priority')"}
SHOP = {"budget": 12, "inputs": INPUTS, "internals": {"wages": {}, "lost": {}}, "objective": COST}
DESIGN = {"staff": 3.0, "policy": "priority"}


def shop(design, seed):
    """The cost is least, 12, with 6 staff and fifo."""
    return {"wages": design["staff"], "lost": 6 / design["staff"]}


def costing(equals, **changes):
    return parse_study(SHOP | {"objective": {"name": "cost", "equals": equals}} | changes)


def on_file(folder, content, returned="{'wages': design['staff'], 'lost': 2}"):
    """A study file with a Python simulator."""
    (folder / "model.py").write_text(f"def simulate(design, seed):\n    return {returned}\n")
    (folder / "study.toml").write_text(
        "budget = 3\ninputs.staff = { low = 1, high = 9 }\ninternals = { wages = {}, lost = {} }\n"
        f"simulator.python = 'model.py:simulate'\n{content}"
    )
    return folder / "study.toml"


def test_a_simulator_need_not_return_the_objective():
    result = sparring.optimize(shop, **SHOP | {"budget": 20}, schedule="bo", seed=0)
    staff = result.design["staff"]
    assert result.design["policy"] == "fifo"
    assert result.estimate == pytest.approx(staff + 36 / staff)
    assert result.estimate < 12.05


@pytest.mark.slow
def test_each_of_several_objectives_may_be_computed_and_limited():
    objectives = [
        {"name": "pay", "equals": "2 * staff"},
        {"name": "lost"},
        {"name": "served", "equals": "10 - lost", "goal": "maximize"},
    ]
    result = sparring.optimize(
        shop, INPUTS, budget=16, objectives=objectives, constraints=["pay <= 12"], schedule="bo"
    )
    runs = result.evaluations
    assert [*runs["served"]] == pytest.approx([*(10 - 6 / runs["staff"])])
    assert len(result.front) > 1
    for point in result.front:
        assert point["estimates"]["pay"] == pytest.approx(2 * point["design"]["staff"], abs=1e-3)
        assert point["design"]["staff"] <= 6


@pytest.mark.slow
def test_a_chain_computes_it_in_every_round():
    def step(state, design, seed):
        """`lost` is 0 and 2 in turn, so its square has a mean of 2, and its mean a square of 1."""
        return (state or {}) | {"lost": 2 - (state or {}).get("lost", 0), "wages": design["staff"]}

    objective = {"name": "cost", "equals": "wages + lost**2"}
    study = SHOP | {"objective": objective, "budget": 240}
    result = sparring.optimize(step, **study, rounds=20, schedule="bo", seed=0)
    assert result.estimate == pytest.approx(result.design["staff"] + 2, abs=0.15)


def test_simulate_computes_it_and_measures_anew_when_it_changes(tmp_path, cli):
    for weight in 6, 7:
        study = on_file(tmp_path, f"objective.equals = 'wages + {weight} * lost'")
        assert cli("simulate", study, "--design", "staff=3")["mean"] == 3 + 2 * weight


def test_another_value_from_the_simulator_is_overruled_with_a_warning(tmp_path, cli):
    content = "objective = { name = 'cost', equals = '6 * lost' }"
    study = on_file(tmp_path, content, "{'cost': 99, 'lost': 2}")
    assert cli("run", study, "--schedule", "random")["estimate"] == 12
    assert "cost was given as 99 where its `equals` gives 12" in " ".join(cli.said.split())


def test_tell_computes_it_at_the_design_that_was_run(tmp_path):
    study, out = SHOP | {"budget": 1}, tmp_path / "run"
    trial = sparring.ask(study, schedule="random", out=out)
    with pytest.raises(InputError, match="no number for 'lost'"):
        sparring.tell(study, trial.id, {"wages": 3}, out=out)
    result = sparring.tell(study, trial.id, {"wages": 3, "lost": 2}, design=DESIGN, out=out)
    assert result.estimate == 16


@pytest.mark.parametrize(
    ("output", "state"),
    [
        ({"lost": 4}, {"lost": 4, "cost": 2}),
        ({"lost": 4, "cost": 2.001}, {"lost": 4, "cost": 2}),
        (7, {"cost": 7}),
        ({"lost": -4}, None),
        ({"lost": math.nan}, None),
    ],
)
def test_a_given_value_counts_only_where_an_internal_is_missing(output, state):
    assert checked(output, DESIGN, costing("sqrt(lost)")).state == state


def test_a_history_need_not_hold_the_objective():
    rows = [DESIGN | {"wages": 3, "lost": lost} for lost in (2, None)]
    assert [row.value for row in read_history(parse_study(SHOP | {"history": rows}))[0]] == [
        16,
        None,
    ]
    rows = [row | {"cost": 50} for row in rows]
    read, notes = read_history(parse_study(SHOP | {"history": rows}))
    assert [row.value for row in read] == [16, 50]
    assert ["differs from its `equals`" in note for note in notes] == [True]


@pytest.mark.parametrize(
    ("equals", "complaint"),
    [
        ("wages + 6 * lots", "'lots' is not an input or a declared internal. Did you mean 'lost'"),
        ("cost = wages", "Remove 'cost ='"),
        ("cost + wages", "'cost' is itself computed"),
        ("2 * policy", "'policy' is no number"),
        ("__import__('os')", "is text"),
        ("3", "nothing varies"),
        ("", "missing or out of place"),
    ],
)
def test_a_bad_formula_is_refused(equals, complaint):
    with pytest.raises(InputError, match=f"equals.*{complaint}"):
        costing(equals)


@pytest.mark.parametrize(
    "table", ["objective = {{ {} }}", "objectives = [{{ name = 'a', equals = 'lost' }}, {{ {} }}]"]
)
def test_a_changed_formula_is_a_changed_objective(tmp_path, cli, table):
    def run(equals):
        study = on_file(tmp_path, table.format(f"name = 'cost', equals = '{equals}'"))
        return cli("run", study, "--schedule", "random")

    assert run("wages + lost")["design"] == run("wages+lost")["design"]
    with pytest.raises(InputError, match=r"objective: was .*wages\+lost, is now .*wages-lost"):
        run("wages - lost")


def test_an_approximation_of_its_internals_is_one_of_the_objective():
    equations = ["wages = staff", "lost = 6 / staff"]
    study = parse_study(SHOP | {"approximations": [{"equations": equations}]})
    space = Space(study, dtype=torch.float64)
    [formula] = real_problem(study, space).formulas
    outputs = formula(space.features(space.encode(DESIGN))[None, None], formula.guess[None, None])
    assert outputs.flatten().tolist() == pytest.approx([16, 3, 2])
    with pytest.raises(InputError, match="the objective is not among those that are defined"):
        parse_study(SHOP | {"approximations": [{"equations": equations[:1]}]})


@pytest.mark.parametrize("name", OPERATIONS)
def test_results_and_the_model_compute_alike(name):
    call = f"{name}(lost, staff)" if name in ("min", "max") else f"{name}(lost)"
    study = costing(f"staff {name} lost" if name in "+-/**" else call.replace("negative", "-"))
    space, computed = Space(study, dtype=torch.float64), computed_in(study)["cost"]
    features = space.features(space.encode(DESIGN))
    modelled = Equality(computed, space)(features, {"lost": features.new_tensor(0.7)})
    assert computed(DESIGN, {"lost": 0.7}) == pytest.approx(modelled.item())


def test_the_model_gives_the_mean_of_the_formula_and_not_the_formula_of_the_means():
    """The larger of two independent standard normals has a mean of 1/√π."""
    internals = {name: {"depends_on": ["x"]} for name in ("a", "b")}
    inputs = {name: {"low": 0, "high": 1} for name in "xz"}
    study = costing("max(a, b) + 50 * sqrt(z)", inputs=inputs, internals=internals)
    space, rng = Space(study, dtype=torch.float64), random.Random(0)
    x = space.sample((1, 128), space.generator(0))
    noise = [[NormalDist().inv_cdf(rng.random()) for _ in "ab"] for _ in range(128)]
    parts = 3 * x[..., :1] + x.new_tensor(noise)
    cost = parts.amax(2, keepdim=True) + 50 * x[..., 1:].sqrt()
    model = fit_model(real_problem(study, space), Archive(x, torch.cat([cost, parts], dim=2)))
    # No row has z = 0, where the root is steepest, so only the formula can know the cost there.
    [[[loss]]] = model.at(x.new_tensor([[[0.5, 0]]])).losses
    assert loss.item() == pytest.approx(1.5 + math.pi**-0.5, abs=0.25)
