"""One loss for all of a study's goals, for the algorithms that can only minimise a number.

Several objectives become an achievement function (Wierzbicki, 1980), whose aim moves along the
front from turn to turn, as in ParEGO (Knowles, 2006). A result that broke a limit is worse than
all that met them, by as much as it broke it (Deb, 2000).
"""

from functools import cache

from torch import Tensor
from torch.nn.functional import pad
from torch.quasirandom import SobolEngine

from sparring.algorithms.archive import Archive
from sparring.models.choice import reference_point, span, undominated
from sparring.study.goals import Goals

TIE_BREAK = 0.05
"""The weight of the objectives' sum beside the worst of them, which is ParEGO's."""
OVERSHOOT = 1.5
"""Aims reach beyond the ends of the front that is known, so that it can grow."""


class SingleLoss:
    """It is in the first objective's units. With one objective and no limit it is that loss.

    Its scales come from the rows before the present turn, so it is fixed throughout a turn, and
    depends on the results alone. Each turn is a quarter as long as all before it.
    """

    def __init__(self, goals: Goals, archive: Archive) -> None:
        self._goals, self._archive, self._start = goals, archive, len(archive)

    @property
    def turn(self) -> int:
        """Whenever this changes, so may the losses of earlier results."""
        return 0 if self._goals.is_plain else _turn(len(self._archive) - self._start)[0]

    def scored(self) -> Archive:
        """The archive with these losses in place of its own."""
        return self._archive.with_losses(self(self._archive.outcomes))

    def __call__(self, outcomes: Tensor) -> Tensor:
        """From `runs × m × outcomes` to `runs × m`, which is NaN where a goal is missing."""
        goals, count = self._goals, len(self._goals.objectives)
        turn, own = _turn(len(self._archive) - self._start)
        values = goals.values(outcomes)
        if goals.is_plain or not self._start + own:
            return values[..., 0]
        known = goals.values(self._archive.outcomes[:, : self._start + own])
        whole = known.isfinite().all(2)
        known = known.where(whole[..., None], 0)
        met = whole & (known[..., count:] <= 0).all(2)
        losses, seen = values[..., :count], known[..., :count]
        if count > 1:
            best = undominated(seen, met.where(met.any(1, keepdim=True), whole))
            low, high = span(seen, best)[0], reference_point(goals, seen, best, room=0)
            extent, aim = (high - low).abs().clamp_min(1e-12), aims(turn + 1, count)[turn].to(low)
            losses, seen = (
                low[..., :1] + extent[..., :1] * achievement((each - low) / extent, aim)[..., None]
                for each in (losses, seen)
            )
        lowest, highest = span(seen, whole)
        spread = (highest - lowest).where(highest > lowest, highest.abs().clamp_min(1))
        scale = known[..., count:].abs().amax(1, keepdim=True)
        excess = (values[..., count:].relu() / scale.where(scale > 0, 1)).sum(2, keepdim=True)
        return losses.where(excess == 0, losses.maximum(highest) + spread * excess)[..., 0]


def achievement(shares: Tensor, aim: Tensor) -> Tensor:
    """Of `… × objectives` that run from 0 to 1 along a front. An `aim` gives each a handicap."""
    return (shares + aim).amax(-1) + TIE_BREAK * shares.sum(-1)


@cache
def aims(size: int, objectives: int) -> Tensor:
    """`size × objectives` points of a simplex: its middle, and then ever more evenly spread."""
    cuts = SobolEngine(objectives - 1).draw(size + 1)[1:].sort(1).values
    weights = pad(pad(cuts, (1, 0)), (0, 1), value=1).diff()
    weights[0] = 1 / objectives
    return OVERSHOOT * weights


def _turn(size: int) -> tuple[int, int]:
    """The turn that so many results lead to, and how many came before it."""
    turn = start = 0
    while (following := start + 1 + start // 4) <= size:
        turn, start = turn + 1, following
    return turn, start
