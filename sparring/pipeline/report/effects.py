"""What changing one input would do, by a Gaussian process of all that has been evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sparring.gp.fit import GP, THOROUGH, Effort, fit_gp
from sparring.pipeline.report.findings import Findings
from sparring.pipeline.storage.readings import as_row
from sparring.study.constraints import constraints_of
from sparring.study.history import Row
from sparring.study.space import Space
from sparring.study.spec import Choice, Design, Range, Study

LEAST_ROWS = 8
SETTINGS = 33
EFFORT = Effort(1024, THOROUGH.tuning_rows, THOROUGH.steps, THOROUGH.starts)


@dataclass(frozen=True)
class Effect:
    """The change in the objective, at each setting of one input, from its value at a design."""

    name: str
    settings: list[Any]
    change: NDArray[np.float64]
    margin: NDArray[np.float64]
    """Half the width of the change's 95% interval."""
    feasible: NDArray[np.bool_]

    @property
    def peak(self) -> int:
        return int(np.abs(self.change).argmax())


@dataclass(frozen=True)
class Effects:
    design: Design
    inputs: list[Effect]
    """The largest first."""
    rows: int
    settled: bool
    """False if the rows are bare rounds of a chain, which has had no time to settle."""
    r2: float | None
    """Of each row predicted from the others, unless the objective never varies."""


def estimate_effects(findings: Findings) -> Effects | None:
    study = findings.study
    rows = _succeeded(findings.history + findings.evaluations)
    if not (settled := len(rows) >= LEAST_ROWS or not study.chain):
        rows = _succeeded([as_row(entry, study) for entry in findings.entries if entry.finished])
    if len(rows) < LEAST_ROWS or not (best := findings.best(rows)):
        return None
    design, space = findings.design or best.design, Space(study)
    x = space.features(space.encode_all([row.design for row in rows]))
    y = torch.tensor([row.value for row in rows], dtype=torch.float64)
    gp = fit_gp(x[None], study.objective.sign * y[None], EFFORT)
    effects = [_effect(gp, study, space, design, name) for name in study.searched]
    effects.sort(key=lambda effect: -abs(effect.change[effect.peak]))
    return Effects(design, effects, gp.rows.shape[1], settled, _held_out_r2(gp))


def _succeeded(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row.value is not None]


def _effect(gp: GP, study: Study, space: Space, design: Design, name: str) -> Effect:
    settings = _settings(study.inputs[name], design[name])
    moved = [design | {name: setting} for setting in settings]
    change, sd = _differences(gp, space.features(space.encode_all([design, *moved])))
    tied = [constraint for constraint in constraints_of(study) if name in constraint.coefficients]
    feasible = np.array([all(constraint.nearly_met(d) for constraint in tied) for d in moved])
    return Effect(
        name, settings, study.objective.sign * change.numpy(), 1.96 * sd.numpy(), feasible
    )


def _settings(entry: Range | Choice, own: Any) -> list[Any]:
    if isinstance(entry, Choice):
        return [*entry.choices]
    spread = (np.geomspace if entry.log else np.linspace)(entry.low, entry.high, SETTINGS)
    return sorted({own, *(spread.round().astype(int) if entry.integer else spread).tolist()})


def _differences(gp: GP, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation, `m` each, of f(x[1:]) − f(x[0]) for `(1 + m) × f`."""
    posterior, x = gp.posterior, x[None]
    mean, _ = posterior.predict(x)
    explained = posterior.kernel(x, posterior.x) @ posterior.whitener.mT
    covariance = (posterior.kernel(x, x) - explained @ explained.mT)[0]
    variance = covariance.diagonal()[1:] + covariance[0, 0] - 2 * covariance[0, 1:]
    spread = gp.scaling.spread[0, 0]
    return spread * (mean[0, 1:] - mean[0, 0]), spread * variance.relu().sqrt()


def _held_out_r2(gp: GP) -> float | None:
    y = gp.posterior.y
    total = (y - y.nanmean()).square().nansum()
    missed = (y - gp.posterior.leave_one_out()[0]).square().nansum()
    return float(1 - missed / total) if total else None
