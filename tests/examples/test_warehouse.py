from pathlib import Path

import numpy as np
import pytest
from scipy.stats import poisson

from sparring.examples.warehouse import model
from sparring.simulators.loading import open_simulator
from sparring.study.history import read_history
from sparring.study.reader import load_study

STUDY = Path(model.__file__).with_name("study.toml")


def expected_cost(product, level):
    """The newsvendor's cost: each night's stock is the level less the demand of L + 1 days."""
    mean, lead_time, holding, penalty = model.PRODUCTS[product]
    demand = np.arange(200)
    cost = holding * np.maximum(level - demand, 0) + penalty * np.maximum(demand - level, 0)
    rates = [mean * np.roll(model.WEEK, day)[: lead_time + 1].sum() for day in range(7)]
    return np.mean([poisson.pmf(demand, rate) @ cost for rate in rates])


@pytest.mark.parametrize("level", [0, 20, 40])
def test_costs_are_the_newsvendors(level):
    design = {f"stock_{product}": level for product in model.PRODUCTS}
    runs = [model.simulate(design, seed) for seed in range(100)]
    for product in model.PRODUCTS:
        costs = [run[f"cost_{product}"] for run in runs]
        error = np.std(costs) / np.sqrt(len(costs))
        assert np.mean(costs) == pytest.approx(expected_cost(product, level), abs=4 * error)


def test_the_shelf_is_too_small_for_every_products_own_best_level():
    best = [np.argmin([expected_cost(p, level) for level in range(61)]) for p in model.PRODUCTS]
    assert max(best) < 60
    assert sum(best) > 250


def test_row_n_of_the_history_is_the_simulator_at_seed_n():
    study = load_study(STUDY)
    simulator = open_simulator(study, None)
    rows, notes = read_history(study)
    assert (len(rows), notes) == (40, [])
    for seed, row in enumerate(rows):
        (outcome,) = simulator.advance(None, row.design, [seed], ["key"])
        assert outcome.state == pytest.approx({"cost": row.value, **row.internals}, abs=1e-4)
        assert row.value == pytest.approx(sum(row.internals.values()), abs=1e-3)
        assert sum(row.design.values()) <= 250
