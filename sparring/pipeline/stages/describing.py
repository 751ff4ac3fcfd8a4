"""What the report shows of surrogate agents: their predictions, and their responses to inputs."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from sparring.agents.policies import Decision
from sparring.journal.surrogates import KindRecord, PartRecord
from sparring.replicas.agents.regression import FAMILIES
from sparring.replicas.agents.rollouts import RolloutResult
from sparring.replicas.agents.society import SurrogateSociety
from sparring.replicas.agents.surrogate import Learnt
from sparring.simulators.steady_state import warm_up
from sparring.study.space.cube import Space
from sparring.study.spec import Design

SWEPT_INPUTS, SWEEP = 4, 7
SHOWN_DECISIONS = 200

Swept = Mapping[str, list[RolloutResult]]
"""For some inputs, a rollout at each design of its sweep."""


def sweeps(space: Space, best: Tensor, size: int) -> dict[str, list[Design]]:
    """Designs along the first inputs. They are fewer beside a search of few rollouts."""
    found, points = {}, SWEEP if size >= 16 * SWEEP else 3
    for at, name in enumerate(space.names[:SWEPT_INPUTS]):
        line = best.repeat(points, 1)
        line[:, at] = torch.linspace(0, 1, points, device=best.device)
        line = space.project(line)
        designs = map(space.decode, line[line[:, at].argsort()])
        found[name] = [*{design[name]: design for design in designs}.values()]
    return found


def describe_kinds(society: SurrogateSociety, swept: Swept) -> list[KindRecord]:
    return [_kind(society, kind, swept) for kind in society.kinds]


def _kind(society: SurrogateSociety, kind: str, swept: Swept) -> KindRecord:
    learnt, kinds = society.kinds[kind], society.cast.kinds

    def own(decisions: Sequence[Decision]) -> list[Decision]:
        return [each for each in decisions if each.player == "model" and kinds[each.agent] == kind]

    shown = np.unique(np.linspace(0, len(learnt.decisions) - 1, SHOWN_DECISIONS).astype(int))
    tables = {
        name: [learnt.whole.table(own(result.decisions)) for result in results]
        for name, results in swept.items()
    }
    deciders = [
        d.agent for segment in society.segments for each in segment for d in own(each.decisions)
    ]
    return KindRecord(
        name=kind,
        agents=len({*deciders}),
        decisions=len(deciders),
        designs=[learnt.decisions[row].view.design for row in shown],
        parts=[_part(learnt, at, shown, tables) for at in range(len(learnt.whole.models))],
    )


def _part(
    learnt: Learnt, at: int, shown: np.ndarray, tables: Mapping[str, list[np.ndarray]]
) -> PartRecord:
    real, predicted = learnt.real[:, at], learnt.held_out[:, at]
    asked = ~np.isnan(real)
    weights = learnt.whole.models[at].weights.tolist()
    return PartRecord(
        name=learnt.whole.form.parts[at].name,
        families={family: w for family, w in zip(FAMILIES, weights, strict=True) if w},
        r2=learnt.r2[at],
        real=[float(real[row]) if asked[row] else None for row in shown],
        predicted=[float(predicted[row]) if asked[row] else None for row in shown],
        responses={name: [_mean(table[:, at]) for table in each] for name, each in tables.items()},
    )


def _mean(values: np.ndarray) -> float | None:
    """After the warm-up."""
    kept = [value for value in values[warm_up(len(values)) :].tolist() if not math.isnan(value)]
    return sum(kept) / len(kept) if kept else None
