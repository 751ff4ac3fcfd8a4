"""A population in the order of NSGA-II (Deb et al., 2002), for the genetic algorithm."""

from typing import NamedTuple

import torch
from deap import base, tools
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.goals.beliefs import observed
from sparring.study.goals import Goals


class Ranked(NamedTuple):
    row: int
    fitness: base.Fitness


def ranks(goals: Goals, archive: Archive, allowed: Tensor, size: int) -> Tensor:
    """`1 × n` places for the best `size` of a single run's `allowed` rows, and NaN for the rest.

    Rows that met the limits come first, by front and then by crowding; then the nearest.
    """
    values, count = observed(goals, archive)[0], len(goals.objectives)
    allowed = allowed[0] & values.isfinite().all(0)
    excess = values[count:].relu().nan_to_num()
    violation = (excess / excess.sum(1, keepdim=True)).nansum(0)
    kind = type("Losses", (base.Fitness,), {"weights": (-1.0,) * count})
    met = (allowed & (violation == 0)).nonzero()[:, 0].tolist()
    everyone = [Ranked(row, kind(values[:count, row].tolist())) for row in met]
    chosen = [each.row for each in tools.selNSGA2(everyone, size)] if everyone else []
    nearest = [row for row in violation.argsort().tolist() if allowed[row] and violation[row] > 0]
    places = torch.full_like(archive.y, torch.nan)
    for place, row in enumerate([*chosen, *nearest][:size]):
        places[0, row] = place
    return places
