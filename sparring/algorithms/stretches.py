"""What a chain's short stretches of rounds say of whole evaluations at their designs.

A stretch lags behind the designs that came before it. A Gaussian process over the design and that
lag learns what the lag adds to each outcome, and it is taken out.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from sparring.algorithms.archive import QueryResult
from sparring.models.gp.fit import QUICK, fit_gp
from sparring.models.observations import Observations, joined
from sparring.simulators.steady_state import warm_up
from sparring.study.space.cube import Space

LAGS = (0.25, 0.5, 0.75, 0.9)
"""The shares of a past design's effect that might survive a round."""


def is_stretch(result: QueryResult) -> bool:
    """Whether it is real bare rounds that go on from others.

    A fresh start lags behind a state that no design made.
    """
    query, is_real = result.query, not result.state.numel()
    return is_real and bool(query.rounds) and query.start is not None and query.purpose == "search"


def settled(space: Space, results: Sequence[QueryResult]) -> Observations:
    """The stretches among the first run's results, each outcome corrected at its likeliest lag."""
    stretches = [*filter(is_stretch, results)]
    y = torch.stack([joined(each.loss[0], each.internals[0]) for each in stretches], dim=1)
    x = _lagged(space, results).repeat(len(y), 1, 1)
    gp = fit_gp(x, y.repeat_interleave(len(LAGS), dim=0), QUICK)
    unlagged = x.clone()
    unlagged[..., x.shape[2] // 2 :] = 0.5
    effects = gp.predict(x)[0] - gp.predict(unlagged)[0]
    likeliest = gp.posterior.log_evidence().view(len(y), -1).argmax(1)
    y = y - effects.unflatten(0, (len(y), -1))[torch.arange(len(y)), likeliest]
    return Observations(torch.stack([each.query.design[0] for each in stretches]), y.T)


def _lagged(space: Space, results: Sequence[QueryResult]) -> Tensor:
    """`lags × stretches × 2f`: the features, and how far their running means still differ."""
    rows, ends = [], dict[int | None, Tensor]()
    lags = results[0].query.design.new_tensor(LAGS)[:, None]
    for position, result in enumerate(results):
        own = space.features(result.query.design[:1]).expand(len(LAGS), -1)
        behind = ends.get(result.query.start, own) - own
        ends[position] = own + behind * lags**result.cost
        if is_stretch(result):
            counted = torch.arange(warm_up(result.cost), result.cost).to(lags) + 1
            left = behind * (lags**counted).mean(1, keepdim=True)
            rows.append(torch.cat([own, 0.5 + left], dim=1))
    return torch.stack(rows, dim=1)
