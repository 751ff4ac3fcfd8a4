"""Six made-up societies, and the scripts that answer for their agents.

A script has noise, thresholds and favourite numbers, and sparring sees only its replies. They are
model-written rules, and say nothing about how any language model behaves.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Any, Literal

from pydantic import BaseModel, Field, create_model

from sparring.agents import Agent, Society

Values = dict[str, Any]
Script = Callable[[Values, Random], Values]
"""From all that a prompt lists, by name, to an action."""


@dataclass(frozen=True)
class Case:
    """Its objective is `value`, to be maximised."""

    society: Society
    inputs: Values
    rounds: int
    best: float
    """Where CMA-ES ended, from the best of 200 random designs."""
    median: float
    """Of those designs."""
    limit: tuple[str, Literal["<=", ">="], float] | None = None
    """On another outcome. The best design meets it, and about a quarter of all designs do not."""
    set_aside: bool = False
    """Whether it takes no part in any tuning."""


SCRIPTS: dict[str, Script] = {}
"""By role."""


def cast(
    name: str, script: Script, action: type[BaseModel], people: list[Values], **views: Any
) -> list[Agent]:
    """Agents with these attributes. Each remembers its own part of the state."""
    SCRIPTS[role := f"You are a {name}."] = script
    return [
        Agent(
            own,
            role=role,
            attributes=attributes,
            action=action,
            remembers=lambda state, own=own: {
                f"my {key}": value for key, value in state[own].items()
            },
            **views,
        )
        for number, attributes in enumerate(people)
        for own in [f"{name}_{number}"]
    ]


def shown(*names: str) -> Callable[[Values], Values]:
    return lambda state: {name: state[name] for name in names}


def amount(kind: type, low: float, high: float) -> Any:
    return kind, Field(ge=low, le=high)


def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def rounded(value: float, rng: Random, *steps: float) -> float:
    """To one of the steps, so that round numbers are favourites."""
    step = rng.choice(steps)
    return round(round(value / step) * step, 2)


def between(low: float, high: float, **more: Any) -> Values:
    return {"low": low, "high": high, **more}


# A fishery that recovers slowly, and whose boats grab what is left once the stock looks doomed.


def fish(v: Values, rng: Random) -> Values:
    wish = v["greed"] * (1 - v["levy"]) * (0.3 + v["stock"] / 100) * rng.lognormvariate(0, 0.2)
    wish *= 1.6 if v["stock"] < 30 else 1
    wish = 0.6 * wish + 0.4 * v.get("my days", wish)
    if wish > v["quota"] and rng.random() < 0.7:
        wish = v["quota"]
    return {"days": clip(rounded(wish, rng, 0.1, 0.5, 1), 0, 10)}


def regrow(state: Values, design: Values, rng: Random) -> None:
    days = [state[boat.name]["days"] for boat in BOATS]
    catch = 0.007 * sum(days) * state["stock"]
    left = state["stock"] - catch
    state["stock"] = left + rng.gauss(0.22, 0.03) * left * (1 - left / 100)
    policing = 0.25 * sum(day >= design["quota"] - 0.1 for day in days)
    state["value"] = catch - 0.08 * sum(days) - policing - 1.5 * design["levy"] ** 2


BOATS = cast(
    "boat",
    fish,
    create_model("Trip", days=amount(float, 0, 10)),
    [{"greed": greed} for greed in (5, 6, 7, 9, 11)],
    sees=shown("stock"),
)

# A platform's market, whose sellers undercut each other, end prices in .99 and may sit a round out.


def sell(v: Values, rng: Random) -> Values:
    floor = v["cost"] / (1 - v["commission"]) + 0.3 * v["listing"]
    price = max(floor * 1.1, 0.5 * (v["lowest"] - 0.2) + 0.5 * floor * 1.6) + rng.gauss(0, 0.3)
    price = round(price) - 0.01 if rng.random() < 0.5 else round(price, 2)
    stays_out = v.get("my profit", 1) < 0 and rng.random() < 0.6
    return {"listed": not stays_out, "price": clip(price, 1, 20)}


def buy(v: Values, rng: Random) -> Values:
    bargain = v["worth"] - v["lowest"] + v["coupon"] * (1.5 if v["coupon"] >= 1 else 1)
    return {"units": int(clip(rounded(1.4 * bargain + rng.gauss(0, 1.2), rng, 1, 1, 5), 0, 20))}


def display(state: Values, design: Values, rng: Random) -> None:
    offers = [state[seller.name] for seller in SELLERS]
    state["lowest"] = min((offer["price"] for offer in offers if offer["listed"]), default=14)


def trade(state: Values, design: Values, rng: Random) -> None:
    offers = [state[seller.name] for seller in SELLERS]
    appeal = [offer["listed"] * math.exp(-offer["price"]) for offer in offers]
    units, state["value"] = sum(state[buyer.name]["units"] for buyer in BUYERS), 0
    for seller, offer, own in zip(SELLERS, offers, appeal, strict=True):
        sold = units * own / (sum(appeal) or 1)
        fees = sold * offer["price"] * design["commission"] + design["listing"] * offer["listed"]
        offer["profit"] = sold * (offer["price"] - seller.attributes["cost"]) - fees
        state["value"] += fees + sold * (0.5 - design["coupon"])


SELLERS = cast(
    "seller",
    sell,
    create_model("Offer", listed=bool, price=amount(float, 1, 20)),
    [{"cost": cost} for cost in (3, 3.5, 4.2)],
    sees=shown("lowest"),
)
BUYERS = cast(
    "buyer",
    buy,
    create_model("Order", units=amount(int, 0, 20)),
    [{"worth": worth} for worth in (9, 12)],
    sees=shown("lowest"),
)

# Commuters with discrete choices, habits, and a toll that they resent from a round figure on.


def commute(v: Values, rng: Random) -> Values:
    if "my mode" in v and rng.random() < 0.4:
        return {"mode": v["my mode"]}
    toll = v["toll"] + 2 * (v["toll"] >= 5)
    costs = {
        "car": toll + 1 + v["haste"] * v["driving minutes"],
        "bus": v["fare"] + v["haste"] * (22 + 30 / v["buses"]),
        "bike": v["haste"] * 4 * v["km"] + 5 * (v["weather"] == "rain"),
    }
    return {"mode": min(costs, key=lambda mode: costs[mode] + rng.gauss(0, 1.2))}


def forecast(state: Values, design: Values, rng: Random) -> None:
    state["weather"] = rng.choice(["sun", "sun", "rain"])


def travel(state: Values, design: Values, rng: Random) -> None:
    modes = [state[commuter.name]["mode"] for commuter in COMMUTERS]
    state["cars"] = modes.count("car")
    state["driving minutes"] = 12 + 0.7 * state["cars"] ** 2
    lost = (
        0.8 * design["buses"] + 2 * modes.count("car") - 0.4 * design["fare"] * modes.count("bus")
    )
    for commuter, mode in zip(COMMUTERS, modes, strict=True):
        own = commuter.attributes
        minutes = {"car": state["driving minutes"], "bus": 22 + 30 / design["buses"]}
        lost += own["haste"] * minutes.get(mode, 4 * own["km"] + 20 * (state["weather"] == "rain"))
    state["value"] = -lost


COMMUTERS = cast(
    "commuter",
    commute,
    create_model("Way", mode=Literal["car", "bus", "bike"]),
    [
        {"haste": h, "km": km}
        for h, km in [(0.15, 5), (0.2, 12), (0.25, 7), (0.3, 14), (0.4, 9), (0.5, 15)]
    ],
    sees=shown("driving minutes", "weather"),
)

# Fifty households, who join a scheme to save power once enough of the others have.


def save(v: Values, rng: Random) -> Values:
    lure = 0.9 * math.sqrt(v["rebate"]) + 0.25 * v["publicity"] * (0.3 + v["share"])
    joins = lure + 0.8 * (v["share"] > 0.4) + rng.gauss(0, 0.3) > v["reluctance"]
    cut = rounded(4 + 7 * v["rebate"] / (1 + 0.3 * v["rebate"]) + rng.gauss(0, 2), rng, 1, 5)
    return {"joins": joins, "cut": int(clip(cut, 0, 30)) if joins else 0}


def meter(state: Values, design: Values, rng: Random) -> None:
    homes = [state[home.name] for home in HOUSEHOLDS]
    state["share"] = sum(home["joins"] for home in homes) / len(homes)
    saved = sum(home["cut"] for home in homes) / len(homes)
    state["value"] = saved * (3 - design["rebate"]) - 0.5 * design["publicity"] ** 2


HOUSEHOLDS = cast(
    "household",
    save,
    create_model("Pledge", joins=bool, cut=amount(int, 0, 30)),
    [{"reluctance": round(0.6 + 0.05 * number, 2)} for number in range(50)],
    sees=shown("share"),
)

# Set aside: a team that reads its lead's note, tires, and works to rule when it is watched.


def exhort(v: Values, rng: Random) -> Values:
    if v["backlog"] > 25 + rng.gauss(0, 4):
        return {"note": f"We are {v['backlog']:.0f} jobs behind, and this is urgent!"}
    return {"note": rng.choice(["Thank you all.", "Good work, keep it up.", "Steady as we go."])}


def work(v: Values, rng: Random) -> Values:
    hours = (
        v["drive"] + 3 * math.tanh(v["bonus"] / 2) + 3 * v["checks"] - 0.35 * v.get("my fatigue", 0)
    )
    hours += 1.2 * ("urgent" in v["note"]) - 2 * (v["checks"] > 0.6) + rng.gauss(0, 0.8)
    hours = 8 if abs(hours - 8) < 1 else round(hours)
    return {
        "hours": int(clip(hours, 0, 12)),
        "careful": rng.random() < 0.6 + 0.6 * v["checks"] - 0.1 * v["bonus"],
    }


def deliver(state: Values, design: Values, rng: Random) -> None:
    done = faults = 0.0
    for own in (state[worker.name] for worker in WORKERS):
        own["fatigue"] = 0.85 * own.get("fatigue", 0) + max(own["hours"] - 7, 0) * 0.5
        done += (jobs := own["hours"] * (1 - 0.04 * own["fatigue"]))
        faults += jobs * (0.05 if own["careful"] else 0.3)
    state["backlog"] = max(0.9 * state["backlog"] + rng.gauss(31, 3) - done, 0)
    takings = done * (6 - 0.5 * design["bonus"]) - 8 * faults
    state["value"] = takings - 0.5 * state["backlog"] - 25 * design["checks"]


[LEAD] = cast("lead", exhort, create_model("Note", note=str), [{}], sees=shown("backlog"))
WORKERS = cast(
    "worker",
    work,
    create_model("Shift", hours=amount(int, 0, 12), careful=bool),
    [{"drive": drive} for drive in (4, 5, 5.5, 6.5)],
    sees=lambda state: {"note": state[LEAD.name]["note"]},
)

# Set aside: savers who move their money by halves and tenths, and run when the reserves look thin.


def bank(v: Values, rng: Random) -> Values:
    safety = v["insured"] + v["reserves"][-1]
    if safety < v["nerves"] + rng.gauss(0, 0.08):
        return {"kept": rng.choice([0, 0, 10, 25])}
    wish = 25 + 55 * (1 - math.exp(-v["rate"] / 2)) + 20 * v["insured"] + rng.gauss(0, 8)
    return {"kept": clip(rounded(0.5 * wish + 0.5 * v.get("my kept", 50), rng, 1, 10, 10), 0, 100)}


def lend(state: Values, design: Values, rng: Random) -> None:
    deposits = sum(state[saver.name]["kept"] for saver in SAVERS)
    loans = state["loans"] + 0.25 * (design["lent"] * deposits - state["loans"])
    called = max(loans - deposits, 0)
    state["loans"] = loans - called
    state["reserves"] = [*state["reserves"][-2:], round(1 - state["loans"] / (deposits or 1), 3)]
    costs = deposits * (design["rate"] + 2.5 * design["insured"] ** 2) + 20 * called
    state["value"] = (state["loans"] * rng.gauss(8, 0.7) - costs) / 100


SAVERS = cast(
    "saver",
    bank,
    create_model("Deposit", kept=amount(float, 0, 100)),
    [{"nerves": nerves} for nerves in (0.2, 0.3, 0.4, 0.5, 0.6)],
    sees=shown("reserves"),
)

CASES = {
    "commons": Case(
        Society(start={"stock": 70}, order=[BOATS, regrow]),
        {"levy": between(0, 0.9), "quota": between(1, 10)},
        30,
        3.995,
        3.355,
        ("stock", ">=", 43),
    ),
    "market": Case(
        Society(start={"lowest": 7}, order=[SELLERS, display, BUYERS, trade]),
        {"commission": between(0, 0.7), "listing": between(0, 12), "coupon": between(0, 4)},
        20,
        51.53,
        21.81,
        ("lowest", "<=", 13.6),
    ),
    "commuters": Case(
        Society(start={"driving minutes": 20}, order=[forecast, COMMUTERS, travel]),
        {"toll": between(0, 12), "fare": between(0, 6), "buses": between(1, 12, integer=True)},
        20,
        -46.98,
        -51.61,
        ("cars", "<=", 3.4),
    ),
    "households": Case(
        Society(start={"share": 0.05}, order=[HOUSEHOLDS, meter]),
        {"rebate": between(0, 3), "publicity": between(0, 5)},
        12,
        9.498,
        2.798,
    ),
    "team": Case(
        Society(start={"backlog": 15}, order=[LEAD, WORKERS, deliver]),
        {"bonus": between(0, 5), "checks": between(0, 1)},
        30,
        117.8,
        66.78,
        ("backlog", ">=", 25),
        set_aside=True,
    ),
    "bank": Case(
        Society(start={"loans": 100, "reserves": [0.6]}, order=[SAVERS, lend]),
        {"rate": between(0, 5), "insured": between(0, 1), "lent": between(0.3, 1)},
        24,
        16.23,
        3.824,
        ("loans", ">=", 122),
        set_aside=True,
    ),
}

globals().update({name: case.society for name, case in CASES.items()})  # For a study to name.
