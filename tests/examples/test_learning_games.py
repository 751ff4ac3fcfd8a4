"""The two examples of He et al., and the script that plays many of their games at once."""

from pathlib import Path
from random import Random

import numpy as np
import pytest

from experiments.papers import learning_agents as paper
from sparring.agents import Agent, Society
from sparring.examples.contribution_game import model as game
from sparring.examples.price_war import model as war
from sparring.llm.client import LLM
from sparring.seeds import derive
from sparring.simulators.loading import open_simulator
from sparring.simulators.society import SocietySimulator
from sparring.study.reader import load_study
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore, ScriptedServer, schema_in

GAME, WAR = (load_study(Path(model.__file__).with_name("study.toml")) for model in (game, war))
MARKET = {"fee": 0, "sensitivity": 1}


def states(simulator, design, count):
    rounds = list(simulator.advance(None, design, range(count), [*map(str, range(count))]))
    assert [result.error for result in rounds if result.error] == []
    return [result.state for result in rounds]


def test_players_ride_free_below_a_rate_of_4_and_contribute_above_it():
    def given(rate):
        played = states(open_simulator(GAME, None), {"rate": rate}, 60)[15:]
        return np.mean([state["contributed"] for state in played]) / 4

    assert given(1.6) < 10
    assert given(7.5) > 22


def test_a_player_acts_on_the_sign_of_the_least_squares_slope():
    society = game.game(game.papers_learner)
    played = states(SocietySimulator(society, GAME, None), {"rate": 4.5}, 20)
    for name in game.NAMES:
        amounts, payoffs = ([state[name][key] for state in played] for key in ("amount", "payoff"))
        assert amounts[-1] == (40 if np.polyfit(amounts[:-1], payoffs[:-1], 1)[0] > 0 else 0)


def test_firms_that_know_everything_play_the_nash_equilibrium():
    (state,) = states(SocietySimulator(war.b4, WAR, None), MARKET, 1)
    assert state["firm_9"] == pytest.approx({"margin": 1.125, "profit": 125})


@pytest.mark.parametrize("society", [war.b1, war.b2, war.b3])
def test_every_scenario_plays_at_the_far_corner_of_the_study(society):
    played = states(SocietySimulator(society, WAR, None), {"fee": 4, "sensitivity": 3}, 10)
    assert all(4 <= state["price_paid"] <= 14 for state in played)


def test_the_script_plays_the_game_that_the_engine_plays():
    society = war.market(war.learner("B3", paper.EXPLORATION["rho2"], window=100))
    last = states(SocietySimulator(society, WAR, None), MARKET, 60)[-1]
    rngs = [[Random(derive(seed, "agent", name)) for name in war.NAMES] for seed in range(60)]
    draws = np.array([[[(rng.random(), rng.random()) for rng in firms]] for firms in rngs])
    prices, profits = paper.compete("B3", "rho2", draws)
    assert prices == pytest.approx([last[name]["margin"] for name in war.NAMES], abs=1e-3)
    assert profits == pytest.approx([last[name]["profit"] for name in war.NAMES], rel=1e-3)


def test_scenario_b3_gives_the_papers_price_and_profit():
    price, _, profit, _ = paper.price_war(("B3", "rho2"), games=40)["figures"]
    assert price == pytest.approx(1.215, abs=0.015)
    assert profit == pytest.approx(135.0, rel=0.01)


def test_an_estimator_plays_beside_a_rule_and_a_model():
    def reply(request):
        (name,) = schema_in(request)["properties"]
        return f'{{"{name}": 5}}'

    talker = Agent("firm_1", role="You set a price.", action=war.Offer)
    learner = war.firm("firm_2", war.learner("B3", exploration=0))
    others = [war.firm(name, "rule") for name in war.NAMES[2:]]
    society = Society(order=[[talker, learner, *others], war.trade])
    with ScriptedServer(reply) as server:
        entry = LLMEntry(model="scripted", base_url=server.url)
        with LLM(entry, "agents", MemoryStore()) as llm:
            last = states(SocietySimulator(society, WAR, llm), MARKET, 4)[-1]
    assert len(server.requests) == 4
    # The best reply to fixed rivals solves p · (1 − share) = 1.
    price, profit = last["firm_2"]["margin"], last["firm_2"]["profit"]
    assert price - profit / 1000 == pytest.approx(1, abs=2e-3)
