"""Random societies with positions, and a plain lock-step loop to hold the scheduler against."""

import json
import math
import zlib
from copy import deepcopy
from random import Random

import networkx as nx
from pydantic import BaseModel

from sparring.agents import Agent, Society, View
from sparring.agents.prompt import Prompter
from sparring.seeds import derive

DESIGN = {"fee": 0.5}


class Word(BaseModel):
    word: int


def scramble(*values):
    """Any difference in what an agent was shown, order included, spreads to all that follows."""
    return zlib.crc32(json.dumps(values).encode()) % 100_000


def answer(prompt, seed, mishaps):
    """The model's word, or None where it talks nonsense however often it is asked."""
    if Random(scramble(prompt)).random() < mishaps:
        return None
    return scramble(prompt, seed)


def babble(view, rng):
    return Word(word=scramble(view.seen, view.remembered, rng.random()))


class Diarist:
    def act(self, action, view, memory, rng):
        return Word(word=scramble(view.seen, memory)), scramble(memory, rng.random())


def random_society(rng, mishaps):
    size = rng.choice([3, 10, 30, 100])
    graph = nx.gnm_random_graph(size, size, rng.randrange(1000)) if rng.random() < 0.4 else None
    agents = {f"a{n}": random_agent(f"a{n}", rng) for n in range(rng.randint(1, 8))}

    def anywhere(rng):
        return rng.randrange(size) if graph else [rng.randrange(size), rng.randrange(size) / 4]

    def start(design, rng):
        return {name: {"position": anywhere(rng), "word": 0} for name in agents} | {"total": 0}

    def mingle(state, design, rng):
        heard = scramble(state, rng.random())
        for own in state.values():
            own["word"], own["odd"] = scramble(own, heard), {1: [2, 3]}  # JSON will change `odd`
        if rng.random() < mishaps:
            raise ValueError("a mishap")

    def move(state, design, rng):
        for name, own in state.items():
            own["position"] = moved(own, agents[name].speed, graph, size)

    def tally(state, design, rng):
        state["total"] = math.nan if rng.random() < 3 * mishaps else scramble(state)

    cut = rng.randint(0, len(agents))
    order = [[*agents.values()][:cut], [*agents.values()][cut:], mingle, move]
    rng.shuffle(order)
    return Society(order=order, start=start, tally=tally, graph=graph)


def random_agent(name, rng):
    sight = rng.choice([0, 1, 2, 2.5, 4])
    chatty = rng.random() < 0.6
    return Agent(
        name,
        role=name,
        action=Word,
        sees=lambda state: {"all": state},
        remembers=lambda state: {other: own["word"] for other, own in state.items()},
        rule=babble,
        policy=rng.choice([None, None, None, "rule", Diarist()]),
        takes_turn=(lambda view, n: n < 3 and scramble(view.seen) % 2) if chatty else None,
        sight=sight,
        speed=rng.choice([0, 0.5, 1, 1, 3]),
        reach=rng.choice([None, None, 0, sight / 2]),
    )


def moved(own, speed, graph, size):
    """At full speed and mostly one way, which tries the scheduler's bounds hardest."""
    rng, at = Random(own["word"]), own["position"]
    if graph:
        for _ in range(int(speed)):
            at = rng.choice([*graph[at]] or [at])
        return at
    turn = (0 if at[0] < size / 2 else math.pi) + rng.choice([0, 0, 0, 1, -1, math.pi])
    return [at[0] + speed * math.cos(turn), at[1] + speed * math.sin(turn)]


def lock_step(society, seeds, mishaps):
    """Each round's state, or None for a round that fails."""
    state, states = None, []
    for number, seed in enumerate(seeds, start=1):
        try:
            state = _round(society, state, number, seed, mishaps)
            states.append(state)
        except ValueError:
            states.append(None)
    return states


def _round(society, last, number, seed, mishaps):
    before = deepcopy(last) or society.start(DESIGN, Random(derive(seed, "start")))
    memories, after, agents = before.pop("_private", {}), deepcopy(before), society.agents

    def distance(a, b):
        here, there = before[a.name]["position"], before[b.name]["position"]
        if not society.graph:
            return math.dist(here, there)
        return nx.shortest_path_length(society.graph, here).get(there, math.inf)

    coupled = nx.Graph(
        (a, b)
        for a in agents
        for b in agents
        if distance(a, b) <= (a.sight if a.reach is None else a.reach)
    )
    for component in nx.connected_components(coupled):
        local = {a.name: after[a.name] for a in agents if a in component}
        for place, stage in enumerate(society.order):
            if callable(stage):
                stage(local, DESIGN, Random(derive(seed, "update", place, next(iter(local)))))
                continue
            now = deepcopy(before | local)
            for agent in component.intersection(stage):
                near = [b.name for b in agents if distance(agent, b) <= agent.sight]
                remembered = agent.remembers({n: before[n] for n in near}) if last else {}
                shown = {n: now[n] for n in near} | {agent.name: local[agent.name]}
                _take_turns(agent, shown, remembered, memories, number, seed, mishaps)
    after = json.loads(json.dumps(after))
    society.tally(after, DESIGN, Random(derive(seed, "tally")))
    after |= {"_private": memories} if memories else {}
    return json.loads(json.dumps(after, allow_nan=False))


def _take_turns(agent, shown, remembered, memories, number, seed, mishaps):
    for taken in range(4):
        seen = deepcopy(agent.sees(shown))
        view = View(attributes={}, design=DESIGN, seen=seen, remembered=remembered, round=number)
        if not (agent.takes_turn(view, taken) if agent.takes_turn else taken == 0):
            return
        own_seed = derive(seed, "agent", f"{agent.name}.{taken}" if taken else agent.name)
        if agent.policy is None:
            prompt = Prompter().prompt(agent.role, view)
            action = Word(word=answer(prompt, derive(own_seed, "attempt", 0), mishaps))
        elif agent.policy == "rule":
            action = agent.rule(view, Random(own_seed))
        else:
            memory = memories.get(agent.name)
            action, memories[agent.name] = agent.policy.act(Word, view, memory, Random(own_seed))
        shown[agent.name]["word"] = action.word
