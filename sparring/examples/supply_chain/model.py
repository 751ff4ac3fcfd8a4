"""The sustainable supply chain of Wang and Zhang (arXiv 2604.04383), section 9.

The order of events, the action ranges, the emissions and the objective are the paper's. The
prompts are ours, and so are the rules, which are plausible and say nothing about how a model acts.
"""

import math
import re
from random import Random
from typing import Any

from pydantic import BaseModel, Field

from sparring.agents import Agent, Society, View

Values = dict[str, Any]

# Drawn once and then fixed (sections 9.3 and 9.4). Another seed gives another market.
_market = Random(0)
PRODUCTION_COST = _market.uniform(1, 2)
TECHNOLOGY_COST = _market.uniform(0.5, 1)
COLLABORATION = _market.choice(["high", "moderate", "low"])
AWARENESS = _market.choice(["eco-aware", "eco-neutral", "eco-skeptical"])

FIRST_EMISSIONS, LEAST_EMISSIONS = 8.0, 3.0
AD_PRICES = {"low": 15, "medium": 20, "high": 25}


# What each agent decides


class Decision(BaseModel):
    reason: str = Field(default="", max_length=160, description="one short sentence")


class Production(Decision):
    price: float = Field(ge=6, le=8, description="wholesale price per unit")
    technology: float = Field(ge=2, le=5, description="investment in low-carbon technology")


class Offer(Decision):
    price: float = Field(ge=12, le=15, description="retail price per unit")
    marketing: float = Field(ge=20, le=30, description="budget for the advertisement")


class Advertisement(BaseModel):
    text: str = Field(max_length=240)


class Purchase(Decision):
    willingness_to_pay: float = Field(ge=15, le=18, description="what a unit is worth to you")
    quantity: float = Field(ge=5, le=15, description="units that you buy")


# The environment


def emit(state: Values, design: Values, rng: Random) -> None:
    """Technology closes part of the gap to the least possible emissions (section 9.2)."""
    gap = state["emissions"] * (1 + rng.gauss(0, 0.5)) - LEAST_EMISSIONS
    reduction = 0.05 * gap * math.log1p(state["manufacturer"]["technology"])
    state["emissions"] = max(0.0, state["emissions"] - reduction)
    state["carbon_cut_percent"] = 100 * (1 - state["emissions"] / FIRST_EMISSIONS)


def settle(state: Values, design: Values, rng: Random) -> None:
    state["net_cost"] = cost(design, state)
    for name, payoff in payoffs(design, state).items():
        state[name]["payoff"] = payoff


def payoffs(design: Values, state: Values) -> Values:
    """The firms' profits, and the consumer's surplus."""
    maker, shop, buyer = state["manufacturer"], state["retailer"], state["consumer"]
    quantity, tax = buyer["quantity"], design["tax"] * state["emissions"]
    investment = 0.5 * TECHNOLOGY_COST * maker["technology"] ** 2
    return {
        "manufacturer": (maker["price"] - PRODUCTION_COST - tax) * quantity - investment,
        "retailer": (shop["price"] - maker["price"]) * quantity - shop["marketing"],
        "consumer": (buyer["willingness_to_pay"] - shop["price"] + design["subsidy"]) * quantity,
    }


def cost(design: Values, state: Values) -> float:
    """F(θ; ξ) of section 9.2."""
    quantity = state["consumer"]["quantity"]
    emitted = state["emissions"] * quantity
    spending = design["subsidy"] * quantity - design["tax"] * emitted  # overspending hurts more
    fiscal_impact = spending**1.2 if spending > 0 else (-spending) ** 0.8
    harm = 0.05 * emitted**1.2
    return fiscal_impact + harm - sum(payoffs(design, state).values())


def brief_the_advertiser(state: Values) -> Values:
    """The marketing budget buys the best grade of advertisement that it covers."""
    shop = state["retailer"]
    affordable = [grade for grade, price in AD_PRICES.items() if price <= shop["marketing"]]
    return {
        "price": shop["price"],
        "carbon_cut_percent": state["carbon_cut_percent"],
        "quality": affordable[-1],
    }


# The rules that agents follow when the study has no [llm]


def produce(view: View, rng: Random) -> Production:
    """Pass on part of the tax, charge more when sales are good, and invest to avoid the tax."""
    last = view.remembered
    tax_per_unit = view.design["tax"] * last.get("emissions", FIRST_EMISSIONS)
    sales = last.get("consumer.quantity", 10)
    price = 6.4 + 0.4 * tax_per_unit + 0.05 * (sales - 10)
    technology = 2.3 + 0.06 * tax_per_unit * sales
    return Production(
        price=adjust(last.get("manufacturer.price"), rng.gauss(price, 0.15), 6, 8),
        technology=adjust(last.get("manufacturer.technology"), rng.gauss(technology, 0.3), 2, 5),
    )


def resell(view: View, rng: Random) -> Offer:
    """Mark up the wholesale price, take a share of the subsidy, and promote a greener product."""
    last = view.remembered
    zeal = {"high": 1.0, "moderate": 0.6, "low": 0.2}[view.attributes["willingness to collaborate"]]
    price = view.seen["manufacturer.price"] + 6 + 0.15 * view.design["subsidy"]
    marketing = 21 + 0.1 * zeal * view.seen["carbon_cut_percent"]
    return Offer(
        price=adjust(last.get("retailer.price"), rng.gauss(price, 0.25), 12, 15),
        marketing=adjust(last.get("retailer.marketing"), rng.gauss(marketing, 1.5), 20, 30),
    )


def advertise(view: View, rng: Random) -> Advertisement:
    cut = max(0, view.seen["carbon_cut_percent"])
    text = f"Only {view.seen['price']:.2f}, and made with {cut:.0f}% less carbon."
    flourish = " Good for you, better for the planet!" if view.seen["quality"] == "high" else ""
    return Advertisement(text=text + flourish)


def buy(view: View, rng: Random) -> Purchase:
    """Value what the advertisement claims, and buy more of a better bargain, up to satiety."""
    care = {"eco-aware": 1.0, "eco-neutral": 0.5, "eco-skeptical": 0.1}
    ad = view.seen["advertiser.text"]
    claim = re.search(r"(\d+)% less carbon", ad)
    appeal = (0.025 * int(claim[1]) if claim else 0) + (0.3 if ad.endswith("!") else 0)
    worth = 15.5 + care[view.attributes["sustainability awareness"]] * appeal
    worth = adjust(None, rng.gauss(worth, 0.25), 15, 18)
    bargain = worth - view.seen["retailer.price"] + view.design["subsidy"]
    quantity = 5 + 10 * (1 - math.exp(-bargain / 5))
    return Purchase(
        willingness_to_pay=worth,
        quantity=adjust(view.remembered.get("consumer.quantity"), rng.gauss(quantity, 0.6), 5, 15),
    )


def adjust(habit: float | None, wish: float, low: float, high: float) -> float:
    """Move halfway from the last round's choice to today's wish, within what is allowed."""
    return min(high, max(low, wish if habit is None else (habit + wish) / 2))


# The society. What each agent sees and remembers follows sections 3.2 and 9.1.

manufacturer = Agent(
    "manufacturer",
    role=f"""You make a product and sell it to a retailer, for the most profit over time.
    A unit costs you {PRODUCTION_COST:.2f} to make, plus the carbon tax on its emissions.
    Technology costs {TECHNOLOGY_COST / 2:.2f} times its level squared, and lowers emissions.""",
    action=Production,
    remembers=[
        "manufacturer.price",
        "manufacturer.technology",
        "emissions",
        "carbon_cut_percent",
        "consumer.quantity",
    ],
    payoff="manufacturer.payoff",
    rule=produce,
)
retailer = Agent(
    "retailer",
    role="""You buy from a manufacturer and sell to a consumer, for the most profit over time.
    Your marketing promotes the manufacturer's low-carbon technology.
    A budget of 20 buys an advertisement of medium quality, and 25 one of high quality.""",
    attributes={"willingness to collaborate": COLLABORATION},
    action=Offer,
    sees=["manufacturer.price", "carbon_cut_percent"],
    remembers=[
        "manufacturer.price",
        "carbon_cut_percent",
        "retailer.price",
        "retailer.marketing",
        "advertiser.text",
        "consumer.quantity",
    ],
    payoff="retailer.payoff",
    rule=resell,
)
advertiser = Agent(
    "advertiser",
    role="""You write a retailer's advertisement, of the quality that it paid for.
    You want it to sell as many units as it can, and to be true.
    In a sentence or two, give the price and say how far carbon emissions have been cut.""",
    action=Advertisement,
    sees=brief_the_advertiser,
    rule=advertise,
)
consumer = Agent(
    "consumer",
    role="""You are a consumer. You read an advertisement, then decide how much to buy.
    You want the most surplus: what the units are worth to you, less their price, plus the subsidy.
    Each further unit is of less use to you than the one before.""",
    attributes={"sustainability awareness": AWARENESS},
    action=Purchase,
    sees=["retailer.price", "advertiser.text"],
    remembers=[
        "retailer.price",
        "advertiser.text",
        "consumer.willingness_to_pay",
        "consumer.quantity",
    ],
    payoff="consumer.payoff",
    rule=buy,
)

society = Society(
    start={"emissions": FIRST_EMISSIONS},
    order=[manufacturer, emit, retailer, advertiser, consumer, settle],
    meanings={
        "carbon_cut_percent": "how far emissions per unit have fallen since the start",
        "advertiser.text": "the advertisement",
        "price": "retail price per unit",
        "quality": "of the advertisement that the retailer has paid for",
    },
)
