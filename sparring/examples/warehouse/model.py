"""A warehouse that orders each of ten products up to its base-stock level, day by day."""

import numpy as np

PRODUCTS = {
    # Mean demand a day; lead time in days; the costs of a unit held, and of one owed, overnight.
    "rice": (8.0, 2, 0.4, 4.0),
    "pasta": (9.0, 1, 0.3, 3.0),
    "flour": (6.0, 3, 0.3, 2.5),
    "sugar": (5.0, 2, 0.4, 3.0),
    "coffee": (7.0, 4, 1.0, 9.0),
    "tea": (3.0, 4, 0.8, 6.0),
    "oil": (4.0, 3, 0.9, 7.0),
    "honey": (2.0, 5, 1.2, 8.0),
    "cocoa": (3.5, 5, 0.7, 5.0),
    "nuts": (5.5, 3, 1.5, 10.0),
}
WEEK = np.array([0.8, 0.8, 0.9, 1.0, 1.3, 1.4, 0.8])  # Demand from Monday on, relative to the mean.
WARM_UP = 7
DAYS = 84


def simulate(design: dict[str, int], seed: int) -> dict[str, float]:
    """The mean daily cost over twelve weeks: in all, and of each product."""
    rng = np.random.default_rng(seed)
    mean, lead_time, holding, penalty = map(np.array, zip(*PRODUCTS.values(), strict=True))
    level = np.array([design[f"stock_{product}"] for product in PRODUCTS])

    stock = level.copy()  # Negative while customers wait for their backorders.
    deliveries = np.zeros((WARM_UP + DAYS + lead_time.max(), len(PRODUCTS)), dtype=int)
    costs = []
    for day in range(WARM_UP + DAYS):
        order = level - stock - deliveries[day:].sum(axis=0)
        deliveries[day + lead_time, range(len(PRODUCTS))] = order
        stock += deliveries[day] - rng.poisson(mean * WEEK[day % 7])
        costs.append(holding * np.maximum(stock, 0) + penalty * np.maximum(-stock, 0))

    daily = np.mean(costs[WARM_UP:], axis=0)
    parts = {f"cost_{product}": float(cost) for product, cost in zip(PRODUCTS, daily, strict=True)}
    return {"cost": sum(parts.values()), **parts}
