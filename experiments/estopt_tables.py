"""Agents that estimate and optimise: Tables 2, 5 and 6 of He, Luo, Tan, Wu and Fan (2018).

The policies and the payoffs are those of the examples `contribution-game` and `price-war`. Every
decision is made by `choose`, as in a study, but for many games at once. As in the paper, a figure
is taken over all agents in the last round.
"""

import os
from collections.abc import Callable, Iterator
from time import process_time
from typing import Any

import numpy as np
from harness import in_parallel, parser, show, table
from pydantic import BaseModel
from rich.table import Table

from sparring.agents import Estimator
from sparring.agents.estimation import choose
from sparring.agents.ranges import ranges_of
from sparring.examples.contribution_game import model as game
from sparring.examples.price_war import model as war
from sparring.seeds import derive

# Figure 4 has no formula for ρ3, which "drops exponentially". Ours ends at 0, as ρ2 does.
EXPLORATION = {
    "rho1": 1.0,
    "rho2": lambda turn: 1 - turn / 100,
    "rho3": lambda turn: 0.9**turn - 0.9**100,
    "rho4": 0.0,
}
MARKET = {"fee": 0.0, "sensitivity": 1.0}  # With no fee, a margin is a price.
GAMES_AT_ONCE = 100

TABLE_2 = {1.6: (0.56, 0.986, 0.014), 6.4: (30.02, 0.2495, 0.7505)}
TABLE_6 = {  # price, its sd, profit, its sd
    ("B1", "rho1"): (4.981, 2.888, 166.259, 276.728),
    ("B1", "rho2"): (1.960, 1.778, 21.113, 34.490),
    ("B1", "rho3"): (3.401, 2.064, 102.203, 175.967),
    ("B1", "rho4"): (2.800, 2.131, 79.024, 166.596),
    ("B2", "rho1"): (4.981, 2.888, 166.259, 276.728),
    ("B2", "rho2"): (1.761, 0.736, 167.833, 50.872),
    ("B2", "rho3"): (1.878, 1.518, 155.944, 57.951),
    ("B2", "rho4"): (2.053, 1.834, 171.868, 94.902),
    ("B3", "rho1"): (4.981, 2.888, 166.259, 276.728),
    ("B3", "rho2"): (1.215, 0.015, 135.039, 11.354),
    ("B3", "rho3"): (1.140, 0.004, 126.677, 0.304),
    ("B3", "rho4"): (1.128, 0.003, 125.370, 0.174),
}
TABLE_5 = {name: TABLE_6[name, "rho2"] for name in war.BELIEFS} | {"B4": (1.125, 0, 125, 0)}
FIGURES = ("price", "price_sd", "profit", "profit_sd")


def last_round(
    policy: Estimator,
    action: type[BaseModel],
    design: dict[str, float],
    payoffs: Callable[[np.ndarray], np.ndarray],
    draws: np.ndarray,
) -> np.ndarray:
    """Actions and payoffs, `2 × agents`, from `draws` shaped `rounds × games × players × 2`."""
    (field,) = ranges = ranges_of(action, policy._inputs)
    rounds, games, players, _ = draws.shape
    known = {name: design[name] for name in policy._inputs if name != field.name}
    history = np.empty((games * players, rounds, len(policy._inputs) + 1))
    estimates = np.tile(policy._guess, (games * players, 1))
    for past, drawn in enumerate(draws.reshape(rounds, -1, 2)):
        recalled = history[:, :past][:, -policy.window :]
        chosen, estimates = choose(policy, ranges, past + 1, recalled, estimates, known, drawn)
        actions = chosen.ravel()
        earned = payoffs(actions.reshape(games, players)).ravel()
        inputs = [known.get(name, actions) for name in policy._inputs]
        history[:, past] = np.stack(np.broadcast_arrays(*inputs, earned), 1)
    return np.stack([actions, earned])


def contribute(rate: float, draws: np.ndarray) -> np.ndarray:
    def payoffs(amounts: np.ndarray) -> np.ndarray:
        return game.payoff(amounts, rate, amounts.sum(1, keepdims=True))

    return last_round(game.papers_learner, game.Contribution, {"rate": rate}, payoffs, draws)


def profits(prices: np.ndarray) -> np.ndarray:
    return prices * war.sales(prices, MARKET["sensitivity"])


def compete(scenario: str, exploration: str, draws: np.ndarray) -> np.ndarray:
    policy = war.learner(scenario, EXPLORATION[exploration], window=100)
    return last_round(policy, war.Offer, MARKET, profits, draws)


def play(cell: Any, first: int, games: int) -> tuple[np.ndarray, float]:
    """Some games of one cell, and their CPU-seconds. Every cell gets the same random numbers."""
    began, rng = process_time(), np.random.default_rng(derive(0, "games", first))
    if cell in TABLE_2:
        ends = contribute(cell, rng.random((20, games, len(game.NAMES), 2)))
    else:
        ends = compete(*cell, rng.random((100, games, len(war.NAMES), 2)))
    return ends, process_time() - began


def summary(prices: np.ndarray, earned: np.ndarray) -> dict[str, float]:
    values = (prices.mean(), prices.std(), earned.mean(), earned.std())
    return dict(zip(FIGURES, map(float, values), strict=True))


def measure(runs: int, processes: int | None) -> dict[str, Any]:
    cells, firsts = [*TABLE_2, *TABLE_6], range(0, runs, GAMES_AT_ONCE)
    jobs = [(cell, first, min(GAMES_AT_ONCE, runs - first)) for cell in cells for first in firsts]
    parts, seconds = zip(*in_parallel(play, jobs, processes), strict=True)
    remaining = iter(parts)
    ends = {cell: np.hstack([next(remaining) for _ in firsts]) for cell in cells}
    nash = np.full(len(war.NAMES), war.nash_margin(MARKET))
    return {
        "runs": runs,
        "cpu_seconds": sum(seconds),
        "contribution": {str(rate): float(ends[rate][0].mean()) for rate in TABLE_2},
        "contribution_shares": {
            str(rate): {
                "nothing": float(np.mean(ends[rate][0] == 0)),
                "everything": float(np.mean(ends[rate][0] == game.ENDOWMENT)),
            }
            for rate in TABLE_2
        },
        **{name: summary(*ends[name, "rho2"]) for name in war.BELIEFS},
        "B4": summary(nash, profits(nash)),
        "exploration": {
            name: {rho: summary(*ends[name, rho]) for rho in EXPLORATION} for name in war.BELIEFS
        },
    }


def tables(result: dict[str, Any]) -> Iterator[Table]:
    def beside(ours: dict[str, float], published: tuple[float, ...]) -> list[str]:
        values = [ours[name] for name in FIGURES]
        return [
            "{:.3f} ({:.3f})".format(*row[i : i + 2]) for i in (0, 2) for row in (values, published)
        ]

    rows = []
    for rate, (mean, *published) in TABLE_2.items():
        shares = zip(result["contribution_shares"][str(rate)].values(), published, strict=True)
        percentages = [f"{share:.2%}" for pair in shares for share in pair]
        rows.append((rate, result["contribution"][str(rate)], mean, *percentages))
    columns = ["rate", "mean", "paper", "give nothing", "paper", "give everything", "paper"]
    yield table(f"Table 2: contributions, {result['runs']} runs", columns, rows)

    columns = ["price (sd)", "paper", "profit (sd)", "paper"]
    rows = [(name, *beside(result[name], row)) for name, row in TABLE_5.items()]
    yield table("Table 5: the price war", ["scenario", *columns], rows)
    rows = [
        (name, rho, *beside(result["exploration"][name][rho], row))
        for (name, rho), row in TABLE_6.items()
    ]
    yield table("Table 6: ways to explore", ["scenario", "ρ", *columns], rows)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--runs", type=int, default=1000, help="games in each cell")
    options.add_argument("--processes", type=int, help="by default, one for each core")
    arguments = options.parse_args()
    # glibc would give every large array back to the system, which costs the workers a third more.
    os.environ.update(MALLOC_TRIM_THRESHOLD_=str(2**30), MALLOC_MMAP_THRESHOLD_=str(2**24))
    show(measure(arguments.runs, arguments.processes), arguments.json, tables)
