"""Learn a society's agents from the paid rounds, judge the surrogates, and search on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive
from sparring.algorithms.modelling import fit_model
from sparring.algorithms.protocol import Problem, Shortlist
from sparring.algorithms.society.search import search
from sparring.algorithms.society.shortlist import shortlist
from sparring.journal.surrogates import SurrogatesRecord
from sparring.models.low_fidelity import LowFidelity, Residuals
from sparring.models.observations import Observations
from sparring.pipeline.stages.describing import describe_kinds, sweeps
from sparring.replicas.agents.regression import MEMBERS
from sparring.replicas.agents.replica import SocietyModel
from sparring.replicas.agents.rollouts import PlayRollouts, Rollout, RolloutResult
from sparring.replicas.agents.society import RealRound, SurrogateSociety, segments_of
from sparring.replicas.agents.surrogate import Surrogate
from sparring.replicas.agents.validation import Validation, direct_forecasts, failing
from sparring.seeds import derive
from sparring.simulators.society import Environment
from sparring.simulators.steady_state import warm_up
from sparring.study.history import Row
from sparring.study.space.cube import Space
from sparring.study.spec import Design, Study

MOST_REPEATS = 4
"""Of each held-out trajectory."""


@dataclass(frozen=True)
class SurrogateFit:
    record: SurrogatesRecord
    shortlist: Shortlist
    model: SocietyModel | None
    """For a race, unless the surrogates were set aside."""


@dataclass
class RolloutEvaluator:
    """Plays whole evaluations with surrogates, and counts what they played."""

    run: PlayRollouts
    rounds: int
    seed: int
    results: list[RolloutResult] = field(default_factory=list)

    def __call__(
        self, surrogates: Mapping[str, Surrogate], rollouts: Sequence[Rollout]
    ) -> list[RolloutResult]:
        self.results += (results := self.run(surrogates, rollouts) if rollouts else [])
        return results

    def evaluations(
        self,
        society: SurrogateSociety,
        designs: Sequence[Design],
        scenarios: Sequence[int],
        keep: bool = False,
    ) -> list[RolloutResult]:
        """A scenario is a draw of the surrogates from their posterior, and its random numbers."""
        rollouts = [
            Rollout(
                [design] * self.rounds,
                [derive(self.seed, "scenario", scenario, at) for at in range(self.rounds)],
                scenario % MEMBERS,
                keeps_decisions=keep,
            )
            for design, scenario in zip(designs, scenarios, strict=True)
        ]
        return self(society.surrogates(), rollouts)

    def outcomes(self, society: SurrogateSociety, space: Space, x: Tensor) -> Tensor:
        """`m × (1 + k)` at `m × d`, each in a scenario of its own."""
        scenarios = range(len(self.results), len(self.results) + len(x))
        results = self.evaluations(society, [*map(space.decode, x)], scenarios)
        return torch.stack([result.means for result in results]).to(x)


def learn_agents(
    problem: Problem,
    archive: Archive,
    environment: Environment,
    rounds: Sequence[RealRound],
    run: PlayRollouts,
    size: int,
    seed: int,
) -> SurrogateFit:
    """`rounds` are the archive's. The search has `size` rollouts; with none, nothing is fitted."""
    study, space = environment.study, problem.space
    segments, play = segments_of(rounds, study.rounds), RolloutEvaluator(run, study.rounds, seed)

    def fit(found: Shortlist, model: SocietyModel | None = None, **facts: Any) -> SurrogateFit:
        record = SurrogatesRecord(
            free_rounds=sum(len(result.outcomes) for result in play.results if not result.error),
            discarded=sum(bool(result.error) for result in play.results),
            best=space.decode(found.best),
            candidates=[*map(space.decode, found.candidates)],
            **facts,
        )
        return SurrogateFit(record, found, model)

    def steered_by(rollouts: LowFidelity | None) -> Shortlist:
        return shortlist(problem, replace(archive, low_fidelity=rollouts), seed)

    def set_aside(reason: str, **facts: Any) -> SurrogateFit:
        return fit(steered_by(None), set_aside=reason, **facts)

    def with_surrogates() -> SurrogateFit:
        society = SurrogateSociety.learn(environment.society, segments, seed)
        direct = direct_forecasts(space, segments, memory=warm_up(study.rounds))
        validation = Validation.of(society, direct, play, min(max(size // 16, 2), MOST_REPEATS))
        facts: dict[str, Any] = {"r2": validation.r2, "direct_r2": validation.direct_r2}
        if not (reason := validation.objection):
            seen = search(problem, partial(play.outcomes, society, space), size, seed)
            if 2 * seen.y.isnan().sum() > len(seen):
                reason = failing(next(each.error for each in reversed(play.results) if each.error))
        if reason:
            return set_aside(reason, kinds=describe_kinds(society, {}), **facts)
        rows = [*map(partial(_row, study), map(space.decode, seen.x), seen.outcomes.tolist())]
        holds = [(_row(study, design, each.tolist()), n) for design, each, n in validation.holds]
        found = steered_by(rollouts := rollouts_model(problem, rows, holds))
        lines = sweeps(space, found.best, size)
        swept = {k: play.evaluations(society, v, [0] * len(v), keep=True) for k, v in lines.items()}
        facts |= {"sweeps": lines, "kinds": describe_kinds(society, swept)}
        model = SocietyModel(partial(run, society.surrogates()), rollouts, validation.discrepancy)
        return fit(found, model, rollouts=rows, residuals=holds, **facts)

    if not size:
        return set_aside("the environment is too slow for them to play it")
    if not any(each.decisions for each in rounds):
        return set_aside("no paid round, played again, led to a journalled prompt")
    try:
        return with_surrogates()
    except Exception as error:  # Views and actions may hold anything, and a paid run must go on.
        return set_aside(f"they could not be fitted ({error!r:.200})")


def rollouts_model(
    problem: Problem, rollouts: Sequence[Row], residuals: Sequence[tuple[Row, int]]
) -> LowFidelity:
    """From what a record keeps, so that a resumed run has the same model."""
    space, counted = problem.space, problem.rounds - warm_up(problem.rounds)
    held = Observations.of([row for row, _ in residuals], space.study, space)
    lengths = held.x.new_tensor([rounds / counted for _, rounds in residuals])
    rows = Observations.of(rollouts, space.study, space)
    model = fit_model(problem, Archive.after(rows, runs=1))
    return LowFidelity(rows, model, Residuals(held.x, held.outcomes, lengths))


def _row(study: Study, design: Design, outcomes: Sequence[float]) -> Row:
    loss, *internals = outcomes
    known = {k: v for k, v in zip(study.internals, internals, strict=True) if math.isfinite(v)}
    return Row(design, study.objective.sign * loss if math.isfinite(loss) else None, known)
