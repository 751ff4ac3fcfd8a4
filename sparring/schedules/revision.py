"""Learning a schedule: propose, race, revise, validate (Zhang et al., 2025, Algorithm 2)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sparring.schedules.family import Indices
from sparring.schedules.planner import Attempt, Planner, Proposal, Standings
from sparring.schedules.race import Race, Score
from sparring.schedules.schedule import Schedule
from sparring.seeds import derive

TRAINING = 0.6
"""The share of the replicas outside the test set that revisions are accepted on."""
GENERALISATION_GAP = 0.05  # ε_gap
REAL_GAIN = 0.02
"""The least gain that is worth leaving the standing schedule for."""
CLEAR_GAIN = 3.5
"""In standard errors. A challenger is the best of some twenty schedules, so two come by luck."""


@dataclass(frozen=True)
class RevisionSettings:
    outer_runs: int = 2  # R
    epochs: int = 2  # E
    revisions: int = 3  # T_rev

    @property
    def most_proposals(self) -> int:
        return self.outer_runs * (1 + self.epochs * self.revisions)


BRIEF = RevisionSettings(outer_runs=1, epochs=1)


@dataclass(frozen=True)
class Verdict:
    winner: Schedule
    challenger: Schedule
    """The best schedule that revision found. It wins only by a real gain."""
    validation: Score
    """The challenger's gain over the standing schedule, on replicas that it was not revised on."""
    test: Score
    """The same, on replicas that nothing was revised or validated on."""


@dataclass
class Revision:
    """A search for a schedule that beats the standing one."""

    race: Race
    planner: Planner
    standing: Schedule
    seed: int
    settings: RevisionSettings
    on_attempt: Callable[[Attempt], None]
    attempts: list[Attempt] = field(default_factory=list)

    def decide(self, test: Race) -> Verdict:
        finalists = dict(self._outer_run(run) for run in range(self.settings.outer_runs))
        challenger = max(finalists, key=lambda schedule: test.score(schedule, test.members).mean)
        validation = self.race.gain(challenger, self.standing, finalists[challenger])
        tested = test.gain(challenger, self.standing, test.members)
        real = holds(validation, tested)
        return Verdict(challenger if real else self.standing, challenger, validation, tested)

    def _outer_run(self, run: int) -> tuple[Schedule, Indices]:
        """The schedule that one partition of the replicas leads to, and its validation set."""
        seed = derive(self.seed, "outer run", run)
        train, validation = self.race.family.split(self.race.members, TRAINING, seed)
        singles = [
            Schedule.of([(name, 1)], self.standing.budget) for name in self.planner.baselines(seed)
        ]
        baselines = [
            self._attempt(Proposal(schedule, "for reference", "baseline"), train)
            for schedule in self.race.enter([self.standing, *singles])
        ]
        best = max(baselines, key=lambda attempt: attempt.score.mean)
        first = self._attempt(self._propose(baselines, best, seed, opening=True), train, best)
        kept = first if first.accepted else best
        for epoch in range(self.settings.epochs):
            revised = self._epoch(kept, baselines, train, derive(seed, "epoch", epoch))
            if revised is kept:
                break
            # The gap is taken between gains: two sets of replicas differ in difficulty anyway.
            trained = revised.score.mean - kept.score.mean
            validated = self.race.gain(revised.schedule, kept.schedule, validation).mean
            if validated > max(trained - GENERALISATION_GAP, 0):
                kept = revised
        return kept.schedule, validation

    def _epoch(self, kept: Attempt, baselines: list[Attempt], train: Indices, seed: int) -> Attempt:
        for step in range(self.settings.revisions):
            proposal = self._propose(baselines, kept, derive(seed, "revision", step))
            attempt = self._attempt(proposal, train, kept)
            kept = attempt if attempt.accepted else kept
        return kept

    def _propose(
        self, baselines: list[Attempt], best: Attempt, seed: int, *, opening: bool = False
    ) -> Proposal:
        earlier = [each for each in self.attempts if each.proposal.author != "baseline"]
        standings = Standings(baselines, earlier, best, self.race.weights.tolist(), opening)
        return self.planner.propose(standings, seed)

    def _attempt(self, proposal: Proposal, train: Indices, rival: Attempt | None = None) -> Attempt:
        trace = self.race.trace(proposal.schedule)
        score = self.race.score(proposal.schedule, train)
        quarters = np.linspace(0, trace.best.shape[1] - 1, 5).astype(int)[1:]
        reached = ((trace.best[:, :1] - trace.best[:, quarters]) / trace.gap[:, None]).clamp(0, 1)
        attempt = Attempt(
            proposal,
            score,
            tuple(self.race.mean(trace.metrics.numpy(), train).tolist()),
            tuple(self.race.mean(reached.numpy(), train).tolist()),
            accepted=rival is not None and score.mean > rival.score.mean,
        )
        self.attempts.append(attempt)
        self.on_attempt(attempt)
        return attempt


def holds(validation: Score, test: Score) -> bool:
    """Whether a gain shows on both sets, matters, and is clear on the two together."""
    error = float(np.hypot(validation.error, test.error)) / 2
    pooled = (validation.mean + test.mean) / 2
    return min(validation.mean, test.mean) > 0 and pooled > max(CLEAR_GAIN * error, REAL_GAIN)
