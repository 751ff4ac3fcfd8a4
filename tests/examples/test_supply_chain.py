from pathlib import Path
from random import Random
from statistics import mean, stdev

import pytest

from sparring.examples.supply_chain import model
from sparring.llm.client import LLM
from sparring.simulators.loading import load_cost, open_simulator
from sparring.simulators.states import numbers
from sparring.study.reader import load_study
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore

STUDY = load_study(Path(model.__file__).with_name("study.toml"))


def steady_states(tax, subsidy):
    design = {"tax": tax, "subsidy": subsidy}
    rounds = open_simulator(STUDY, None).advance(None, design, range(200), ["k"] * 200)
    return [result.state for result in rounds][50:]


def average(states, name):
    return mean(numbers(state)[name] for state in states)


@pytest.mark.parametrize(
    ("tax", "subsidy", "expected"),
    [
        # 8 units emit 32, so the harm is 0.05 × 32^1.2 = 3.2. Before tax and subsidy the maker
        # earns 5.5 × 8 − 6 = 38, the retailer 7 × 8 − 25 = 31 and the consumer 2 × 8 = 16.
        (0, 0, 3.2 - 85),
        (0.5, 2, 3.2 - 85),  # the tax of 16 pays for the subsidy of 16
        (0, 4, 3.2 + 64 - (85 + 32)),  # 32 overspent, and 32^1.2 = 64
        (1, 0, 3.2 + 16 - (85 - 32)),  # 32 underspent, and 32^0.8 = 16
    ],
)
def test_the_objective_is_that_of_section_9_2(monkeypatch, tax, subsidy, expected):
    monkeypatch.setattr(model, "PRODUCTION_COST", 1.5)
    monkeypatch.setattr(model, "TECHNOLOGY_COST", 0.75)
    state = {
        "emissions": 4,
        "manufacturer": {"price": 7, "technology": 4},
        "retailer": {"price": 14, "marketing": 25},
        "consumer": {"willingness_to_pay": 16, "quantity": 8},
    }
    assert model.cost({"tax": tax, "subsidy": subsidy}, state) == pytest.approx(expected)


def test_emissions_move_as_in_section_9_2():
    # With technology 3, Δ = 0.05 × (8 × (1 + ζ) − 3) × ln 4 has mean 0.3466 and sd 0.2773.
    rng = Random(0)
    states = [{"emissions": 8, "manufacturer": {"technology": 3}} for _ in range(4000)]
    for state in states:
        model.emit(state, {}, rng)
    assert average(states, "emissions") == pytest.approx(7.6534, abs=0.015)
    assert average(states, "carbon_cut_percent") == pytest.approx(4.332, abs=0.2)
    assert stdev(state["emissions"] for state in states) == pytest.approx(0.2773, abs=0.01)


def test_the_rules_respond_to_both_inputs():
    neither, taxed, subsidised = steady_states(0, 0), steady_states(1, 0), steady_states(0, 5)
    assert average(taxed, "manufacturer.technology") > average(neither, "manufacturer.technology")
    assert average(taxed, "retailer.price") > average(neither, "retailer.price")
    sales = [average(states, "consumer.quantity") for states in (taxed, neither, subsidised)]
    assert sales[0] + 0.5 < sales[1] < sales[2] - 0.5


def test_the_studys_cost_is_the_rounds_objective():
    state = steady_states(1, 5)[-1]
    assert load_cost(STUDY)({"tax": 1, "subsidy": 5}, state) == state["net_cost"]


@pytest.mark.slow
def test_a_round_against_the_real_server(local_url):
    store, design = MemoryStore(), {"tax": 0.5, "subsidy": 2}
    with LLM(LLMEntry(model="tiny", base_url=local_url, timeout=600), "agents", store) as llm:
        (result,) = open_simulator(STUDY, llm).advance(None, design, [0], ["round"])
    assert result.error is None
    assert result.state["net_cost"] == pytest.approx(model.cost(design, result.state))
    agents = dict.fromkeys(key.split("/")[1] for key in store.replies)
    assert list(agents) == ["manufacturer", "retailer", "advertiser", "consumer"]
    price = result.state["retailer"]["price"]
    (consumer,) = (r for key, r in store.replies.items() if key.startswith("round/consumer/"))
    assert f"- retailer.price: {price}" in consumer.prompt
