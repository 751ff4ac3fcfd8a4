import heapq
import json
import math
import threading
from random import Random
from unittest.mock import patch

import networkx as nx
import pytest

from sparring.agents import Agent, Society
from sparring.agents.calls import ModelServer
from sparring.errors import InputError, Interrupted
from sparring.llm.client import LLM
from sparring.llm.replies import Reply
from sparring.simulators.society import SocietySimulator
from sparring.study.spec import LLMEntry
from tests.agents.test_engine import STUDY, model
from tests.agents.worlds import DESIGN, Word, answer, lock_step, random_society
from tests.scripted import MemoryStore, Response, in_turn, prompt_of

ONE = '{"word": 1}'


class Journal(MemoryStore):
    def add_reply(self, key, reply):
        assert key not in self.replies
        super().add_reply(key, reply)


class Model(LLM):
    """The real client, with `answer` in place of a connection."""

    def __init__(self, slots, mishaps=0):
        super().__init__(LLMEntry(model="m", concurrency=slots), "agents", Journal())
        self.mishaps, self.bought = mishaps, 0

    def _buy(self, prompt, fault, schema, seed, rank):
        self.bought += 1
        word = answer(prompt, seed, self.mishaps)
        return Reply("agents", json.dumps({"word": word}), prompt=prompt)


class Clock(ModelServer):
    """Answers come after `latency(call)`, in virtual time."""

    def __init__(self, llm, latency):
        super().__init__(llm)
        self.latency, self.now, self.running, self.sent = latency, 0, [], []

    def send(self, call):
        assert len(self.running) < self.slots
        self.sent.append((self.now, call.agent.name, call.round))
        heapq.heappush(self.running, (self.now + self.latency(call), len(self.sent), call))

    def receive(self):
        self.now, _, call = heapq.heappop(self.running)
        return self._ask(call)

    def before(self, time):
        return [(name, round_) for sent, name, round_ in self.sent if sent < time]


def advance(society, seeds, llm=None, state=None, listen=None, age=0):
    simulator = SocietySimulator(society, STUDY, llm)
    return simulator.advance(state, DESIGN, seeds, [f"r{seed}" for seed in seeds], listen, age=age)


def on_a_clock(society, seeds, llm, latency, state=None, age=0):
    """The rounds, each with its transcript; the times at which they came; and the server."""
    clock, heard = Clock(llm, latency), []
    with patch("sparring.simulators.society.ModelServer", lambda llm: clock):
        timed = [
            (result, clock.now) for result in advance(society, seeds, llm, state, heard.append, age)
        ]
    assert not clock.running
    rounds, times = zip(*timed, strict=True)
    return list(zip(rounds, heard, strict=True)), list(times), clock


@pytest.mark.slow
@pytest.mark.parametrize("world", range(60))
def test_any_world_ends_as_in_lock_step_whatever_the_latencies_and_failures(world):
    rng = Random(world)
    mishaps, seeds = rng.choice([0, 0.01, 0.04]), range(100 * world, 100 * world + 20)
    society = random_society(rng, mishaps)
    pace = {agent: rng.choice([1, 1, 100]) for agent in society.agents}
    llm = Model(rng.choice([1, 3, 16]), mishaps)
    rounds, *_ = on_a_clock(society, seeds, llm, lambda c: pace[c.agent] * rng.paretovariate(1))
    states = [result.state for result, _ in rounds]
    assert states == lock_step(society, seeds, mishaps)

    # Resumed anywhere, on the same journal and with other latencies, errors and transcripts agree.
    cut = rng.randrange(len(seeds))
    state = next(filter(None, reversed(states[:cut])), None)
    assert (
        on_a_clock(society, seeds[cut:], llm, lambda c: rng.random(), state, cut)[0] == rounds[cut:]
    )


def count(state, design, rng):
    state["total"] = len(state)


def placed(positions, *updates, tally=count, graph=None, **traits):
    traits = {"sight": 4, "speed": 1, "rule": lambda view, rng: Word(word=1)} | traits
    return Society(
        order=[[Agent(name, role=name, action=Word, **traits) for name in positions], *updates],
        start={name: {"position": position, "word": 0} for name, position in positions.items()},
        tally=tally,
        graph=graph,
    )


def slow(name):
    return lambda call: 1000 if call.agent.name == name else 1


@pytest.mark.parametrize(("distance", "lead"), [(4, 0), (5, 0), (5.5, 1), (7, 2), (30, 25)])
def test_an_agent_goes_ahead_until_the_one_behind_could_come_into_sight(distance, lead):
    society = placed({"hare": [0, 0], "snail": [distance, 0]})
    _, times, clock = on_a_clock(society, range(40), Model(8), slow("snail"))
    assert dict(clock.before(1000)) == {"hare": lead, "snail": 0}
    assert times == [1000 * (round_ + 1) for round_ in range(40)]


def test_on_a_graph_with_no_reach_each_waits_only_for_its_neighbours():
    chain = nx.path_graph("abcde", nx.DiGraph)
    society = placed({n: n for n in chain}, graph=chain, sight=1, speed=0, reach=0)
    *_, clock = on_a_clock(society, range(9), Model(8), slow("a"))
    assert dict(clock.before(1000)) == {"a": 0, "b": 0, "c": 1, "d": 2, "e": 3}


def test_earlier_rounds_get_the_slots_first():
    society = placed({name: [100 * n, 0] for n, name in enumerate("abcde")})
    *_, clock = on_a_clock(society, range(6), Model(2), lambda call: 1)
    assert [round_ for *_, round_ in clock.sent] == sorted([*range(6)] * 5)


def test_a_turn_taken_ahead_of_a_failed_round_is_bought_again_only_for_a_new_prompt():
    def bought(sees):
        failures = iter([True, False, False])

        def tally(state, design, rng):
            state["total"] = math.nan if next(failures) else 0

        llm = Model(8)
        society = placed({"hare": [0, 0], "snail": [99, 0]}, tally=tally, sees=sees)
        on_a_clock(society, range(3), llm, slow("snail"))
        return llm.bought

    assert (bought([]), bought(lambda state: state)) == (6, 8)


def leap(state, design, rng):
    for own in state.values():
        own["position"][0] = 2 * own["position"][0] + 0.4


def test_breaking_the_speed_stops_the_run_after_the_rounds_that_kept_to_it():
    rounds = advance(placed({"a": [0, 0]}, leap), range(5))
    assert [next(rounds).state["a"]["position"][0] for _ in range(2)] == pytest.approx([0.4, 1.2])
    with pytest.raises(InputError, match=r"'a' moved from \(1.2.* but its speed is 1\."):
        next(rounds)


@pytest.mark.parametrize(
    ("society", "message"),
    [
        (placed({"a": None}), "must be two finite numbers"),
        (placed({"a": [0, math.nan]}), "must be two finite numbers"),
        (placed({"a": {}}, graph=nx.path_graph(2)), "must be a node"),
        (placed({"a": [0, 0]}, count), "wrote state['total']"),
        (placed({"a": [0, 0]}, lambda s, d, r: s.clear()), "keep it there"),
        (placed({"a": [0, 0]}, lambda s, d, r: s["a"].update(b={1})), "cannot be written as JSON"),
        (placed({"a": [0, 0]}, tally=lambda s, d, r: s["a"].clear()), "`tally` changed state['a']"),
        (placed({"a": [0, 0], "b": [5, 0]}, sees=["b.word"]), "has no 'b'"),
        (placed({"a": [0, 0]}, takes_turn=lambda view, taken: True), "after 200 turns"),
    ],
)
def test_a_mistake_fails_every_round_and_says_what_it_was(society, message):
    assert [message in result.error for result in advance(society, [0, 1])] == [True, True]


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        ({"sight": None}, "needs a sight"),
        ({"sight": math.inf}, "sight must be a finite number"),
        ({"speed": -1}, "speed must be a finite number"),
        ({"reach": 5}, "more than sight"),
        ({"sight": None, "speed": 0, "graph": nx.Graph()}, "'a' has no sight"),
        ({"graph": {}}, "NetworkX graph"),
        ({"tally": None}, "Add tally"),
        ({"takes_turn": lambda view: True}, r"\(view, taken\)"),
    ],
)
def test_a_wrong_space_is_refused_as_it_is_declared(traits, message):
    with pytest.raises(InputError, match=message):
        placed({"a": [0, 0]}, **traits)


def test_the_nodes_of_a_grid_survive_the_journal():
    society = placed({"a": (0, 1)}, graph=nx.grid_2d_graph(2, 2))
    (first,) = advance(society, [0])
    assert next(advance(society, [1], state=first.state)).state["a"]["position"] == [0, 1]


def calls_in_flight():
    return [thread for thread in threading.enumerate() if thread.name.startswith("sparring-call")]


APART = placed({"hare": [0, 0], "snail": [99, 0]})


def test_over_http_one_goes_ahead_and_stopping_early_leaves_nothing_running():
    store, hare_calls = MemoryStore(), threading.Semaphore(0)

    def reply(request):
        if "hare" in prompt_of(request):
            hare_calls.release()
        elif request["priority"] == 0:
            assert all(hare_calls.acquire(timeout=60) for _ in range(3))
        return ONE

    with model(reply, store, priority="low-first") as (llm, server):
        rounds = advance(APART, range(50), llm)
        assert next(rounds).state["snail"]["word"] == 1
        rounds.close()
        assert not calls_in_flight()
        assert len(store.replies) == len(server.requests) >= 4


def test_an_outage_leaves_nothing_running_and_nothing_is_bought_twice():
    no_credit = Response(429, {"error": {"code": "insufficient_quota"}})
    with model(in_turn(ONE, ONE, ONE, no_credit, ONE)) as (llm, server):
        with pytest.raises(Interrupted):
            list(advance(APART, range(4), llm))
        assert not calls_in_flight()
        assert all(result.state for result in advance(APART, range(4), llm))
    assert len(server.requests) == 9


@pytest.mark.parametrize(
    ("priority", "sent"),
    [(None, [None] * 3), ("low-first", [0, 1, 2]), ("high-first", [0, -1, -2])],
)
def test_the_server_is_told_priorities_only_on_request(priority, sent):
    with model(in_turn(ONE), priority=priority) as (llm, server):
        list(advance(placed({"a": [0, 0]}), range(3), llm))
    assert [request.get("priority") for request in server.requests] == sent
