"""An ordinary SimPy model, inside the one function that sparring calls."""

import random
from collections.abc import Iterator
from statistics import fmean

import simpy

MINUTES, BETWEEN_ARRIVALS = 3000, 5
VISIT = {"nurse": 10, "doctor": 15}
WAGE = {"nurse": 30, "doctor": 80}
WAITING_COST = 20  # An hour, for each minute of a patient's mean wait.


def simulate(design: dict[str, int], seed: int) -> dict[str, float]:
    rng = random.Random(seed)  # The seed goes here, since SimPy draws nothing itself.
    clinic = simpy.Environment()
    staff = {role: simpy.Resource(clinic, design[f"{role}s"]) for role in VISIT}
    waits: dict[str, list[float]] = {role: [] for role in VISIT}

    def patient(visits: dict[str, float]) -> Iterator[simpy.Event]:
        for role, minutes in visits.items():
            queued = clinic.now
            with staff[role].request() as turn:
                yield turn
                waits[role].append(clinic.now - queued)
                yield clinic.timeout(minutes)

    def arrivals() -> Iterator[simpy.Event]:
        while clinic.now < MINUTES:
            # Drawn on arrival, so that one seed brings the same patients to every design.
            clinic.process(patient({role: rng.expovariate(1 / VISIT[role]) for role in VISIT}))
            yield clinic.timeout(rng.expovariate(1 / BETWEEN_ARRIVALS))

    clinic.process(arrivals())
    clinic.run()
    means = {f"{role}_wait": fmean(waits[role]) for role in VISIT}
    wages = sum(WAGE[role] * staff[role].capacity for role in VISIT)
    return {"cost": wages + WAITING_COST * sum(means.values()), **means}
