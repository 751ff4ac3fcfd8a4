"""Problems of other shapes than those of `testbed.py`. All but one took no part in any tuning.

Run as a script, it searches for the reference values of the problems that it is given.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import ortho_group, poisson
from testbed import (
    MAX,
    MIN,
    Case,
    System,
    heavy_tailed,
    main,
    normal,
    simopt,
    skewed,
    study_of,
)

from sparring.simulators.testbed import testbed_function
from sparring.study.spec import Design

Point = NDArray[np.float64]
Noise = Callable[[np.random.Generator, float], float]
UNIT = {"low": 0, "high": 1}


def closed_form(
    function: Callable[[Point], Any], d: int, noise: Noise, box: dict[str, Any] = UNIT
) -> Callable[[], System]:
    def mean(design: Design) -> float:
        return float(function(np.array([design[f"x{i}"] for i in range(d)], dtype=float)))

    def simulate(design: Design, seed: int) -> float:
        value = mean(design)
        return value + noise(np.random.default_rng(seed), value)

    return lambda: System(study_of({f"x{i}": box for i in range(d)}), simulate, mean)


TURN = ortho_group.rvs(6, random_state=1)


def rotated(x: Point) -> Any:
    """An ellipsoid whose axes differ tenfold, and follow no input."""
    offset = TURN @ (x - [0.3, 0.65, 0.45, 0.75, 0.2, 0.6])
    return np.square(np.geomspace(1, 10, 6) * offset).sum()


def valley(x: Point) -> Any:
    """A narrow, curved valley, whose sides level off."""
    across = x[1:] - 0.15 - 0.9 * x[:-1] ** 2
    return 10 * math.log1p(60 * np.square(across).sum() + 4 * (x[0] - 0.7) ** 2)


def bounded(x: Point) -> Any:
    """Four of the eight inputs are best on a bound, and the others lean on those."""
    beyond = np.array([-0.2, 1.3, -0.1, 1.15])
    pressed = np.square(x[:4] - beyond) - np.square(beyond.clip(0, 1) - beyond)
    return 10 * pressed.sum() + 15 * np.square(x[4:] - 0.25 - 0.4 * x[:4]).sum()


def plateaus(x: Point) -> Any:
    """Terraces around the best designs, and flat ground beyond them."""
    steps = np.floor(8 * np.abs(x - [0.72, 0.31, 0.58, 0.22, 0.8]))
    return min(steps @ [3, 2, 2, 1, 1], 20)


def stocks(x: Point) -> Any:
    """Four newsvendors with whole units, whose demand is Poisson."""
    demand = np.arange(120)
    over, under = np.maximum(x[:, None] - demand, 0), np.maximum(demand - x[:, None], 0)
    chances = poisson.pmf(demand, np.array([[4], [9], [15], [24]]))
    return (chances * (over + np.array([[9], [4], [6], [2]]) * under)).sum()


def crews(x: Point) -> Any:
    """Five whole crews in a row. Wages rise with each, and delays with the smallest shares."""
    loads = np.array([2.3, 4.6, 3.1, 6.4, 1.4])
    return 2 * x.sum() + 25 * np.linalg.norm(loads / x, 4)


def iron_ore() -> System:
    price = {"low": 0, "high": 200}
    stock = {"low": 1, "high": 10000, "integer": True}
    study = study_of({"x0": price, "x1": stock, "x2": price, "x3": price}, MAX)
    return System(study, testbed_function("IRONORE-1", 3, study))


def whole(low: int, high: int) -> dict[str, Any]:
    return {"low": low, "high": high, "integer": True}


# The optima of the closed forms are exact. SimOpt's come from `search`, with 1,500 calls.
SHAPES = {
    "stocks-4": Case(closed_form(stocks, 4, normal(8), whole(0, 40)), 20.004, 75.37),
    "crews-5": Case(
        closed_form(crews, 5, skewed(0.08), whole(1, 15)), 72.758, 122.3, set_aside=True
    ),
    "rotated-6": Case(closed_form(rotated, 6, normal(0.5)), 0, 12.50, set_aside=True),
    "valley-4": Case(closed_form(valley, 4, normal(1)), 0, 32.29, set_aside=True),
    "bounded-8": Case(closed_form(bounded, 8, heavy_tailed(0.7)), 0, 26.54, set_aside=True),
    "plateaus-5": Case(closed_form(plateaus, 5, normal(1)), 0, 17, set_aside=True),
    "FIXEDSAN-1": Case(
        simopt("FIXEDSAN-1", 13, MIN, 5, low=0.01, high=10), 18.68, 36.57, set_aside=True
    ),
    "IRONORE-1": Case(iron_ore, 254643, 0, set_aside=True),
}

if __name__ == "__main__":
    main(SHAPES, __doc__)
