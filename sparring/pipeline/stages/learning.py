"""Learn a society's agents from the paid rounds, judge the surrogates, and search on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from sparring.algorithms.society.emulation import Emulator
from sparring.algorithms.society.shortlist import Shortlist
from sparring.journal.surrogates import SurrogatesRecord
from sparring.pipeline.stages.describing import describe_kinds, sweeps
from sparring.replicas.agents.regression import MEMBERS
from sparring.replicas.agents.replica import SocietyModel
from sparring.replicas.agents.rollouts import Course, Rollout, Runner
from sparring.replicas.agents.society import RealRound, SurrogateSociety, stretches_of
from sparring.replicas.agents.surrogate import Surrogate
from sparring.replicas.agents.validation import DirectModel, Validation, failing
from sparring.seeds import derive
from sparring.simulators.society import Environment
from sparring.simulators.steady_state import warm_up
from sparring.study.space.cube import Space
from sparring.study.spec import Design

MOST_REPEATS = 4
"""Of each held-out trajectory."""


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
        losses = x.new_tensor([course.losses for course in courses])
        return losses[:, warm_up(self.rounds) :].mean(dim=1)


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
    played = space.encode_all([each.opening.design for each in rounds])

    def lesson(shortlist: Shortlist | None, model: SocietyModel | None, **found: Any) -> Lesson:
        shortlist = shortlist or Shortlist.of(space, direct.steady, played, seed)
        record = SurrogatesRecord(
            free_rounds=sum(len(course.losses) for course in play.courses if not course.error),
            discarded=sum(bool(course.error) for course in play.courses),
            best=space.decode(shortlist.best),
            candidates=[*map(space.decode, shortlist.candidates)],
            **found,
        )
        return Lesson(record, shortlist, model)

    def with_surrogates() -> Lesson:
        society = SurrogateSociety.learn(environment.society, stretches, seed)
        validation = Validation.of(society, direct, play, min(max(size // 16, 2), MOST_REPEATS))
        judged = {"r2": validation.r2, "direct_r2": validation.direct_r2}
        if not (doubt := validation.doubt):
            emulator = Emulator.search(space, partial(play.losses, society, space), size, seed)
            if 2 * emulator.y.isnan().sum() > len(emulator.y):
                doubt = failing(next(each.error for each in reversed(play.courses) if each.error))
        if doubt:
            return lesson(None, None, doubt=doubt, kinds=describe_kinds(society, {}), **judged)
        shortlist = Shortlist.of(space, emulator.predict, played, seed)
        lines = sweeps(space, shortlist.best, size)
        swept = {k: play.evaluations(society, v, [0] * len(v), keep=True) for k, v in lines.items()}
        model = SocietyModel(
            partial(run, society.surrogates()),
            lambda x: emulator.predict(x)[0],
            validation.discrepancy,
        )
        return lesson(
            shortlist, model, sweeps=lines, kinds=describe_kinds(society, swept), **judged
        )

    if not size:
        return lesson(None, None, doubt="the environment is too slow for them to play it")
    if not any(each.decisions for each in rounds):
        return lesson(None, None, doubt="no paid round, played again, led to a journalled prompt")
    try:
        return with_surrogates()
    except Exception as error:  # Views and actions may hold anything, and a paid run must go on.
        return lesson(None, None, doubt=f"they could not be fitted ({error!r:.200})")
