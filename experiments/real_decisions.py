"""Surrogate agents on the recorded decisions of real language models.

    python experiments/real_decisions.py gamabench.csv

The data are those of Huang et al. (arXiv 2403.11807), and are not part of this project. The file
has the columns game, model, ratio, round and player0 to player9. Surrogates learn from every
other ratio, and predict the mean action of the last ten rounds at the ratios between.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
from harness import parser, show, table
from pydantic import Field, create_model

from sparring.agents import Agent, Society
from sparring.agents.calls import Answer, Call
from sparring.replicas.agents.regression import MEMBERS
from sparring.replicas.agents.rollouts import Rollout, roll_out
from sparring.replicas.agents.society import RealRound, SurrogateSociety, stretches_of
from sparring.simulators.society import Environment, Opening
from sparring.study.reader import parse_study

PLAYERS = [f"player{number}" for number in range(10)]
ROUNDS, SCORED = 20, 10
MOST = {"guessing_game": 100, "public_goods": 20}
DECISIONS = 400


def environment(game: str) -> Environment:
    """A player remembers what the game tells it: its action, the mean, and what came of that."""

    def settle(state: dict[str, Any], design: dict[str, Any], rng: object) -> None:
        state["mean"] = fmean(state[name]["action"] for name in PLAYERS)
        state["outcome"] = design["ratio"] * state["mean"]

    action = create_model("Move", action=(int, Field(ge=0, le=MOST[game])))
    players = [
        Agent(name, role="Play.", action=action, remembers=[f"{name}.action", "mean", "outcome"])
        for name in PLAYERS
    ]
    study = {
        "budget": 1,
        "objective": {"name": "mean"},
        "inputs": {"ratio": {"low": 0, "high": 4}},
        "simulator": {"step": "game.py:society", "rounds": ROUNDS},
    }
    return Environment(Society(order=[players, settle]), parse_study(study))


class Recorded:
    """A server that answers with one recorded round."""

    slots = 1

    def __init__(self, row: pd.Series) -> None:
        self._row = row

    def send(self, call: Call) -> None:
        self._call = call

    def receive(self) -> tuple[Call, Answer]:
        agent = self._call.agent
        return self._call, agent.action.model_construct(action=int(self._row[agent.name]))


def real_rounds(world: Environment, runs: pd.DataFrame) -> Iterator[RealRound]:
    for ratio, run in runs.groupby("ratio"):
        state = None
        for age, (_, row) in enumerate(run.sort_values("round").iterrows()):
            opening = Opening(state, {"ratio": float(ratio)}, age, "", age)
            [played] = world.play([opening], Recorded(row))
            state = played.result
            yield RealRound(opening, state["mean"], played.transcript)


def samples(rounds: list[RealRound]) -> dict[str, list[RealRound]]:
    """The first rounds are what a user could buy. A random sample needs the whole runs played."""
    first = sorted(range(len(rounds)), key=lambda at: rounds[at].opening.age)
    drawn = (
        np.random.default_rng(0).permutation(len(rounds) * len(PLAYERS)).reshape(len(rounds), -1)
    )
    thinned = [
        replace(each, decisions=[*compress(each.decisions, ranks < DECISIONS)])
        for each, ranks in zip(rounds, drawn, strict=True)
    ]
    return {
        f"{DECISIONS} at random": thinned,
        f"the first {DECISIONS}": [rounds[at] for at in sorted(first[: DECISIONS // len(PLAYERS)])],
        "every decision": rounds,
    }


def errors(game: str, runs: pd.DataFrame) -> dict[str, float]:
    """Mean absolute errors."""
    late = runs[runs["round"] > ROUNDS - SCORED].groupby("ratio")[PLAYERS].mean().mean(axis=1)
    known, unseen, world = late.iloc[::2], late.iloc[1::2], environment(game)
    predictions = {"interpolation": np.interp(unseen.index, known.index, known)}
    every = [*real_rounds(world, runs[runs["ratio"].isin(known.index)])]
    for method, rounds in samples(every).items():
        society = SurrogateSociety.learn(world.society, stretches_of(rounds, ROUNDS), seed=0)
        rollouts = [
            Rollout(
                [{"ratio": ratio}] * ROUNDS, range(ROUNDS * member, ROUNDS * (member + 1)), member
            )
            for ratio in unseen.index
            for member in range(MEMBERS)
        ]
        means = [fmean(c.losses[-SCORED:]) for c in roll_out(world, society.surrogates(), rollouts)]
        predictions[method] = np.reshape(means, (-1, MEMBERS)).mean(axis=1)
    return {method: float(np.abs(each - unseen).mean()) for method, each in predictions.items()}


def tables(result: dict[str, dict[str, dict[str, float]]]) -> Iterator[Any]:
    for game, models in result.items():
        rows = pd.DataFrame(models).T
        rows.loc["mean"] = rows.mean()
        yield table(f"{game}: error at unseen ratios", ["", *rows], rows.itertuples())


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("data", type=Path)
    given = options.parse_args()
    found = {
        game: {model: errors(game, runs) for model, runs in games.groupby("model")}
        for game, games in pd.read_csv(given.data).groupby("game")
    }
    show(found, given.json, tables)
