import math
from pathlib import Path

import numpy as np
import pytest

from sparring.examples.queue import model
from sparring.simulators.loading import open_simulator
from sparring.study.history import read_history
from sparring.study.reader import load_study

STUDY = Path(model.__file__).with_name("study.toml")
SERVERS = {"intake": 3, "bench": 2, "workshop": 2, "lab": 2, "inspection": 3}
SPEEDS = {"intake": 1.0, "bench": 1.1, "workshop": 1.2, "lab": 1.3, "inspection": 0.9}
DESIGN = {
    **{f"servers_{station}": count for station, count in SERVERS.items()},
    **{f"speed_{station}": speed for station, speed in SPEEDS.items()},
    **{"to_bench": 0.2, "to_workshop": 0.3, "to_lab": 0.5},
}


def erlang_queue(load, servers):
    """The mean length of an M/M/c queue, by Erlang's C formula."""
    busy = load / servers
    full = load**servers / math.factorial(servers) / (1 - busy)
    waits = full / (full + sum(load**k / math.factorial(k) for k in range(servers)))
    return waits * busy / (1 - busy)


def test_each_station_is_an_erlang_queue_as_jacksons_theorem_says():
    flows = {"intake": 10, "bench": 2, "workshop": 3, "lab": 5, "inspection": 6}
    runs = [model.simulate(DESIGN, seed) for seed in range(400)]
    for station, flow in flows.items():
        load = flow / (model.STATIONS[station][0] * SPEEDS[station])
        lengths = [run[f"queue_{station}"] for run in runs]
        error = np.std(lengths) / np.sqrt(len(lengths))
        assert np.mean(lengths) == pytest.approx(
            erlang_queue(load, SERVERS[station]), abs=4 * error
        )


def test_an_overloaded_queue_grows_by_its_excess_of_arrivals():
    runs = [model.simulate(DESIGN | {"servers_intake": 1}, seed) for seed in range(100)]
    midway = model.WARM_UP + model.HOURS / 2
    lengths = [run["queue_intake"] for run in runs]
    assert np.mean(lengths) == pytest.approx((10 - 5) * midway, rel=0.03)


def test_a_station_that_gets_no_jobs_has_no_queue():
    result = model.simulate(DESIGN | {"to_bench": 0.0, "to_workshop": 0.5}, 0)
    assert result["queue_bench"] == 0
    assert math.isfinite(result["cost"])


def test_row_n_of_the_history_is_the_simulator_at_seed_n():
    study = load_study(STUDY)
    simulator = open_simulator(study, None)
    rows, notes = read_history(study)
    assert (len(rows), notes) == (40, [])
    for seed, row in enumerate(rows):
        (outcome,) = simulator.advance(None, row.design, [seed], ["key"])
        assert outcome.state == pytest.approx({"cost": row.value, **row.internals}, abs=1e-4)
        assert sum(row.design[f"servers_{station}"] for station in SERVERS) <= 16
        assert sum(row.design[f"to_{station}"] for station in model.REPAIRS) == pytest.approx(1)
