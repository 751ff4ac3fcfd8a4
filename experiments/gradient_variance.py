"""The variance of the plain, guided and residual gradient estimators (Wang and Zhang, section 5).

Each is drawn along a settled trajectory of the supply chain, with the design held fixed. The
agents follow rules unless --llm-model is given, and rules say nothing about how a language model
acts. All three estimators have the factor d, and gradients are on the unit cube.
"""

from collections.abc import Iterator
from itertools import count, product
from typing import Any

import torch
from harness import parser, show, silence, table
from rich.table import Table
from torch import Tensor

from sparring.algorithms.gradient.otl_guided import GuidedSettings, guided
from sparring.cli.scaffold import EXAMPLES
from sparring.pipeline.driver import Driver
from sparring.pipeline.problems import CostGradient
from sparring.seeds import derive
from sparring.verbs.job import Job
from sparring.verbs.opening import open_driver
from sparring.verbs.overrides import read_study

DESIGNS = {
    "on a slope": {"tax": 0.5, "subsidy": 3.0},
    "near the best": {"tax": 0.7, "subsidy": 2.3},
}
RADII = (0.1, 0.01)
SETTLING = 100


def draw(driver: Driver, theta: Tensor, radius: float, draws: int) -> dict[str, Tensor]:
    """`draws × d` of each estimator. A pair's branches share a seed, or have their own."""
    space, name = driver.space, driver.study.objective.name
    guide, rng, calls = CostGradient(driver.study, space), space.generator(0), count()

    def step(state: Any, x: Tensor, seed: int) -> Any:
        key = f"{theta.tolist()}/{radius}/{next(calls)}"
        [paid] = driver.system.simulator.advance(state, space.decode(x), [seed], [key])
        return paid.state

    def loss(state: Any, u: Tensor, seed: int) -> float:
        after = step(state, space.project(theta + radius * u), seed)
        return after[name] if after else torch.nan

    found: dict[str, list[Tensor]] = {}
    state, previous = None, torch.nan
    for k in range(-SETTLING, draws):
        state = step(state, theta, derive(k, "trajectory")) or state
        if k < 0:
            continue
        u = space.normal((space.d,), rng) / space.d**0.5
        leaning = guided(
            u, guide(theta, state), GuidedSettings.first_share, space.normal((1,), rng)
        )
        one, other, row = derive(k, "one"), derive(k, "other"), {}
        for kind, v in {"guided": leaning, "plain": u}.items():
            plus = loss(state, v, one)
            row[f"{kind}, shared seed"] = (plus - loss(state, -v, one)) / 2 * v
            row[f"{kind}, own seeds"] = (plus - loss(state, -v, other)) / 2 * v
        row |= {"residual": (plus - previous) * u, "one point": plus * u}
        previous = plus
        for kind, value in row.items():
            found.setdefault(kind, []).append(space.d / radius * value)
    stacked = {kind: torch.stack(values) for kind, values in sorted(found.items())}
    return {kind: values[values.isfinite().all(dim=1)] for kind, values in stacked.items()}


def measure(driver: Driver, draws: int) -> dict[str, Any]:
    rows = []
    for (place, design), radius in product(DESIGNS.items(), RADII):
        theta = driver.space.encode(design)
        for kind, gradients in draw(driver, theta, radius, draws).items():
            squares = (gradients - gradients.mean(dim=0)).square().sum(dim=1)
            rows.append(
                {
                    "design": place,
                    "radius": radius,
                    "estimator": kind,
                    "variance": squares.mean().item(),
                    "error": (squares.std() / len(squares) ** 0.5).item(),
                    "length": gradients.mean(dim=0).norm().item(),
                }
            )
    agents = driver.study.llm_for("agents")
    return {"agents": agents.model if agents else "rule-based", "draws": draws, "rows": rows}


def tables(result: dict[str, Any]) -> Iterator[Table]:
    title = "{agents} agents, {draws} draws of each estimator".format_map(result)
    columns = ["design", "δ", "estimator", "total variance", "its error", "length of the mean"]
    yield table(title, columns, ([*row.values()] for row in result["rows"]))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--draws", type=int, default=1000)
    options.add_argument("--llm-model")
    options.add_argument("--llm-url")
    given = options.parse_args()
    silence()
    file = EXAMPLES / "supply_chain" / "study.toml"
    study = read_study(file, None, given.llm_model, given.llm_url)
    with open_driver(Job(study)) as opened:
        show(measure(opened, given.draws), given.json, tables)
