"""Cross-validation: which fits enter the ensemble, and how well it predicts rows it never saw."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sparring.models.gp.fit import fit_gp
from sparring.replicas.em.algorithm import Mechanism, Passes, em_iterates
from sparring.replicas.em.table import DataTable, Wiring

FOLDS = 5
MEMBERS = 4
EPSILON = 1e-6
"""ε in the weights, for losses of variance 1."""


@dataclass(frozen=True)
class Candidate:
    """One start of one skeleton at one checkpoint."""

    mechanisms: list[Mechanism]
    """Fitted on all rows: a batch of one."""
    held_out: Tensor
    """`n`: the loss by the forward pass alone, from the fit that left the row's fold out."""
    residuals: Tensor
    """`2 × n × measured`: of the fits that left the row out, and of the fit to all rows."""


def assign_folds(rows: Tensor) -> Tensor:
    """The fold of each of `n × columns` rows, dealt in turn.

    Repeats of a design share a fold, or each would give its twins away; but not if the designs
    are too few to fill the folds.
    """
    seen: dict[tuple[float, ...], int] = {}
    designs = [seen.setdefault(tuple(row), len(seen)) for row in rows.tolist()]
    groups = designs if len(seen) >= FOLDS else range(len(rows))
    return torch.tensor(groups, dtype=torch.long, device=rows.device) % FOLDS


def cross_validate(
    wiring: Wiring, table: DataTable, rng: torch.Generator, *, chain: bool
) -> Iterator[Candidate]:
    """Every start and checkpoint of a wiring.

    A chain's replica feeds the state's noise on to the loss, so there the residuals are of each
    node given its parents' data.
    """
    folds = assign_folds(table.given)
    rows = torch.arange(len(table), device=folds.device)
    training = folds != torch.arange(FOLDS + 1, device=folds.device)[:, None]  # the last: all rows
    columns = {node.column: index for index, node in enumerate(wiring)}
    measured = [columns[column] for column in range(table.measured.shape[1])]
    for mechanisms in em_iterates(wiring, table, training, rng):
        graph = Passes(mechanisms, table, slice(None))
        forward = graph.forward(mechanisms, clamped=False)
        local = graph.forward(mechanisms, clamped=True) if chain else forward
        residuals = table.measured - local[measured].permute(1, 2, 0)
        for first in range(0, forward.shape[1], FOLDS + 1):
            whole = first + FOLDS
            yield Candidate(
                [replace(each, weights=each.weights[whole, None]) for each in mechanisms],
                forward[-1, first + folds, rows],
                torch.stack([residuals[first + folds, rows], residuals[whole]]),
            )


@dataclass(frozen=True)
class Selection:
    """The top skeletons by index, each with its best candidate, its error and its weight."""

    indices: list[int]
    members: list[Candidate]
    errors: Tensor
    weights: Tensor

    def mixed(self, values: Sequence[Tensor]) -> Tensor:
        """The weighted sum of one tensor a member."""
        return torch.stack(list(values), -1) @ self.weights


@dataclass(frozen=True)
class SkeletonFit:
    """How well the chosen skeletons predict one measured column."""

    column: int
    residuals: Tensor
    """`2 × n × measured`, as a candidate's."""
    held_out: Tensor
    """`n` levels."""
    errors: Tensor
    """Their mean squares: for the loss each member's, and otherwise that of their mixture."""
    noise_by_gp: float


def select(candidates: Sequence[Sequence[Candidate]], table: DataTable, rows: Tensor) -> Selection:
    """Line 17 for each skeleton, then the top K weighted by inverse error, judged on `rows`."""

    def error(candidate: Candidate) -> Tensor:
        return (candidate.held_out - table.measured[:, -1])[rows].square().nanmean()

    best = [min(fits, key=lambda fit: float(error(fit))) for fits in candidates]
    errors, order = torch.stack([error(each) for each in best]).sort(stable=True)
    errors, indices = errors[:MEMBERS], order[:MEMBERS].tolist()
    members = [best[index] for index in indices]
    return Selection(indices, members, errors, inverse_error_weights(errors))


def inverse_error_weights(errors: Tensor) -> Tensor:
    weights = 1 / (errors + EPSILON)
    return weights / weights.sum()


def ensemble_held_out(candidates: Sequence[Sequence[Candidate]], table: DataTable) -> Tensor:
    """Each row's level, by an ensemble that was fitted and selected without that row's fold."""
    folds = assign_folds(table.given)
    levels = torch.zeros_like(table.measured[:, -1])
    for fold in range(FOLDS):
        chosen = select(candidates, table, folds != fold)
        levels = levels.where(folds != fold, chosen.mixed([m.held_out for m in chosen.members]))
    return levels


def gp_held_out(table: DataTable, levels: Tensor) -> tuple[Tensor, float]:
    """A plain GP's predictions of `levels[n]` on the same folds, and the noise variance it sees.

    With few rows in many dimensions, a GP takes noise for signal and is then too sure of itself.
    So its own estimate is averaged with the held-out error that its uncertainty leaves unexplained.
    """
    folds = assign_folds(table.given)
    left_out = folds == torch.arange(FOLDS, device=folds.device)[:, None]
    x = (table.given / math.sqrt(12) + 0.5).expand(FOLDS, -1, -1)  # its priors are for a unit cube
    gp = fit_gp(x, levels.to(x).where(~left_out, torch.nan))
    mean, variance = (each.gather(0, folds[None])[0] for each in gp.predict(x))
    unexplained = ((mean - levels).square() - variance).nanmean().clamp(min=0)
    return mean, float(gp.noise.square().mean() + unexplained) / 2


def r_squared(predictions: Tensor, observed: Tensor) -> float:
    """The share of variance explained; 0 where there is none to explain."""
    predictions, observed = (each[~observed.isnan()] for each in (predictions, observed))
    variance = (observed - observed[0]).var(correction=0)
    return float(1 - (predictions - observed).square().mean() / variance) if variance > 0 else 0.0
