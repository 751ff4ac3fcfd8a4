"""A shop that orders a fixed quantity whenever its stock, on hand and on order, runs low."""

import random

DAILY_DEMAND, LEAD_DAYS = 40, (4, 12)
HOLDING, LOST_SALE, DELIVERY = 0.1, 6.0, 150.0
WARM_UP, DAYS = 30, 360


def simulate(design: dict[str, int], seed: int) -> dict[str, float]:
    """The mean daily cost over a year, and the sales that are lost a day."""
    rng = random.Random(seed)
    stock, due = float(design["reorder"] + design["quantity"]), list[int]()
    cost = lost = 0.0
    for day in range(-WARM_UP, DAYS):
        stock += design["quantity"] * due.count(day)
        due = [arrival for arrival in due if arrival > day]
        demand = rng.gammavariate(2, DAILY_DEMAND / 2)
        short, stock = max(demand - stock, 0), max(stock - demand, 0)
        ordering = stock + design["quantity"] * len(due) <= design["reorder"]
        if ordering:
            due.append(day + rng.randint(*LEAD_DAYS))
        if day >= 0:
            cost += HOLDING * stock + LOST_SALE * short + DELIVERY * ordering
            lost += short
    return {"cost": cost / DAYS, "lost": lost / DAYS}
