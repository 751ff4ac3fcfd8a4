"""Families of random problems, on which `bo-trust` is tuned. Every run meets another member.

They are closed forms over a batch of runs, so a family takes seconds at a race's effort.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from testbed import study_of
from torch import Tensor
from torch.nn.functional import softplus

from sparring.study.space.cube import Space

Mean = Callable[[Tensor], Tensor]
"""From designs `runs × m × d` on the unit cube to their mean losses, `runs × m`."""


def uniform(low: float, high: float, *shape: int) -> Tensor:
    return low + (high - low) * torch.rand(shape)


def offsets(runs: int, d: int, ratio: float, margin: float = 0.12) -> Mean:
    """From a random centre, along turned axes whose lengths differ by up to `ratio`."""
    centre = uniform(margin, 1 - margin, runs, 1, d)
    axes = torch.linalg.qr(torch.randn(runs, d, d)).Q * ratio ** torch.rand(runs, 1, d)
    return lambda x: (x - centre) @ axes


def bowl(runs: int, d: int) -> Mean:
    turned = offsets(runs, d, 6)
    return lambda x: turned(x).square().sum(2)


def edge(runs: int, d: int) -> Mean:
    turned = offsets(runs, d, 3, margin=-0.35)
    return lambda x: turned(x).square().sum(2)


def cone(runs: int, d: int) -> Mean:
    turned, slopes = offsets(runs, d, 3), uniform(0.15, 0.85, runs, 1, d)
    return lambda x: (softplus(z := turned(x), 12) - slopes * z).sum(2)


def steps(runs: int, d: int) -> Mean:
    turned = offsets(runs, d, 2)
    return lambda x: (5 * turned(x)).round().abs().sum(2)


def banana(runs: int, d: int) -> Mean:
    turned = offsets(runs, d, 1, margin=0.25)

    def mean(x: Tensor) -> Tensor:
        z = turned(x)
        across = z[..., 1:] - 1.5 * z[..., :-1] ** 2
        return (0.1 + 20 * across.square().sum(2) + 2 * z[..., 0] ** 2).sqrt()

    return mean


def wells(runs: int, d: int) -> Mean:
    each = [(offsets(runs, d, 2.5), uniform(0.5, 1.5, runs, 1)) for _ in range(4)]
    return lambda x: sum(-depth * (-2.5 * at(x).square().sum(2)).exp() for at, depth in each)


def waves(runs: int, d: int) -> Mean:
    rates, phases = 4 * torch.randn(runs, d, 24), uniform(0, 2 * math.pi, runs, 1, 24)
    return lambda x: (x @ rates + phases).cos().sum(2) + 14 * (x - 0.5).square().sum(2)


def ripples(runs: int, d: int) -> Mean:
    centre = uniform(0.15, 0.85, runs, 1, d)
    return lambda x: ((z := x - centre).square() + 0.03 * (14 * z).sin().square()).sum(2)


def sparse(runs: int, d: int) -> Mean:
    few, rest = waves(runs, 3), bowl(runs, d - 3)
    return lambda x: few(x[..., :3]) + 0.1 * rest(x[..., 3:])


def queues(runs: int, d: int) -> Mean:
    """Capacity costs, and delay blows up where a station's mix of it is too low."""
    mix = torch.eye(d) + 0.4 * torch.rand(runs, d, d) ** 3
    load, price = uniform(0.05, 0.5, runs, 1, d), uniform(10, 40, runs, 1, d)
    return lambda x: (price * x + 1 / (0.02 + softplus(x @ mix - load, 15))).sum(2)


def paths(runs: int, d: int) -> Mean:
    """The longest of some paths through tasks, each of which is dear to hurry."""
    routes, price = (torch.rand(runs, d, 6) < 0.35).float(), uniform(0.5, 2, runs, 1, d)
    routes[:, range(d), [at % 6 for at in range(d)]] = 1
    return lambda x: ((t := 0.05 + 8 * x) @ routes).norm(4, 2) + (price / t).sum(2)


def cliff(runs: int, d: int) -> Mean:
    """A profit that rises towards an edge, and is lost beyond it."""
    turned = offsets(runs, d, 1, margin=0.25)

    def mean(x: Tensor) -> Tensor:
        z = turned(x)
        height = (1 + 1.2 * z[..., 0]).relu() * (-25 * z[..., 0]).sigmoid()
        return -height * (-3 * z[..., 1:].square().sum(2)).exp()

    return mean


def stock(runs: int, d: int) -> Mean:
    """Separate costs, each steeper on one side of its best."""
    best, short = uniform(0.15, 0.85, runs, 1, d), uniform(2, 9, runs, 1, d)
    weight = uniform(0.3, 1.5, runs, 1, d)
    return lambda x: (weight * (x + short * softplus(best - x, 14))).sum(2)


@dataclass(frozen=True)
class Family:
    draw: Callable[[int, int], Mean]
    d: int
    noise: float
    """Its standard deviation at the best design, as a share of the gap to the median design."""
    growth: float = 0
    """How much more that is at the median design."""
    levels: int = 0
    """Of every input, if they are integers."""


FAMILIES = {
    "bowl-5": Family(bowl, 5, 0.05),
    "bowl-2": Family(bowl, 2, 0.25),
    "edge-7": Family(edge, 7, 0.04),
    "cone-8": Family(cone, 8, 0.06, 0.05),
    "steps-4": Family(steps, 4, 0.1),
    "banana-3": Family(banana, 3, 0.03),
    "banana-4": Family(banana, 4, 0),
    "ripples-16": Family(ripples, 16, 0.01),
    "wells-5": Family(wells, 5, 0.03),
    "waves-3": Family(waves, 3, 0.12),
    "sparse-12": Family(sparse, 12, 0.05),
    "queues-6": Family(queues, 6, 0.03, 0.15),
    "paths-10": Family(paths, 10, 0.08, 0.15),
    "cliff-3": Family(cliff, 3, 0.12, -0.08),
    "stock-6": Family(stock, 6, 0.12, 0.1, levels=25),
    "counts-4": Family(queues, 4, 0.08, 0.15, levels=10),
}


class Members:
    """A batch of a family's members, scaled so that a mean loss is a regret."""

    def __init__(self, family: Family, runs: int, seed: int = 0) -> None:
        whole = {"high": family.levels - 1, "integer": True} if family.levels else {}
        study = study_of({f"x{i}": {"low": 0, "high": 1} | whole for i in range(family.d)})
        self.family, self.runs, self.space = family, runs, Space(study, dtype=torch.float32)
        torch.manual_seed(seed)
        self._mean = family.draw(runs, family.d)

    def regret(self, x: Tensor) -> Tensor:
        best, median = self._references
        return (self._mean(x) - best) / (median - best)

    def simulate(self, x: Tensor, rng: torch.Generator) -> Tensor:
        regret = self.regret(x)
        sd = self.family.noise + self.family.growth * regret.clamp_max(3)
        return (regret + sd * self.space.normal(regret.shape, rng)).double()

    @cached_property
    def _references(self) -> tuple[Tensor, Tensor]:
        """The best mean loss that an evolutionary search finds, and the median one."""
        space, rng = self.space, self.space.generator(0)
        x = space.sample((self.runs, 2000), rng)
        median = self._mean(x).median(1, keepdim=True).values
        for radius in torch.logspace(-0.7, -2.7, 60):
            elite = x.take_along_dim(self._mean(x).topk(8, largest=False).indices[..., None], 1)
            moved = elite.repeat(1, 16, 1) + radius * space.normal((self.runs, 128, space.d), rng)
            x = torch.cat([elite, space.project(moved)], dim=1)
        return self._mean(x).amin(1, keepdim=True), median
