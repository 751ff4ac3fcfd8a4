"""Learning a schedule: propose, race, revise, validate (Zhang et al., 2025, Algorithm 2).

Screenings come first. They drop the weaker algorithms, and most often show that nothing could
displace the standing schedule, so that there is no need to go on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sparring.schedules.family import Indices
from sparring.schedules.planner import Attempt, Planner, Proposal, Standings
from sparring.schedules.race import Race, Score
from sparring.schedules.schedule import Schedule
from sparring.schedules.significance import FIRST_POWER, SECOND_POWER, holds, promising
from sparring.seeds import derive

TRAINING = 0.6
"""The share of the replicas outside the test set that revisions are accepted on."""
GENERALISATION_GAP = 0.05  # ε_gap
CONTENDERS = 3
"""How many single algorithms go on from a screening, or from a race to a re-plan."""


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


@dataclass(frozen=True)
class Screening:
    verdict: Verdict
    """As it stands if the race ends here. Both its gains are on the screening's replicas."""
    leaders: list[Schedule]
    """Those that could displace the standing schedule. With none, the race is over."""
    singles: list[Schedule]
    """The best single algorithms."""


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
    qualified: Sequence[Schedule] = ()
    """The baselines, if a screening has chosen them. Otherwise the planner does."""

    @property
    def comparisons(self) -> int:
        return len({attempt.schedule for attempt in self.attempts} - {self.standing})

    def screen(self, *, revise: bool) -> Screening:
        """Race the baselines and the planner's first proposal, and perhaps one epoch's."""
        race, seed = self.race, derive(self.seed, "heat")
        baselines = self._baselines(race.members, seed)
        if len(baselines) > 1:
            kept = self._opening(baselines, race.members, seed)
            if revise:
                self._epoch(kept, baselines, race.members, seed)
        return self._judged([attempt.schedule for attempt in self.attempts], FIRST_POWER)

    def screen_again(self, leaders: Sequence[Schedule]) -> Screening:
        """Race the first screening's leaders on these replicas, before any is revised."""
        return self._judged([*self.race.enter([self.standing, *leaders])], SECOND_POWER)

    def _judged(self, schedules: Sequence[Schedule], power: float) -> Screening:
        race, size = self.race, len(self.race.members)
        leads = {each: race.gain(each, self.standing, race.members) for each in schedules}
        ranked = sorted(leads, key=lambda schedule: -leads[schedule].mean)
        leaders = [s for s in ranked if promising(leads[s], size, self.comparisons, power)]
        singles = [schedule for schedule in ranked if len(schedule.phases) == 1]
        verdict = Verdict(self.standing, ranked[0], leads[ranked[0]], leads[ranked[0]])
        return Screening(verdict, leaders[:CONTENDERS], singles[:CONTENDERS])

    def decide(self, test: Race) -> Verdict:
        finalists = dict(self._outer_run(run) for run in range(self.settings.outer_runs))
        challenger = max(finalists, key=lambda schedule: test.score(schedule, test.members).mean)
        validation = self.race.gain(challenger, self.standing, finalists[challenger])
        tested = test.gain(challenger, self.standing, test.members)
        real = holds(validation, tested, self.comparisons)
        return Verdict(challenger if real else self.standing, challenger, validation, tested)

    def _outer_run(self, run: int) -> tuple[Schedule, Indices]:
        """The schedule that one partition of the replicas leads to, and its validation set."""
        seed = derive(self.seed, "outer run", run)
        train, validation = self.race.family.split(self.race.members, TRAINING, seed)
        baselines = self._baselines(train, seed)
        kept = self._opening(baselines, train, seed)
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

    def _baselines(self, train: Indices, seed: int) -> list[Attempt]:
        entrants = self.qualified or [
            Schedule.of([(name, 1)], self.standing.budget) for name in self.planner.baselines(seed)
        ]
        return [
            self._attempt(Proposal(schedule, "for reference", "baseline"), train)
            for schedule in self.race.enter([self.standing, *entrants])
        ]

    def _opening(self, baselines: list[Attempt], train: Indices, seed: int) -> Attempt:
        """The planner's first proposal, or the best baseline if that is better."""
        best = max(baselines, key=lambda attempt: attempt.score.mean)
        first = self._attempt(self._propose(baselines, best, seed, opening=True), train, best)
        return first if first.accepted else best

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
