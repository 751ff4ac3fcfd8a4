"""Eight residents and two bakeries. A round is an hour, and a day has twelve.

Each resident has a position, a sight and a speed, so those who are far apart do not wait for each
other's calls to the model. Every number here is made up.
"""

import math
from random import Random
from typing import Any, Literal

from pydantic import BaseModel, Field

from sparring.agents import Agent, Society, View

Values = dict[str, Any]

SHOPS = {"west": [10, 5], "east": [30, 5]}
HOUSEHOLDS = {  # each one's home, and the most that it would pay for a loaf
    "weaver": ([3, 2], 5.0),
    "smith": ([5, 9], 6.0),
    "teacher": ([13, 10], 7.0),
    "carter": ([19, 3], 6.0),
    "nurse": ([22, 8], 7.0),
    "doctor": ([28, 0], 10.0),
    "lawyer": ([35, 9], 9.0),
    "miller": ([38, 3], 8.0),
}
SIGHT, SPEED, DAY = 3, 4, 12
FLOUR, WAGE = 1.0, 2.5
COUNTER = 2
"""Customers whom a shop can serve in an hour."""

ROLE = """
    You live in a small town with two bakeries, and eat about half a loaf an hour. A day has twelve
    hours, 0 to 11. You buy in the hour after you reach a shop, if it is open and not busy.
    Keep bread in the house, but spare your purse and your legs.
"""


class Errand(BaseModel):
    remark: str = Field(default="", max_length=80, description="what you say to those near you")
    heading: Literal["home", "west", "east"] = Field(description="where you walk to")
    loaves: int = Field(ge=0, le=8, description="how many you will buy there")


def run_errand(view: View, rng: Random) -> Errand:
    """The rule for when there is no model: of the shops still open on arrival, the best bargain."""
    me, design = view.seen, view.design
    walks = {
        shop: walk
        for shop, walk in me["hours of walking to each shop"].items()
        if (me["hour"] + walk) % DAY < design[f"{shop}_hours"]
    }
    shop = min(walks, key=lambda shop: design[f"{shop}_price"] + 0.6 * walks[shop], default=None)
    if shop is not None:
        bargain = 1 - design[f"{shop}_price"] / view.attributes["most you would pay for a loaf"]
        if (loaves := min(8, round(8 * bargain + rng.uniform(-0.5, 0.5)))) > 0:
            return Errand(remark=f"I am off to the {shop} shop.", heading=shop, loaves=loaves)
    return Errand(heading="home", loaves=0)


def resident(name: str) -> Agent:
    def sees(state: Values) -> Values:
        """The state holds only the resident and those in its sight."""
        me = state[name]
        walks = {s: math.ceil(math.dist(me["position"], at) / SPEED) for s, at in SHOPS.items()}
        return {
            "hour": me["hour"],
            "loaves in the house": me["bread"],
            "hours of walking to each shop": walks,
            "you hear": {other: own["remark"] for other, own in state.items() if other != name},
        }

    return Agent(
        name,
        role=ROLE,
        attributes={"most you would pay for a loaf": HOUSEHOLDS[name][1]},
        action=Errand,
        sees=sees,
        rule=run_errand,
        takes_turn=lambda view, taken: taken == 0 and view.seen["loaves in the house"] < 2,
        sight=SIGHT,
        speed=SPEED,
    )


def start(design: Values, rng: Random) -> Values:
    at_home = {"hour": 0, "heading": "home", "loaves": 0, "remark": ""}
    return {
        name: at_home | {"position": home, "bread": rng.uniform(0, 5)}
        for name, (home, _) in HOUSEHOLDS.items()
    }


def shop(state: Values, design: Values, rng: Random) -> None:
    """All who stand at one shop are in sight of each other, so they are in this state together."""
    for own in state.values():
        own["margin"] = 0
    for name, door in SHOPS.items():
        queue = [
            own
            for own in state.values()
            if own["position"] == door and own["heading"] == name
            if own["hour"] < design[f"{name}_hours"]
        ]
        rng.shuffle(queue)
        for own in queue[:COUNTER]:
            own["bread"] += own["loaves"]
            own["margin"] = own["loaves"] * (design[f"{name}_price"] - FLOUR)
            own.update(heading="home", loaves=0, remark="")


def walk_and_eat(state: Values, design: Values, rng: Random) -> None:
    for name, own in state.items():
        goal = SHOPS.get(own["heading"], HOUSEHOLDS[name][0])
        if (distance := math.dist(own["position"], goal)) > SPEED:
            share = SPEED / distance
            goal = [a + share * (b - a) for a, b in zip(own["position"], goal, strict=True)]
        own["position"] = goal
        own["bread"] = max(0, own["bread"] - rng.uniform(0.25, 0.75))
        own["hour"] = (own["hour"] + 1) % DAY


def count_takings(state: Values, design: Values, rng: Random) -> None:
    wages = WAGE * (design["west_hours"] + design["east_hours"]) / DAY
    state["profit"] = sum(state[name]["margin"] for name in HOUSEHOLDS) - wages


society = Society(
    start=start,
    order=[[resident(name) for name in HOUSEHOLDS], shop, walk_and_eat],
    tally=count_takings,
)
