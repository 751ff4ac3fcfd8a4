"""A repair centre as a network of queues: intake, one of three repair stations, then inspection."""

import heapq

import numpy as np
from numpy.typing import NDArray

STATIONS = {
    # Jobs an hour for one server at speed 1, and that server's hourly wage.
    "intake": (5.0, 2.0),
    "bench": (1.6, 2.0),
    "workshop": (2.4, 3.2),
    "lab": (3.5, 5.0),
    "inspection": (3.0, 2.5),
}
REPAIRS = ("bench", "workshop", "lab")
ARRIVALS = 10.0  # Jobs an hour.
INSPECTED = 0.6  # The share of repaired jobs that is inspected.
WARM_UP = 20.0
HOURS = 100.0

WAITING_COST = 1.0  # For a job and an hour in a queue.
CROWDED = 10.0  # Jobs in one queue, on average, beyond which waiting costs double.
IMBALANCE_COST = 20.0

Times = NDArray[np.float64]


def simulate(design: dict[str, float], seed: int) -> dict[str, float]:
    """The mean hourly cost after the warm-up, and its parts."""
    rng = np.random.default_rng(seed)
    queues, loads = {}, []

    def visit(station: str, arrivals: Times) -> Times:
        """Serve the jobs at a station, note how it fared, and return the times that they leave."""
        servers = int(design[f"servers_{station}"])
        rate = STATIONS[station][0] * design[f"speed_{station}"]
        work = rng.exponential(1 / rate, len(arrivals))
        starts = start_times(arrivals, work, servers)
        queues[f"queue_{station}"] = mean_count(arrivals, starts)
        loads.append(mean_count(starts, starts + work) / servers)
        return np.sort(starts + work)

    end = WARM_UP + HOURS
    admitted = visit("intake", np.sort(rng.uniform(0, end, rng.poisson(ARRIVALS * end))))
    shares = np.array([design[f"to_{station}"] for station in REPAIRS])
    routes = rng.choice(REPAIRS, len(admitted), p=shares / shares.sum())
    repaired = np.sort(np.concatenate([visit(s, admitted[routes == s]) for s in REPAIRS]))
    visit("inspection", repaired[rng.random(len(repaired)) < INSPECTED])

    waiting = WAITING_COST * sum(jobs + max(jobs - CROWDED, 0) for jobs in queues.values())
    staffing = sum(
        wage * design[f"servers_{station}"] * (1 + design[f"speed_{station}"] ** 3) / 2
        for station, (_, wage) in STATIONS.items()
    )
    imbalance = float(np.std(loads))
    cost = waiting + staffing + IMBALANCE_COST * imbalance
    return {"cost": cost, **queues, "staffing": staffing, "imbalance": imbalance}


def start_times(arrivals: Times, work: Times, servers: int) -> Times:
    """When each job's service starts: first come, first served, by the first server to be free."""
    free = [0.0] * servers
    starts = []
    for arrival, duration in zip(arrivals.tolist(), work.tolist(), strict=True):
        starts.append(max(arrival, free[0]))
        heapq.heapreplace(free, starts[-1] + duration)
    return np.array(starts)


def mean_count(since: Times, until: Times) -> float:
    """How many of these spans of time are open, on average over the hours after the warm-up."""
    window = (WARM_UP, WARM_UP + HOURS)
    return float(np.sum(np.clip(until, *window) - np.clip(since, *window)) / HOURS)
