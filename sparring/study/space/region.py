"""The designs that meet the constraints, and the way to a near one from outside."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations, islice, product

import torch
from torch import Tensor
from torch.nn.functional import normalize

from sparring.study.space.axes import Axes
from sparring.study.space.polytope import Polytope

_SWEEPS = 6
_STEPS = 12
_PAIR_MOVES = 400
_BLOCK = 2**21
"""The most numbers in one intermediate tensor."""


class Region:
    """A polytope on a device. Its points are n × c offsets of the constrained inputs, in float64.

    Rounding to `dtype` and to decimals moves a point by a known error. Repairs aim inside each
    inequality by twice that error and settle for three times outside, so that after one more
    rounding a point is still within the five times that count as feasible.
    """

    def __init__(self, polytope: Polytope, device: torch.device, dtype: torch.dtype) -> None:
        self.axes = Axes(polytope.inputs.values(), device)
        self.matrix = torch.as_tensor(polytope.matrix, device=device)
        self.bound = torch.as_tensor(polytope.bound, device=device)
        self.equality = torch.as_tensor(polytope.equality, device=device)
        self.balanced = (self.matrix[self.equality] != 0).any(0)
        centre, middle = polytope.centre(), polytope.middle()
        self._middle = torch.as_tensor(centre if middle is None else middle, device=device)[None]
        self.anchors = torch.as_tensor(centre, device=device)[None]
        """Feasible points to fall back on. The more there are, the nearer one is."""

        constraints = len(polytope.bound) - polytope.equality.sum() // 2
        self._sweeps = 1 if constraints == 1 else _SWEEPS
        relative, absolute = self._rounding_error(dtype)
        tilt, shift = self.matrix.abs() * relative, self.matrix.abs() @ absolute
        # Rows with whole coefficients add up exactly. The others lose their last digit.
        fractional = ((self.matrix != 0) & ~self.axes.integer | (self.matrix % 1 != 0)).any(1)
        tilt += 4e-16 * self.matrix.abs() * fractional[:, None]
        self._loose = (self.matrix - 3 * tilt, self.bound + 3 * shift)
        self._loosest = (self.matrix - 5 * tilt, self.bound + 5 * shift)
        inward = 2.0 * ~self.equality
        self._strict = (self.matrix + inward[:, None] * tilt, self.bound - inward * shift)

    def holds(self, w: Tensor) -> Tensor:
        """Whether each of n points meets every constraint."""
        return _within(w, *self._loosest)

    def project(self, w: Tensor) -> Tensor:
        """Rounded points, with the infeasible ones repaired."""
        rounded = self.axes.rounded(w)
        return self._mend(rounded, self.repair, w)

    def repair(self, w: Tensor) -> Tensor:
        """Feasible points near these. Each stage takes on those that the one before it left."""
        axes = self.axes
        w = self._slide(axes.clamped(w), torch.ones_like(axes.integer))
        if axes.any_integer:
            w = self._slide_reals(self._round(w))
            w = self._mend(w, self._step, w)
            w = self._mend(w, self._retreat, w)
        return self._mend(w, self._fall_back, w)

    def _mend(self, w: Tensor, stage: Callable[[Tensor], Tensor], starts: Tensor) -> Tensor:
        """Replace each infeasible point of w with what `stage` makes of its start."""
        outside = (~_within(w, *self._loose)).nonzero()[:, 0]
        if len(outside):
            index = outside.expand(w.shape[1], -1)
            w.T.scatter_(1, index, stage(starts.T.gather(1, index).T).T)
        return w

    def _slide(self, w: Tensor, movable: Tensor) -> Tensor:
        """Project onto each broken row in turn, by distance in the cube, ignoring wholeness."""
        weights = self.axes.slopes(w).square() * movable
        for _ in range(self._sweeps):
            before = w
            for row, bound in zip(*self._strict, strict=True):
                w = self._meet(w, row, bound, weights)
            if w is before:
                break
        return w

    def _slide_reals(self, w: Tensor) -> Tensor:
        return w if self.axes.all_integer else self._slide(w, ~self.axes.integer)

    def _meet(self, w: Tensor, row: Tensor, bound: Tensor, weights: Tensor) -> Tensor:
        """Move until row · w ≤ bound, by Newton's method. Inputs that reach a bound drop out."""
        stop = torch.where(row > 0, 0.0, self.axes.span)
        # Rounding follows where every input is an integer, so a near miss is as good as a hit.
        enough = 0.25 * row.abs().max() if self.axes.all_integer else 1e-15 * bound.abs()
        for _ in range(_STEPS):
            excess = torch.addmv(-bound, w, row)
            if excess.max() <= enough:
                break
            moving = (w - stop).sign_().mul_(weights * row.abs())
            rate = moving @ row
            needed = (excess > enough) & (rate > 0)
            if not needed.any():
                break
            w = self.axes.clamped(
                moving.mul_(torch.where(needed, -excess / rate, 0)[:, None]).add_(w)
            )
        return w

    def _round(self, w: Tensor) -> Tensor:
        """Round integers one by one, passing each error on, so that a plain sum is kept."""
        signs = self._leading_row.sign() * self.axes.integer
        columns, carry = list(w.T), w.new_zeros(len(w))
        for index, sign in enumerate(signs.tolist()):
            if sign:
                owed = columns[index].add(carry, alpha=sign)
                columns[index] = owed.round()
                carry = (owed - columns[index]).mul_(sign)
        return self.axes.rounded(torch.stack(columns).T)

    def _step(self, w: Tensor) -> Tensor:
        """Move one or two integers by one at a time, while that lessens the violation."""
        blocks = w.split(max(1, _BLOCK // (len(self._moves) * len(self.bound))))
        return self._slide_reals(torch.cat([self._descend(block) for block in blocks]))

    def _descend(self, w: Tensor) -> Tensor:
        matrix, bound = self._loose
        moves, scale = self._moves, self.matrix.abs().amax(1).clamp(min=1e-300)
        effects = moves @ matrix.T / scale
        w, active = w.clone(), torch.arange(len(w), device=w.device)
        for _ in range(_STEPS):
            here = w[active]
            excess = (here @ matrix.T - bound) / scale
            after = (excess[:, None] + effects).clamp_(min=0).sum(-1)
            blocked = (here <= 0).double() @ (moves < 0).double().T
            blocked += (here >= self.axes.span).double() @ (moves > 0).double().T
            least, best = after.masked_fill_(blocked > 0, torch.inf).min(1)
            better = least < excess.clamp(min=0).sum(1) - 1e-9
            w[active[better]] += moves[best[better]]
            active = active[better & (least > 0)]
            if not len(active):
                break
        return w

    def _retreat(self, w: Tensor) -> Tensor:
        """Come in towards the middle, which serves many constraints at once, and round again."""
        w = self._reached(self._middle, w, torch.ones_like(self.axes.integer))
        return self._step(self._slide_reals(self._round(w)))

    def _fall_back(self, w: Tensor) -> Tensor:
        """Take the nearest anchor's integers, and go from its reals as far towards w as allowed."""
        axes = self.axes
        here, there = (axes.coordinates(points) * axes.integer for points in (w, self.anchors))
        exact = "donot_use_mm_for_euclid_dist"
        blocks = here.split(max(1, _BLOCK // len(there)))
        nearest = [torch.cdist(block, there, compute_mode=exact).argmin(1) for block in blocks]
        anchor = self.anchors[torch.cat(nearest)]
        w = self._reached(anchor, w, ~axes.integer)
        return torch.where(_within(w, *self._loose)[:, None], w, anchor)

    def _reached(self, start: Tensor, goal: Tensor, movable: Tensor) -> Tensor:
        """As far from a feasible start towards the goal as the constraints allow."""
        span = self.axes.span
        equalities = normalize(self.matrix[self.equality] * span * movable, eps=1e-300)
        way = (goal - start) * movable / span
        way = (way - way @ torch.linalg.pinv(equalities) @ equalities) * span * movable
        matrix, bound = (part[~self.equality] for part in self._strict)
        room = torch.cat([bound - start @ matrix.T, start, span - start], 1).clamp(min=0)
        rate = torch.cat([way @ matrix.T, -way, way], 1)
        share = torch.where(rate > 0, room / rate, 1).amin(1, keepdim=True).clamp(max=1)
        return self.axes.clamped(start + share * way)

    @cached_property
    def _leading_row(self) -> Tensor:
        """The row that rounding takes care of: an equality if there is one, then the longest."""
        integers = ((self.matrix != 0) & self.axes.integer).sum(1)
        return self.matrix[(integers * (1 + self.equality * len(self.axes.span))).argmax()]

    @cached_property
    def _moves(self) -> Tensor:
        """moves × c: steps of ±1 in one integer, and then in two."""
        units = torch.diag(self.axes.integer.double())[self.axes.integer]
        pairs = (
            s * a + t * b for a, b in combinations(units, 2) for s, t in product((1, -1), repeat=2)
        )
        return torch.stack([*units, *-units, *islice(pairs, _PAIR_MOVES)])

    def _rounding_error(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Each offset w may come to be off by relative × w + absolute."""
        axes = self.axes
        storage = torch.finfo(dtype).eps * (1 + axes.log * axes.log_width)
        decimals = torch.where(self.balanced, 1e-13, 1e-11).double()
        size = torch.where(axes.log, axes.low, axes.span)
        relative = storage + decimals * axes.log
        absolute = decimals * size + storage * axes.log * size + 2e-16 * axes.low.abs()
        inexact = ~axes.integer | (storage * (axes.span + axes.log * axes.low) > 0.5)
        return relative * inexact, absolute * ~axes.integer


def _within(w: Tensor, matrix: Tensor, bound: Tensor) -> Tensor:
    return torch.addmm(-bound[:, None], matrix, w.T).amax(0) <= 0
