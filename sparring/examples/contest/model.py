"""The innovation contest of Wang and Zhang (arXiv 2604.04383), section 7. A round is one contest.

The mechanism and the ranges of the personas are the paper's, and the prompt is ours. The paper
takes its personas from a lab's survey, which is not published, so ours are drawn uniformly.
"""

from random import Random
from typing import Any

from pydantic import BaseModel, Field

from sparring.agents import Agent, Society, View

from .theory import CONTESTANTS, PRIZE, equilibrium

Values = dict[str, Any]

NAMES = [f"contestant_{number + 1}" for number in range(CONTESTANTS)]
HIGHEST_FEE = 300
MOST_EFFORT = 2 * (PRIZE + CONTESTANTS * HIGHEST_FEE)  # Any more costs more than any prize.

ROLE = f"""You are one of {CONTESTANTS} people invited to a contest, and want to earn points.
All decide at the same time whether to enter, and each entrant pays the entry fee.
An entrant chooses an effort, which costs the effort divided by the entrant's ability, win or lose.
Abilities are private, and drawn evenly between 1 and 2.
If the highest effort exceeds the reserve, whoever made it wins {PRIZE} points and all the entry
fees, and the others get nothing. Otherwise every entrant gets the shared prize.
If you stay out, you pay nothing and get nothing. Decide as a person with your attributes would."""


class Entry(BaseModel):
    reason: str = Field(default="", max_length=200, description="one short sentence")
    enter: bool
    effort: float = Field(ge=0, le=MOST_EFFORT, description="counts only if you enter")


def invite(state: Values, design: Values, rng: Random) -> None:
    """Every contest has new contestants (section 7.3)."""
    state["personas"] = {
        name: {
            "ability": rng.uniform(1, 2),
            "gender": rng.choice(["female", "male"]),
            "risk tolerance, from 1 (none) to 7 (extreme)": rng.randint(1, 7),
            "competitiveness, from 1 (none) to 7 (extreme)": rng.randint(1, 7),
            "cognitive reflection, from 0 (impulsive) to 3 (reflective)": rng.randint(0, 3),
        }
        for name in NAMES
    }


def play_equilibrium(view: View, rng: Random) -> Entry:
    """The rule for when the study has no [llm]. Of the persona, theory heeds only the ability."""
    design, ability = view.design, view.attributes["ability"]
    play = equilibrium(design["entry_fee"], design["reserve"], design["shared_prize"])
    enter = ability > play.cutoff or rng.random() < play.idle_entry
    return Entry(enter=enter, effort=play.effort(ability))


def judge(state: Values, design: Values, rng: Random) -> None:
    del state["personas"]
    efforts = [state[name]["effort"] for name in NAMES if state[name]["enter"]]
    won = max(efforts, default=0) > design["reserve"]
    state["total_effort"] = sum(efforts)
    state["entrants"] = len(efforts)
    state["outlay"] = (
        PRIZE if won else len(efforts) * (design["shared_prize"] - design["entry_fee"])
    )


def contestant(name: str) -> Agent:
    return Agent(
        name,
        role=ROLE,
        attributes=lambda state: state["personas"][name],
        action=Entry,
        rule=play_equilibrium,
    )


society = Society(order=[invite, [contestant(name) for name in NAMES], judge])
