import json
from pathlib import Path
from statistics import mean

import sparring
from sparring.llm.client import LLM
from sparring.simulators.loading import open_simulator
from sparring.study.reader import load_study
from sparring.study.spec import LLMEntry
from tests.scripted import MemoryStore, ScriptedServer

STUDY = load_study(Path(sparring.__file__).parent / "examples" / "town" / "study.toml")


def design(price, hours):
    return {"west_price": price, "east_price": price, "west_hours": hours, "east_hours": hours}


def profit(price, hours):
    rounds = open_simulator(STUDY, None).advance(None, design(price, hours), range(96), ["k"] * 96)
    return mean(result.state["profit"] for result in rounds)


def test_bread_at_the_cost_of_its_flour_loses_exactly_the_wages():
    assert profit(1, 6) == -2.5


def test_profit_falls_with_prices_too_low_or_too_high_and_with_shops_shut():
    assert profit(5, 8) > max(profit(2, 8), profit(8, 8), profit(5, 1))


def test_with_a_model_many_rounds_at_once_equal_one_at_a_time():
    def reply(request):
        heading = ["home", "west", "east"][request["seed"] % 3]
        return json.dumps({"remark": "Hello", "heading": heading, "loaves": request["seed"] % 9})

    with ScriptedServer(reply) as server:
        llm = LLM(LLMEntry(model="m", base_url=server.url), "agents", MemoryStore())
        simulator = open_simulator(STUDY, llm)
        with llm:
            together = list(simulator.advance(None, design(4, 12), range(8), "abcdefgh"))
            bought, state = len(server.requests), None
            for seed, key in enumerate("abcdefgh"):
                (alone,) = simulator.advance(state, design(4, 12), [seed], [key])
                assert alone == together[seed]
                state = alone.state
    assert all(result.state for result in together)
    assert 0 < bought == len(server.requests) < 8 * 8
