"""The planner that needs no language model: a random local search over schedules."""

import random
from collections.abc import Sequence
from dataclasses import dataclass

from sparring.schedules.planner import Proposal, Standings
from sparring.schedules.schedule import Schedule

MOST_PHASES = 4

Shares = list[tuple[str, float]]


@dataclass(frozen=True)
class NumericPlanner:
    algorithms: Sequence[str]
    budget: int

    def baselines(self, seed: int) -> list[str]:
        return [*self.algorithms]

    def propose(self, standings: Standings, seed: int) -> Proposal:
        baselines = standings.baselines
        singles = [attempt for attempt in baselines if len(attempt.schedule.phases) == 1]
        singles.sort(key=lambda attempt: -attempt.score.mean)
        names = [attempt.schedule.phases[0][0] for attempt in singles]
        if standings.opening:
            opener = max(singles, key=lambda attempt: attempt.progress[0]).schedule.phases[0][0]
            closer = next((name for name in names if name != opener), opener)
            schedule = Schedule.of([(opener, 1), (closer, 1)], self.budget)
            reason = f"{opener} starts fastest, and {closer} is the best of the rest"
            return Proposal(schedule, reason, "numeric search")

        rng = random.Random(seed)
        current = standings.best.schedule
        seen = {attempt.schedule for attempt in (*baselines, *standings.attempts)}
        for _ in range(50):
            [name] = rng.choices(names, weights=[0.6**place for place in range(len(names))])
            shares, reason = _edit([*current.phases], name, rng)
            schedule = Schedule.of(shares, self.budget)
            if schedule not in seen and len(schedule.phases) <= MOST_PHASES:
                break
        return Proposal(schedule, reason, "numeric search")


def _edit(shares: Shares, name: str, rng: random.Random) -> tuple[Shares, str]:
    """One change to one phase, which may bring in the algorithm `name`, and the words for it."""
    at = rng.randrange(len(shares))
    old, size = shares[at]
    part = rng.choice([0.25, 0.5]) * size
    edits: list[tuple[Shares, str]] = [
        ([(name, part), (old, size - part)], f"let {name} prepare the way for {old}"),
        ([(old, size - part), (name, part)], f"let {name} finish for {old}"),
    ]
    if len(shares) > 1:
        edits += [
            ([(name, size)], f"replace {old} with {name}"),
            ([(old, size * 2)], f"give {old} longer"),
            ([(old, size / 2)], f"give {old} less"),
            ([], f"drop {old}"),
        ]
    replacement, reason = rng.choice(edits)
    return [*shares[:at], *replacement, *shares[at + 1 :]], reason
