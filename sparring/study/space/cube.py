"""The designs of a study as points of the unit cube, where every algorithm works."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from sparring.study.inputs import Choice, Range
from sparring.study.space.axes import Axes, by_column, offset_of, value_at
from sparring.study.space.constraints import constraints_of
from sparring.study.space.grid import whole_points
from sparring.study.space.polytope import Polytope
from sparring.study.space.region import Region
from sparring.study.space.walk import Walk
from sparring.study.spec import Design, Study

_SOBOL_TRIALS = 4096
_CPU = torch.device("cpu")


class Space:
    """One coordinate for each searched input. Integers and choices sit at the centres of bins."""

    def __init__(
        self, study: Study, device: torch.device | str = "cpu", dtype: torch.dtype = torch.float64
    ) -> None:
        self.device, self.dtype = torch.device(device), dtype
        self.study, self._inputs = study, study.searched
        self.names = tuple(self._inputs)
        self.d = len(self.names)
        self.levels = tuple(map(_levels, self._inputs.values()))
        """How many values each coordinate has: 0 for a real."""
        self.choices = tuple(
            len(entry.choices) if isinstance(entry, Choice) and not entry.ordered else 0
            for entry in self._inputs.values()
        )
        """How many choices each coordinate has: 0 for a range, or for choices in order."""
        edges = [0, *accumulate(count or 1 for count in self.choices)]
        self.columns = tuple(tuple(range(edges[i], edges[i + 1])) for i in range(self.d))
        """The columns of `features` that each coordinate fills."""

        self._axes = Axes(self._inputs.values(), self.device)
        steps = (getattr(entry, "step", None) for entry in self._inputs.values())
        self._stepped = [at for at, step in enumerate(steps) if step]
        self._constraints = [c for c in constraints_of(study) if c.coefficients]
        self._tied: list[int] = []
        """The coordinates that some constraint names."""
        self._region: Region | None = None
        if self._constraints:
            polytope = Polytope.of(study, self._constraints)
            self._tied = [self.names.index(name) for name in polytope.inputs]
            self._region = Region(polytope, self.device, dtype)
            self._walk = Walk(self._region)
            self._region.anchors = torch.cat([self._region.anchors, self._walk.points])

    @property
    def size(self) -> int | None:
        """How many designs are feasible, or None if they are too many to list."""
        return None if self._grid is None else len(self._grid)

    def grid(self) -> Tensor:
        """size × d: every feasible design."""
        if self._grid is None:
            raise ValueError("This space has too many designs to list.")
        return self._grid.clone()

    def encode(self, design: Mapping[str, Any]) -> Tensor:
        """The d coordinates of a design, outside [0, 1] where it is out of bounds."""
        return self.encode_all([design])[0]

    def encode_all(self, designs: Sequence[Mapping[str, Any]]) -> Tensor:
        """n × d coordinates."""
        offsets = [[offset_of(v, design[k]) for k, v in self._inputs.items()] for design in designs]
        w = torch.tensor(offsets, dtype=torch.float64, device=self.device).reshape(-1, self.d)
        return self._axes.coordinates(w).to(self.dtype)

    def decode(self, x: Tensor) -> Design:
        """The feasible design at or near d coordinates, with the study's constants."""
        if self.dtype != torch.float64 or self.device != _CPU:
            return self._precise.decode(x)
        w = self._axes.rounded(self._axes.offsets(x.detach().to(_CPU).nan_to_num(0.5)))
        design = self._design(w)
        if self._region is None or self._exact(design):
            return design
        w[self._tied] = self._region.repair(w[None, self._tied])[0]
        # Where inequalities leave no room between them, only a shorter decimal can meet them all.
        repairs = [self._design(w, shorter) for shorter in (0, 3, 6)]
        nearly = design if self.contains(self.encode(design)) else repairs[0]
        return next(filter(self._exact, repairs), nearly)

    def designs_at(self, x: Tensor) -> list[Design]:
        """The designs at n × d feasible points. Unlike `decode` it repairs none, and is quick."""
        offsets = self._axes.rounded(self._axes.offsets(x.detach()))
        return [self._design(w) for w in offsets.cpu()]

    def project(self, x: Tensor) -> Tensor:
        """… × d feasible points near these. A feasible point stays where it is."""
        x = x.clamp(0, 1)
        if self._region is None and not self._axes.any_integer:
            return x
        w = self._axes.offsets(by_column(x.detach().reshape(-1, self.d)))
        if self._region is None:
            w = self._axes.rounded(w)
        elif len(self._tied) == self.d:
            w = self._region.project(w)
        else:
            tied = self._region.project(w[:, self._tied])
            w = self._axes.rounded(w)
            w[:, self._tied] = tied
        snapped = self._axes.coordinates(w).to(x.dtype).contiguous().reshape(x.shape)
        if self._axes.all_integer:
            return snapped
        # The way there and back must not wear down the last digit of a real that did not move.
        return torch.where(~self._axes.integer & ((snapped - x).abs() <= 1e-15 * x), x, snapped)

    def contains(self, x: Tensor) -> Tensor:
        """Whether each of … × d points is a design within the bounds, steps and constraints."""
        inside = self._within(x)
        if self._stepped:
            snapped = self._axes.coordinates(self._axes.rounded(self._axes.offsets(x.detach())))
            inside &= ((snapped - x)[..., self._stepped].abs() < 1e-6).all(-1)
        return inside

    def _within(self, x: Tensor) -> Tensor:
        inside = ((x >= -1e-12) & (x <= 1 + 1e-12)).all(-1)
        if self._region is None:
            return inside
        axes = self._region.axes
        w = axes.rounded(axes.offsets(x.detach().reshape(-1, self.d)[:, self._tied]))
        return inside & self._region.holds(w).reshape(inside.shape)

    def features(self, x: Tensor) -> Tensor:
        """… × f: the coordinates, with each choice as one-hot columns."""
        if not any(self.choices):
            return x
        parts = []
        for column, count in zip(x.split(1, dim=-1), self.choices, strict=True):
            if count:
                index = (column.detach() * count).floor().clamp(0, count - 1)
                column = (index == torch.arange(count, device=x.device)).to(x.dtype)
            parts.append(column)
        return torch.cat(parts, dim=-1)

    def generator(self, seed: int) -> torch.Generator:
        return torch.Generator(self.device).manual_seed(seed)

    def uniform(self, shape: Sequence[int], rng: torch.Generator) -> Tensor:
        return torch.rand(tuple(shape), generator=rng, device=self.device, dtype=self.dtype)

    def normal(self, shape: Sequence[int], rng: torch.Generator) -> Tensor:
        return torch.randn(tuple(shape), generator=rng, device=self.device, dtype=self.dtype)

    def sample(self, shape: Sequence[int], rng: torch.Generator) -> Tensor:
        """*shape × d random points, spread evenly over the feasible designs."""
        if self._region is None:
            return self.project(self.uniform((*shape, self.d), rng))
        draws = self.uniform((math.prod(shape), self.d + 1), rng)
        return self._walked(draws[:, 1:], draws[:, 0]).reshape(*shape, self.d)

    def middle(self, *shape: int) -> Tensor:
        """*shape × d copies of the feasible design that is nearest the centre."""
        centre = torch.full((*shape, self.d), 0.5, device=self.device, dtype=self.dtype)
        return self.project(centre)

    def sobol(self, n: int, seed: int) -> Tensor:
        """n × d feasible points that fill the space. A larger n only adds to them."""
        engine = SobolEngine(self.d + bool(self._region), scramble=True, seed=seed)
        count = max(n, _SOBOL_TRIALS if self._region else 1)
        draws = engine.draw(count, dtype=torch.float64).to(self.device, self.dtype)
        if self._region is None:
            return self.project(draws[:n])
        # The points that are feasible by luck keep the evenness of the sequence, so they go first.
        lucky = self._within(draws[:, :-1])
        lucky[_SOBOL_TRIALS:] = False
        kept = self.project(draws[lucky][:n, :-1])
        rest = draws[~lucky][: n - len(kept)]
        return torch.cat([kept, self._walked(rest[:, :-1], rest[:, -1])])

    def _walked(self, draws: Tensor, picks: Tensor) -> Tensor:
        draws = by_column(draws)
        w = self._axes.rounded(self._axes.offsets(draws))
        w[:, self._tied] = self._walk.draw(picks, draws[:, self._tied])
        return self._axes.coordinates(w).to(self.dtype).contiguous()

    def _design(self, w: Tensor, shorter: int = 0) -> Design:
        balanced = {name for c in self._constraints if c.equality for name in c.coefficients}
        values = {
            name: value_at(entry, offset, digits=(14 if name in balanced else 12) - shorter)
            for (name, entry), offset in zip(self._inputs.items(), w.tolist(), strict=True)
        }
        return {name: values.get(name, v.constant) for name, v in self.study.inputs.items()}

    def _exact(self, design: Design) -> bool:
        """Whether it meets the inequalities exactly, and the equalities but for rounding."""
        broken = any(c.excess(design) for c in self._constraints if not c.equality)
        return not broken and bool(self.contains(self.encode(design)))

    @cached_property
    def _precise(self) -> "Space":
        return Space(self.study)

    @cached_property
    def _grid(self) -> Tensor | None:
        if not all(self.levels):
            return None
        matrix, bound = self._axes.span.new_zeros(0, self.d), self._axes.span.new_zeros(0)
        if self._region is not None:
            matrix, bound = bound.new_zeros(len(self._region.bound), self.d), self._region.bound
            matrix[:, self._tied] = self._region.matrix
        w = whole_points(self._axes.span, matrix, bound)
        return None if w is None else self._axes.coordinates(w).to(self.dtype)


def _levels(entry: Range | Choice) -> int:
    if isinstance(entry, Choice):
        return len(entry.choices)
    return entry.steps + 1 if entry.counted.integer else 0
