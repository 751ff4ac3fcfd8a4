"""Out-of-order execution against lock-step and an oracle, on a synthetic busy hour.

The real engine plays a made-up trace against a modelled server, on a virtual clock. The trace is
drawn to the statistics of Xie et al. (arXiv 2411.03519). With --http the engine plays it through
the real client instead, against a server on loopback that sleeps, and the clock is the wall's.
"""

import heapq
import itertools
import json
import re
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import patch

import harness
import numpy as np
from pydantic import BaseModel
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sparring.agents import Agent, Society
from sparring.agents.dependencies import Dependencies
from sparring.agents.engine import Play
from sparring.agents.rounds import play_rounds
from sparring.llm.client import LLM
from sparring.llm.replies import MemoryStore
from sparring.simulators.society import SocietySimulator
from sparring.study.reader import parse_study
from sparring.study.spec import LLMEntry

# The paper's: a town and its busy hour (sections 4.1 to 4.3). More agents are more such towns.
RESIDENTS, TOWN, SIGHT, SPEED = 25, (140, 100), 4, 1
STEPS, CALLS, TOKENS_IN, TOKENS_OUT = 360, 5000, 642, 22
# Ours. Each of the first three was set from one statistic of the paper, with no scheduler in play.
PLACES = 11  # an agent has 1.85 agents in sight, itself included
CHAIN = 4  # mean calls in a chain: lock-step has 1.89 calls in flight
EVENNESS = 1.5  # gamma shape of how busy an errand is: the oracle is 1.88 / 0.531 times as fast
STAY = 90  # mean steps at a place, a quarter of an hour
# An 8B model on an L4: 16 GFLOP a token read at 60 TFLOPS, 16 GB a token written at 300 GB/s.
# Reading is an eighth of a call, so eight calls fill a GPU. The paper has up to eight GPUs.
SECONDS_IN, SECONDS_OUT, SLOTS = 16e9 / 60e12, 16 / 300, 64
HASTE = 10
"""How many times faster than the model the server on loopback answers."""


@dataclass(frozen=True)
class Trace:
    positions: list  # steps + 1 × agents × 2
    chains: list  # steps × agents × calls, in seconds

    def calls_of(self, agent):
        return (seconds for step in self.chains for seconds in step[agent])


def draw_trace(agents, steps, seed):
    rng = np.random.default_rng(seed)
    towns = -(-agents // RESIDENTS)
    across = round(towns**0.5)
    corners = [np.multiply(divmod(town, across), TOWN) for town in range(towns)]
    places = [corner + rng.integers(TOWN, size=(PLACES, 2)) for corner in corners]
    lives = [errands(places[agent // RESIDENTS], steps + 1, rng) for agent in range(agents)]
    positions, busy = (np.stack(part, axis=1) for part in zip(*lives, strict=True))
    chance = busy[:steps] / busy.mean() * CALLS / (STEPS * RESIDENTS * CHAIN)
    lengths = (rng.random(chance.shape) < chance) * rng.geometric(1 / CHAIN, chance.shape)
    tokens = rng.exponential((TOKENS_IN, TOKENS_OUT), (lengths.sum(), 2))
    seconds = iter((tokens @ (SECONDS_IN, SECONDS_OUT)).tolist())
    chains = [[tuple(itertools.islice(seconds, n)) for n in step] for step in lengths.tolist()]
    return Trace(positions.tolist(), chains)


def errands(places, steps, rng):
    """One agent walks from place to place and stays a while. Each errand is differently busy."""
    (x, y), path, busy = rng.choice(places), [], []
    while len(path) < STEPS + steps:  # the first hour is dropped, so that not all start at once
        to_x, to_y = rng.choice(places) + rng.integers(-1, 2, size=2)
        path += [(at, y) for at in range(x, to_x, 1 if x < to_x else -1)]
        path += [(to_x, at) for at in range(y, to_y, 1 if y < to_y else -1)]
        x, y = to_x, to_y
        path += [(x, y)] * rng.geometric(1 / STAY)
        busy += [rng.gamma(EVENNESS)] * (len(path) - len(busy))
    return np.array(path[STEPS : STEPS + steps]), np.array(busy[STEPS : STEPS + steps])


def true_groups(positions):
    """A label for each agent. Those in sight of each other, directly or not, share one."""
    pairs = KDTree(positions).query_pairs(SIGHT, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(positions),) * 2)
    return connected_components(links, directed=False)[1].tolist()


def known_in_advance(trace, labels, slots):
    """The time that it takes when the agents who share a label play a step together.

    A group starts when its members have ended the step before, and earlier steps are served first.
    """
    groups = {}
    for step, row in enumerate(labels):
        for agent, label in enumerate(row):
            groups.setdefault((step, label), []).append(agent)
    absent = {group: len(members) for group, members in groups.items()}
    busy, queued, running = dict(absent), [], []
    tickets, now = itertools.count(), 0.0
    going = [(0, agent, 0) for agent in range(len(labels[0]))]
    while going:
        step, agent, taken = going.pop()
        group = step, labels[step][agent]
        if taken < len(trace.chains[step][agent]):
            heapq.heappush(queued, (step, next(tickets), agent, taken))
        else:
            busy[group] -= 1
        for member in groups[group] if not busy[group] and step + 1 < len(labels) else ():
            following = step + 1, labels[step + 1][member]
            absent[following] -= 1
            if not absent[following]:
                going += [(step + 1, other, 0) for other in groups[following]]
        while not going and queued and len(running) < slots:
            step, _, agent, taken = heapq.heappop(queued)
            heapq.heappush(running, (now + trace.chains[step][agent][taken], step, agent, taken))
        if not going and running:
            now, step, agent, taken = heapq.heappop(running)
            going.append((step, agent, taken + 1))
    return now


def baselines(trace, slots):
    """Lock-step's time and the oracle's."""
    everyone = [[0] * len(step) for step in trace.chains]
    needed = [true_groups(positions) for positions in trace.positions[:-1]]
    return known_in_advance(trace, everyone, slots), known_in_advance(trace, needed, slots)


class Thought(BaseModel):
    done: bool


def society_of(trace, sight):
    """Agents who follow the trace. The engine learns of each move and call only as it happens."""

    def resident(number):
        return Agent(
            str(number),
            role=f"You are resident {number}.",
            action=Thought,
            sees=[f"{number}.step"],
            takes_turn=lambda view, n: n < len(trace.chains[view.seen[f"{number}.step"]][number]),
            sight=sight,
            speed=SPEED,
        )

    def walk(state, design, rng):
        for name, own in state.items():
            own["step"] += 1
            own["position"] = trace.positions[own["step"]][int(name)]

    start = {str(n): {"step": 0, "position": at} for n, at in enumerate(trace.positions[0])}
    return Society(
        order=[[resident(number) for number in range(len(start))], walk],
        start=start,
        tally=lambda state, design, rng: state.update(y=0),
    )


class ModelledServer:
    """A call takes what the trace says, on a clock that jumps to the next answer."""

    def __init__(self, trace, slots):
        self.slots, self.now = slots, 0.0
        self._seconds = [trace.calls_of(agent) for agent in range(len(trace.chains[0]))]
        self._running = []

    def send(self, call):
        agent = int(call.agent.name)
        heapq.heappush(self._running, (self.now + next(self._seconds[agent]), agent, call))

    def receive(self):
        self.now, _, call = heapq.heappop(self._running)
        return call, Thought(done=True)


def on_the_virtual_clock(trace, slots, sight):
    """The engine's time, and the CPU seconds of an agent step: in the graph, and in all."""
    server, steps = ModelledServer(trace, slots), len(trace.chains)
    play = Play(society_of(trace, sight), {}, range(steps), [""] * steps, server)
    arrive, in_graph = Dependencies.arrive, 0.0

    def timed(*arguments):
        nonlocal in_graph
        began = time.thread_time()
        clusters = arrive(*arguments)
        in_graph += time.thread_time() - began
        return clusters

    began = time.thread_time()
    with patch.object(Dependencies, "arrive", timed):
        for played in play_rounds(play, None, lambda state: state):
            assert isinstance(played.result, dict), played.result
    agent_steps = steps * len(trace.chains[0])
    return server.now, in_graph / agent_steps, (time.thread_time() - began) / agent_steps


class Sleeper(BaseHTTPRequestHandler):
    def do_POST(self):
        request = self.rfile.read(int(self.headers["Content-Length"])).decode()
        time.sleep(next(self.server.seconds[int(re.search(r"resident (\d+)", request)[1])]) / HASTE)
        self.send_response(200)
        self.end_headers()
        self.wfile.write(
            json.dumps({"choices": [{"message": {"content": '{"done":true}'}}]}).encode()
        )

    def log_message(self, *_):
        pass


class Listener(ThreadingHTTPServer):
    request_queue_size = 128


def on_the_wall_clock(trace, slots, sight, at_once):
    """The time, in the model's seconds, when the simulator is asked for `at_once` rounds a time."""
    simulated = {"objective": {"name": "y"}, "simulator": {"step": "trace.py:society"}}
    study = parse_study({"budget": 1000, "inputs": {"x": {"low": 0, "high": 1}}} | simulated)
    with Listener(("127.0.0.1", 0), Sleeper) as server:
        server.seconds = [trace.calls_of(agent) for agent in range(len(trace.chains[0]))]
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/v1"
        entry = LLMEntry(model="sleeper", base_url=url, concurrency=slots)
        with LLM(entry, "agents", MemoryStore()) as llm:
            simulator, state = SocietySimulator(society_of(trace, sight), study, llm), None
            began = time.perf_counter()
            for first in range(0, len(trace.chains), at_once):
                seeds = range(first, first + at_once)
                *_, last = simulator.advance(state, {"x": 0}, seeds, [*map(str, seeds)])
                state = last.state
            seconds = time.perf_counter() - began
        server.shutdown()
    return seconds * HASTE


def measure(agents, options):
    """The three times, and what only the tables show."""
    trace = draw_trace(agents, options.steps, options.seed)
    sight = SIGHT + SPEED if options.as_published else SIGHT
    lock_step, oracle = baselines(trace, options.slots)
    ours, in_graph, in_all = on_the_virtual_clock(trace, options.slots, sight)
    calls = [seconds for agent in range(agents) for seconds in trace.calls_of(agent)]
    in_sight = [KDTree(at).count_neighbors(KDTree(at), SIGHT) / agents for at in trace.positions]
    details = {
        "calls a town and hour": len(calls) * RESIDENTS / agents * STEPS / options.steps,
        "agents in sight": np.mean(in_sight),
        "calls in flight in lock-step": sum(calls) / lock_step,
        "graph, µs an agent step": in_graph * 1e6,
        "whole engine, µs": in_all * 1e6,
    }
    if options.http:
        import sparring.llm.connection  # noqa: F401  (slow, and no part of either time)

        details |= {"virtual lock-step, s": lock_step, "virtual out of order, s": ours}
        lock_step = on_the_wall_clock(trace, options.slots, sight, at_once=1)
        ours = on_the_wall_clock(trace, options.slots, sight, at_once=options.steps)
    return {"lock_step": lock_step, "out_of_order": ours, "oracle": oracle}, details


def tables(times, details):
    yield harness.table(
        "Seconds to play the trace",
        ["agents", "lock-step", "out of order", "oracle", "lock-step ÷ ours", "oracle ÷ ours"],
        [
            (agents, round(lock_step), round(ours), round(oracle), lock_step / ours, oracle / ours)
            for agents, row in times.items()
            for lock_step, ours, oracle in [row.values()]
        ],
    )
    columns = ["agents", *next(iter(details.values()))]
    yield harness.table("Details", columns, [(n, *row.values()) for n, row in details.items()])


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--agents", type=int, nargs="+", help="25 100 1000, or 25 with --http")
    parser.add_argument("--steps", type=int, help=f"{STEPS}, or 30 with --http")
    parser.add_argument("--slots", type=int, default=SLOTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--as-published", action="store_true", help="the paper's wider distances")
    parser.add_argument("--http", action="store_true", help="on the wall clock, over HTTP")
    options = parser.parse_args()
    options.steps = options.steps or (30 if options.http else STEPS)
    times, details = {}, {}
    for agents in options.agents or ([25] if options.http else [25, 100, 1000]):
        times[str(agents)], details[agents] = measure(agents, options)
    harness.show(times, options.json, lambda _: tables(times, details))


if __name__ == "__main__":
    main()
