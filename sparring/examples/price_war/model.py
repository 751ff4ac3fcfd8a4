"""The price war of He, Luo, Tan, Wu and Fan (Journal of Simulation, 2018), section 6.

The market and the four scenarios are the paper's. The marketplace, which sets the design, is ours.
Its fee is the firms' unit cost c, and the sensitivity is a. The paper has c = 0 and a = 1.
"""

import math
from random import Random
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from sparring.agents import Agent, Estimator, Society

Values = dict[str, Any]

NAMES = [f"firm_{number}" for number in range(1, 10)]
DEMAND = 1000  # Q
APPEAL = 10  # b


class Offer(BaseModel):
    """A price as its margin over the fee, so that none is below cost (equations 8 and 11)."""

    margin: float = Field(ge=0, le=10, description="what you charge per unit, on top of the fee")


# The environment


def sales(prices: Any, sensitivity: float) -> Any:
    """Equation 6, with the firms on the last axis."""
    attraction = np.exp(APPEAL - sensitivity * prices)
    return DEMAND * attraction / attraction.sum(-1, keepdims=True)


def trade(state: Values, design: Values, rng: Random) -> None:
    fee, sensitivity = design["fee"], design["sensitivity"]
    prices = np.array([fee + state[name]["margin"] for name in NAMES])
    sold = sales(prices, sensitivity)
    for name, profit in zip(NAMES, (prices - fee) * sold, strict=True):
        state[name]["profit"] = float(profit)
    state["price_paid"] = float(prices @ sold / DEMAND)
    returning = math.exp(-state["price_paid"] / 2)
    state["earnings"] = fee * DEMAND * returning - 25 * sensitivity**2


# What a firm believes about its profit, in each scenario of Table 4


def parabola(margin: Any, bend: Any, slope: Any, level: Any) -> Any:
    """B1, equation 7: it knows nothing of the market, and takes demand to be linear."""
    return bend * margin**2 + slope * margin + level


def logit(margin: Any, fee: Any, demand: Any, appeal: Any, aversion: Any, rivals: Any) -> Any:
    """B2, equation 10: it knows the form of demand, but none of its numbers."""
    return margin * demand / (1 + rivals * np.exp(aversion * (fee + margin) - appeal))


def known_logit(margin: Any, fee: Any, sensitivity: Any, rivals: Any) -> Any:
    """B3: it knows the market, and not how attractive its rivals are."""
    return logit(margin, fee, DEMAND, APPEAL, sensitivity, rivals)


def nash_margin(design: Values) -> float:
    """B4, equation 13: it knows everything, so there is nothing to estimate."""
    return len(NAMES) / (design["sensitivity"] * (len(NAMES) - 1))


# The paper gives no first guesses. Ours are 1, except that B2 takes the market to be about as
# large as its own sales, and B3 expects one rival who charges nothing.
BELIEFS: dict[str, tuple[Any, dict[str, float]]] = {
    "B1": (parabola, {"bend": -1, "slope": 1, "level": 1}),
    "B2": (logit, {"demand": 100, "appeal": 1, "aversion": 1, "rivals": 1}),
    "B3": (known_logit, {"rivals": math.exp(APPEAL)}),
}
SIGNS = {"bend": (-math.inf, 0.0), "level": (-math.inf, math.inf)}  # The rest are positive.


def learner(scenario: str, exploration: Any = 0.1, window: int = 20) -> Estimator:
    """A study's market goes on while the design changes, so its firms explore and forget."""
    model, unknowns = BELIEFS[scenario]
    return Estimator(
        model,
        unknowns=unknowns,
        bounds={name: SIGNS.get(name, (0, math.inf)) for name in unknowns},
        payoff="profit",
        exploration=exploration,
        window=window,
    )


# The societies


def firm(name: str, policy: Any) -> Agent:
    return Agent(
        name,
        role="You sell a product against rival firms, and set your price for the most profit.",
        action=Offer,
        remembers=lambda state: state[name],
        rule=lambda view, rng: Offer(margin=nash_margin(view.design)),
        policy=policy,
    )


def market(policy: Any) -> Society:
    return Society(order=[[firm(name, policy) for name in NAMES], trade])


b1 = market(learner("B1"))
b2 = market(learner("B2"))
b3 = market(learner("B3"))
b4 = market("rule")
