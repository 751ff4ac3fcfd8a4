"""The contribution game of He, Luo, Tan, Wu and Fan (Journal of Simulation, 2018), section 5.

The game and what the players know are the paper's. The sponsor, who sets the rate, is ours.
"""

from dataclasses import replace
from random import Random
from typing import Any

from pydantic import BaseModel, Field

from sparring.agents import Agent, Estimator, Society

Values = dict[str, Any]

NAMES = [f"player_{number}" for number in range(1, 5)]
ENDOWMENT = 40
WORTH = 7  # to the sponsor, of each unit contributed


class Contribution(BaseModel):
    amount: int = Field(ge=0, le=ENDOWMENT, description="what you put into the common pot")


def payoff(amount: Any, rate: Any, pot: Any) -> Any:
    """Equation 1."""
    return ENDOWMENT - amount + rate * pot / len(NAMES)


def belief(amount: Any, rate: Any, share: Any, from_others: Any) -> Any:
    """Equation 2, in the unknowns 1 / a₀ and a₁ / a₀. It is linear in those, so a fit is exact."""
    return ENDOWMENT - amount + rate * (share * amount + from_others)


# A player knows the rate, but neither how many play nor what they give. The paper's game ends
# after 20 rounds. A study's goes on while the rate changes, so its players keep exploring.
learner = Estimator(
    belief,
    unknowns={"share": 0.5, "from_others": 10},
    payoff="payoff",
    exploration=0.2,
    window=20,
)
papers_learner = replace(learner, exploration=lambda turn: 1 - turn / 20)


def share_out(state: Values, design: Values, rng: Random) -> None:
    rate, pot = design["rate"], sum(state[name]["amount"] for name in NAMES)
    for name in NAMES:
        state[name]["payoff"] = payoff(state[name]["amount"], rate, pot)
    state["contributed"] = pot
    state["net_benefit"] = (WORTH - (rate - 1)) * pot


def player(name: str, policy: Estimator) -> Agent:
    return Agent(
        name,
        role=f"""Each round you get {ENDOWMENT} coins, and keep what you do not contribute.
        The pot is multiplied by the rate and split evenly among all players. Earn all you can.""",
        action=Contribution,
        remembers=lambda state: state[name],
        policy=policy,
    )


def game(policy: Estimator) -> Society:
    return Society(order=[[player(name, policy) for name in NAMES], share_out])


society = game(learner)
