"""Learn a society's agents from the paid rounds, judge the surrogates, and search on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sparring.agents.policies import Decision
from sparring.algorithms.society.emulation import Emulator
from sparring.algorithms.society.shortlist import Shortlist
from sparring.journal.surrogates import KindRecord, PartRecord, SurrogatesRecord
from sparring.replicas.agents.regression import FAMILIES, MEMBERS
from sparring.replicas.agents.replica import SocietyModel
from sparring.replicas.agents.rollouts import Course, Rollout, Runner
from sparring.replicas.agents.society import RealRound, SurrogateSociety, stretches_of
from sparring.replicas.agents.surrogate import Learnt, Surrogate
from sparring.replicas.agents.validation import DirectModel, Validation, failing
from sparring.seeds import derive
from sparring.simulators.society import Environment
from sparring.simulators.steady_state import warm_up
from sparring.study.space.cube import Space
from sparring.study.spec import Design

MOST_REPEATS = 4
"""Of each held-out trajectory."""
SWEPT_INPUTS, SWEEP = 4, 7
SHOWN_DECISIONS = 200


@dataclass(frozen=True)
class Lesson:
    record: SurrogatesRecord
    shortlist: Shortlist
    model: SocietyModel | None
    """For a race, unless the surrogates are in doubt."""


@dataclass
class Rehearser:
    """Plays whole evaluations with surrogates, and counts what they played."""

    run: Runner
    rounds: int
    seed: int
    courses: list[Course] = field(default_factory=list)

    def __call__(
        self, surrogates: Mapping[str, Surrogate], rollouts: Sequence[Rollout]
    ) -> list[Course]:
        self.courses += (courses := self.run(surrogates, rollouts) if rollouts else [])
        return courses

    def evaluations(
        self,
        society: SurrogateSociety,
        designs: Sequence[Design],
        scenarios: Sequence[int],
        keep: bool = False,
    ) -> list[Course]:
        seeds = {
            s: [derive(self.seed, "scenario", s, at) for at in range(self.rounds)]
            for s in {*scenarios}
        }
        rollouts = [
            Rollout(
                [design] * self.rounds, seeds[scenario], scenario % MEMBERS, keeps_decisions=keep
            )
            for design, scenario in zip(designs, scenarios, strict=True)
        ]
        return self(society.surrogates(), rollouts)

    def losses(
        self, society: SurrogateSociety, space: Space, x: Tensor, scenarios: Tensor
    ) -> Tensor:
        courses = self.evaluations(society, [*map(space.decode, x)], scenarios.tolist())
        return x.new_tensor([course.losses[warm_up(self.rounds) :] for course in courses]).mean(
            dim=1
        )


def learn_agents(
    environment: Environment,
    space: Space,
    rounds: Sequence[RealRound],
    run: Runner,
    size: int,
    seed: int,
) -> Lesson:
    """`size` is the number of rollouts for the search. With none, no surrogate is fitted."""
    length = environment.study.rounds
    stretches, play = stretches_of(rounds, length), Rehearser(run, length, seed)
    direct = DirectModel.fit(space, stretches, memory=warm_up(length))
    society = validation = emulator = None
    if not size:
        doubt: str | None = "the environment is too slow for them to play it"
    elif not any(each.decisions for each in rounds):
        doubt = "the paid rounds, played again, do not lead to the journalled prompts"
    else:
        society = SurrogateSociety.learn(environment.society, stretches, seed)
        validation = Validation.of(society, direct, play, min(max(size // 16, 2), MOST_REPEATS))
        doubt = validation.doubt
    if society and not doubt:
        emulator = Emulator.search(space, partial(play.losses, society, space), size, seed)
        if 2 * emulator.y.isnan().sum() > len(emulator.y):
            error = next(course.error for course in reversed(play.courses) if course.error)
            emulator, doubt = None, failing(error)
    played = space.encode_all([each.opening.design for each in rounds])
    shortlist = Shortlist.of(space, emulator.predict if emulator else direct.steady, played, seed)
    sweeps = _sweeps(space, shortlist.best, SWEEP if size >= 16 * SWEEP else 3) if emulator else {}
    kinds = []
    if society:
        swept = {
            k: play.evaluations(society, v, [0] * len(v), keep=True) for k, v in sweeps.items()
        }
        kinds = [_kind(society, kind, swept, rounds) for kind in society.kinds]
    record = SurrogatesRecord(
        fingerprint="",
        spent=0,
        free_rounds=sum(len(course.losses) for course in play.courses if not course.error),
        discarded=sum(bool(course.error) for course in play.courses),
        r2=validation.r2 if validation else None,
        direct_r2=validation.direct_r2 if validation else None,
        doubt=doubt,
        best=space.decode(shortlist.best),
        candidates=[*map(space.decode, shortlist.candidates)],
        sweeps=sweeps,
        kinds=kinds,
    )
    if not (society and emulator and validation):
        return Lesson(record, shortlist, None)
    expected = emulator.predict
    model = SocietyModel(
        partial(run, society.surrogates()), lambda x: expected(x)[0], validation.discrepancy
    )
    return Lesson(record, shortlist, model)


def _sweeps(space: Space, best: Tensor, points: int) -> dict[str, list[Design]]:
    sweeps = {}
    for at, name in enumerate(space.names[:SWEPT_INPUTS]):
        line = best.repeat(points, 1)
        line[:, at] = torch.linspace(0, 1, points, device=best.device)
        line = space.project(line)
        sweeps[name] = [
            *{(d := space.decode(x))[name]: d for x in line[line[:, at].argsort()]}.values()
        ]
    return sweeps


def _kind(
    society: SurrogateSociety,
    kind: str,
    swept: Mapping[str, list[Course]],
    rounds: Sequence[RealRound],
) -> KindRecord:
    learnt, kinds = society.kinds[kind], society.cast.kinds

    def own(decisions: Sequence[Decision]) -> list[Decision]:
        return [each for each in decisions if each.player == "model" and kinds[each.agent] == kind]

    shown = np.unique(np.linspace(0, len(learnt.decisions) - 1, SHOWN_DECISIONS).astype(int))
    tables = {
        name: [learnt.whole.table(own(course.decisions)) for course in courses]
        for name, courses in swept.items()
    }
    deciders = [d.agent for each in rounds for d in own(each.decisions)]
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
