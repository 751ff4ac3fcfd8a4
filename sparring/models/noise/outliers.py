"""Values that lie far from what the other designs predict, found by a trimmed Gaussian process."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sparring.models.gp.fit import GP, QUICK
from sparring.models.gp.scaling import ABSURD, winsorise
from sparring.models.gp.warping import fit_warped

FAR = 4.0
"""In standard deviations. Gaussian noise goes further about once in 16,000 draws."""
NEGLIGIBLE = 0.02
"""The share of the values' spread below which a miss is only the model's own imprecision."""
BIMODAL = 0.72
"""The share of variance that lies between two clusters. Cutting a Gaussian in two gives 0.64."""
MANY, MODES_APART = 0.2, 3.0
"""A model can split any scatter in two, so this share of outliers must lie this far out."""
FEWEST_ROWS = 8
REFITS = 3
WARM = replace(QUICK, steps=4)
MAD_TO_SD = 1.4826


@dataclass(frozen=True)
class Outliers:
    """Both are `runs × n`."""

    typical: Tensor
    """What the design of each row gives in an ordinary run, judged without that row."""
    distance: Tensor
    """How far each value lies from that, where 1 is the furthest that an ordinary run goes."""

    @property
    def flagged(self) -> Tensor:
        return self.distance > 1


def find_outliers(x: Tensor, y: Tensor) -> Outliers:
    """For features `runs × n × f` and values `runs × n`, where NaN marks a row to ignore.

    Many outliers would pass for noise, and hide each other. So all that look odd are left out
    first, and each is then judged by a fit to the rest.
    """
    if y.shape[1] == 0:
        return Outliers(y, y)
    left_out = penalties(y)
    rest = y.masked_fill(left_out, torch.nan)
    left_out |= (winsorise(rest) - rest).abs() > 0
    if y.isfinite().sum(1).max() < FEWEST_ROWS:
        level = y.masked_fill(left_out, torch.nan).nanmedian(1, keepdim=True).values
        return Outliers(level.expand_as(y), torch.zeros_like(y).masked_fill(left_out, torch.inf))

    gp = fit_warped(x, y.masked_fill(left_out, torch.nan), QUICK)
    plain = found = _judge(gp, y)
    suspects = left_out | found.flagged | _odd(gp, y.masked_fill(left_out, torch.nan))
    for refit in range(REFITS):
        if suspects.equal(left_out):
            break
        left_out, rest = suspects, y.masked_fill(suspects, torch.nan)
        gp = fit_warped(x, rest, WARM, gp.posterior.kernel) if refit else fit_warped(x, rest, QUICK)
        found = _judge(gp, y)
        suspects = found.flagged
    apart = found.distance.where(found.flagged, torch.nan).nanmedian(1, keepdim=True).values
    many = found.flagged.sum(1, keepdim=True) > MANY * y.isfinite().sum(1, keepdim=True)
    spurious = many & (apart < MODES_APART)
    return Outliers(
        plain.typical.where(spurious, found.typical), plain.distance.where(spurious, found.distance)
    )


def penalties(y: Tensor) -> Tensor:
    """`runs × n`: high values of one order that dwarf all others, even as the majority."""
    excess = y - y.nan_to_num(torch.inf).amin(1, keepdim=True)
    highest = excess.nan_to_num().amax(1, keepdim=True)
    high = excess > highest / 2
    others = excess.masked_fill(high, 0).nan_to_num().amax(1, keepdim=True)
    return high & (others > 0) & (ABSURD * others < highest)


def spread(y: Tensor) -> Tensor:
    """`runs × 1`: the median absolute deviation of `runs × n`, scaled to a standard deviation."""
    deviations = (y - y.nanmedian(1, keepdim=True).values).abs()
    return MAD_TO_SD * deviations.nanmedian(1, keepdim=True).values


def _odd(gp: GP, y: Tensor) -> Tensor:
    """The rows whose held-out errors are large beside most rows', or lie in a second mode."""
    mean, variance = gp.warped().leave_one_out()
    errors = (gp.scaling.apply(y) - mean) / (variance + gp.posterior.kernel.noise[:, None]).sqrt()
    far = (errors - errors.nanmedian(1, keepdim=True).values).abs() > FAR * spread(errors)
    return far | _lesser_mode(errors) | _lesser_mode(y - gp.leave_one_out()[0])


def _lesser_mode(errors: Tensor) -> Tensor:
    """The smaller of two clusters, if the errors fall into two (Otsu, 1979)."""
    errors = errors - errors.nanmean(1, keepdim=True)
    ordered, count = errors.sort(1).values, errors.isfinite().sum(1, keepdim=True)
    below = torch.arange(1, errors.shape[1] + 1, device=errors.device)
    sums = ordered.cpu().cumsum(1).to(ordered)  # CUDA adds in any order.
    between = sums.square() * count / (below * (count - below))
    most, cut = between.nan_to_num(0, 0, 0).max(1, keepdim=True)
    threshold = ordered.gather(1, cut)
    lesser = torch.where(2 * (cut + 1) < count, errors <= threshold, errors > threshold)
    return lesser & (most > BIMODAL * errors.square().nansum(1, keepdim=True))


def _judge(gp: GP, y: Tensor) -> Outliers:
    """The noise is taken as even on both sides, so a long tail that the warp hides is flagged."""
    mean, variance = gp.warped().leave_one_out()
    typical, noise = gp.scaling.restore(mean, gp.posterior.kernel.noise[:, None].double())
    furthest, _ = gp.scaling.restore(mean + FAR * variance.sqrt() * (y - typical).sign(), variance)
    reach = torch.hypot(furthest - typical, FAR * noise.sqrt())
    lowest, highest = (sign * (sign * y).nan_to_num(torch.inf).amin(1, True) for sign in (1, -1))
    least = torch.maximum(NEGLIGIBLE * spread(y), _reach_of_counts(y - lowest, typical - lowest))
    miss = (y - typical.clamp(lowest, highest)).abs()  # A model may stray beyond every value.
    return Outliers(typical, miss / reach.maximum(least))


def _reach_of_counts(y: Tensor, typical: Tensor) -> Tensor:
    """`runs × n`: how far Poisson's noise goes, if `y` are whole steps from 0; or else two steps.

    Counts tie so often that a model may see no noise in them. A step is the least gap between two.
    """
    gaps = y.sort(1).values.diff(dim=1)
    step = gaps.where(gaps > 0, torch.inf).amin(1, keepdim=True)
    whole = ((y / step - (y / step).round()).nan_to_num().abs() < 1e-6).all(1, keepdim=True)
    return step * torch.where(whole, FAR * (typical.relu() / step + 1).sqrt(), 2)
