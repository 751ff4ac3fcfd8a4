"""An answer is called feasible only if it is, whatever the noise of the limited outcome."""

import math
import random
from statistics import fmean

import pytest

import sparring

pytestmark = pytest.mark.usefixtures("untracked")

LINE, SQUARE = {"x": (0.0, 1.0)}, {"x": (0.0, 1.0), "y": (0.0, 1.0)}


def limited(simulate, limit, inputs=LINE, **keys):
    keys = {"budget": 30, "objective": {"name": "cost"}, "constraints": [limit]} | keys
    return sparring.optimize(simulate, inputs, internals={limit.split()[0]: {}}, **keys)


def lateness(design, seed):
    return {"cost": -design["x"], "late": float(random.Random(seed).random() < 0.5 * design["x"])}


@pytest.mark.slow
def test_a_rate_is_kept_within_its_limit():
    results = [limited(lateness, "late <= 0.1", schedule="random", seed=s) for s in range(5)]
    assert not any(each.feasible and each.design["x"] > 0.2 for each in results)
    assert sum(each.design["x"] <= 0.2 for each in results) >= 4


@pytest.mark.slow
def test_a_rate_can_be_modelled_with_replicas_and_equations():
    formula = {"constants": {"a": {"guess": 0.4, "low": 0.1, "high": 1}}}
    formula["equations"] = ["cost = -x", "late = a * x"]
    result = limited(lateness, "late <= 0.1", budget=32, approximations=[formula])
    assert result.spent == 32
    assert result.design["x"] < 0.3


def test_a_design_that_passed_by_luck_and_then_failed_is_given_up():
    def flaky(design, seed):
        failed = random.Random(seed).random() < 1 / (1 + math.exp(design["x"] - 4))
        return {"cost": design["x"] + random.Random(seed + 1).gauss(0, 0.2), "v": int(failed)}

    result = limited(flaky, "v <= 0", {"x": (0, 10)}, budget=24, seed=1, schedule="bo")
    assert result.design["x"] > 6


def test_a_steep_rise_beyond_a_limit_is_no_shock():
    def queue(design, seed):
        cost = design["x"] + random.Random(seed + 1).gauss(0, 0.2)
        return {"cost": cost, "v": 20 / (1 + design["x"]) + random.Random(seed).gauss(0, 0.3)}

    result = limited(queue, "v <= 4", {"x": (0, 10)}, budget=20, seed=2, schedule="bo")
    assert result.feasible
    assert 4 <= result.design["x"] < 5.5


@pytest.mark.slow
def test_shocks_count_against_a_limit():
    def shocked(design, seed):
        rng = random.Random(seed)
        shock = 30 * (rng.random() < 0.3 * (1 - design["x"]))
        return {"cost": design["x"], "w": rng.gauss(2, 0.2) + shock}

    results = [limited(shocked, "w <= 5", schedule="random", seed=s) for s in range(5)]
    assert not any(each.feasible and each.design["x"] < 2 / 3 for each in results)
    assert any(each.feasible for each in results)


@pytest.mark.slow
def test_corrected_runs_that_break_the_limit_make_the_answer_infeasible(tmp_path):
    study = {"budget": 12, "inputs": LINE, "objective": {"name": "cost"}}
    study |= {"internals": {"w": {}}, "constraints": ["w <= 5"]}
    rng, told = random.Random(0), []
    for _ in range(12):
        told.append(ask := sparring.ask(study, schedule="random", out=tmp_path))
        x = ask.design["x"]
        result = sparring.tell(
            study, ask.id, {"cost": x, "w": rng.gauss(7 - 5 * x, 0.05)}, out=tmp_path
        )
    assert result.feasible
    for ask in told[-3:]:
        wrong = {"cost": ask.design["x"], "w": rng.gauss(9.2, 0.01)}
        result = sparring.tell(study, ask.id, wrong, replace=True, out=tmp_path)
    assert result.feasible is False or result.design != told[-1].design
    assert result.feasible is False or result.outcomes["w"]["interval"][1] <= 5


@pytest.mark.slow
@pytest.mark.parametrize("failure", [lambda over: 1.0, lambda over: over], ids=["flag", "amount"])
def test_an_exact_test_gets_a_confirmed_passing_answer(failure):
    def tested(design, seed):
        over = design["x"] + design["y"] - 1.5
        return {"cost": -design["x"] - 2 * design["y"], "bad": failure(over) if over > 0 else 0.0}

    result = limited(tested, "bad <= 0", SQUARE, schedule="bo", budget=24)
    assert result.feasible is True
    assert tuple(result.outcomes["bad"]["interval"]) == (0, 0)
    assert result.estimate < -2.2  # The best is -2.5.
    assert (result.evaluations["x"] == result.design["x"]).sum() >= 3


def test_an_event_that_never_came_does_not_prove_a_tiny_rate():
    def punctual(design, seed):
        return {"cost": design["x"], "late": 0.0}

    keys = {"budget": 12, "schedule": "random"}
    assert limited(punctual, "late <= 0.01", **keys).feasible is False
    assert limited(punctual, "late <= 0.3", **keys).feasible is True


@pytest.mark.slow
@pytest.mark.parametrize(
    "goals",
    [
        {"objective": {"name": "cost"}, "internals": {"w": {}}, "constraints": ["w <= 5"]},
        {"objectives": [{"name": "cost"}, {"name": "w"}]},
    ],
    ids=["limit", "objective"],
)
def test_a_search_keeps_away_from_where_an_outcome_is_missing(goals):
    def patchy(design, seed):
        x, noise = design["x"], random.Random(seed).gauss(0, 0.01)
        return {"cost": x + noise, "w": math.nan if x < 0.3 else 2 - x + noise}

    result = sparring.optimize(patchy, LINE, budget=25, schedule="bo", **goals)
    assert (result.evaluations["x"] < 0.3).sum() <= 10
    assert result.design["x"] >= 0.3


@pytest.mark.slow
def test_a_roster_is_confirmed_by_runs_near_its_answer():
    demand = [3, 4, 6, 8, 9, 7, 6, 5, 7, 9, 8, 6, 4, 3]

    def service(staff):
        waits = (
            min((load / agents) ** math.sqrt(2 * agents + 2), 1)
            for load, agents in zip(demand, staff, strict=True)
        )
        return 1 - fmean(waits, demand)

    def roster(design, seed):
        staff = [*design.values()]
        return {"cost": sum(staff), "service": random.Random(seed).gauss(service(staff), 0.02)}

    shifts = {f"shift{at}": {"low": 1, "high": 30, "integer": True} for at in range(14)}
    start = [dict(zip(shifts, (load + 4 for load in demand), strict=True))]
    result = limited(roster, "service >= 0.8", shifts, budget=40, schedule="bo", start=start)
    costs = result.evaluations["cost"]
    assert service([*result.design.values()]) >= 0.8
    assert costs.tail(7).max() < 1.25 * result.estimate
    assert (costs.tail(3) == result.estimate).all()


def test_a_constant_objective_is_exact_and_adds_no_point_to_the_front():
    def flat(design, seed):
        return {"cost": (design["x"] - 0.4) ** 2 + random.Random(seed).gauss(0, 0.01), "size": 7}

    objectives = [{"name": "cost"}, {"name": "size"}]
    result = sparring.optimize(flat, LINE, objectives=objectives, budget=14, schedule="bo")
    assert tuple(result.outcomes["size"]["interval"]) == (7, 7)
    assert [point["estimates"]["size"] for point in result.front] == [7]
    assert result.design["x"] == pytest.approx(0.4, abs=0.15)
