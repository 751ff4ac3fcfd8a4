"""Surrogate agents on the recorded decisions of real language models.

The data are those of Huang et al. (arXiv 2403.11807), and are not part of this project. The
variable GAMABENCH names a CSV file of them, with the columns game, model, ratio, round and player0
to player9. Surrogates learn from every other ratio, and predict the mean action of the last ten
rounds at the ratios between.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field, create_model

from experiments.harness.documents import table
from experiments.harness.series import Result, Run, Series, Unavailable
from sparring.agents import Agent, Society
from sparring.agents.calls import Answer, Call
from sparring.replicas.agents.regression import MEMBERS
from sparring.replicas.agents.rollouts import Rollout, roll_out
from sparring.replicas.agents.society import RealRound, SurrogateSociety, segments_of
from sparring.simulators.protocol import Opening
from sparring.simulators.society import Environment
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
            yield RealRound(opening, [state["mean"]], played.transcript)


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


def one_run(game: str, runs: pd.DataFrame) -> Result:
    """Mean absolute errors, for one model's runs of a game."""
    late = runs[runs["round"] > ROUNDS - SCORED].groupby("ratio")[PLAYERS].mean().mean(axis=1)
    known, unseen, world = late.iloc[::2], late.iloc[1::2], environment(game)
    predictions = {"interpolation": np.interp(unseen.index, known.index, known)}
    every = [*real_rounds(world, runs[runs["ratio"].isin(known.index)])]
    for method, rounds in samples(every).items():
        society = SurrogateSociety.learn(world.society, segments_of(rounds, ROUNDS), seed=0)
        rollouts = [
            Rollout(
                [{"ratio": ratio}] * ROUNDS, range(ROUNDS * member, ROUNDS * (member + 1)), member
            )
            for ratio in unseen.index
            for member in range(MEMBERS)
        ]
        means = [fmean(c.losses[-SCORED:]) for c in roll_out(world, society.surrogates(), rollouts)]
        predictions[method] = np.reshape(means, (-1, MEMBERS)).mean(axis=1)
    errors = {method: float(np.abs(each - unseen).mean()) for method, each in predictions.items()}
    return {"game": game, "errors": errors}


def _runs() -> Iterator[Run]:
    if not (path := os.environ.get("GAMABENCH")):
        raise Unavailable("set GAMABENCH to the file of decisions that its module describes")
    for (game, model), runs in pd.read_csv(path).groupby(["game", "model"]):
        yield Run(f"{game} {model}", partial(one_run, game, runs))


SERIES = [RUNS := Series("real-decisions", _runs, module=__name__)]


def mean_errors() -> str:
    means = {
        f"{game.replace('_', ' ')}, 0 to {most}": pd.DataFrame(
            [row["errors"] for row in RUNS.results(game=game)]
        ).mean()
        for game, most in MOST.items()
    }
    rows = [[game, *(f"{error:.2f}" for error in own)] for game, own in means.items()]
    return table(["mean absolute error", *next(iter(means.values())).index], rows)


BLOCKS = {"real-decisions": mean_errors}
