"""A real Dask scheduler and two worker processes, on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager

import distributed
import pytest

from sparring.errors import InputError, Interrupted
from sparring.journal.records import RaceRecord
from sparring.pipeline.spending.cluster import Cluster
from sparring.simulators.loading import open_simulator
from sparring.simulators.remote import Parcel
from sparring.study.reader import load_study
from tests.command_line import Toy, write_bowl_history
from tests.drivers import driving
from tests.pipeline.spending.outages import LICENSED, go_down

RACED = """history = "history.csv"
race.include = ['bo(acquisition="min(mean, best) - sd")']"""
# The eighth call kills the worker that runs it, once, if the test has armed the trap.
TRAPPED = """import os
    trap = pathlib.Path(__file__).with_name("trap")
    if trap.exists() and len(trap.with_name("calls.jsonl").read_text().splitlines()) >= 8:
        workers = json.loads(trap.read_text())
        trap.unlink()
        assert os.getppid() in workers
        os.kill(os.getppid(), 9)
    return (x - 1) ** 2 + (y + 2) ** 2 + 0.3 * noise"""


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and the workers' processes."""
    found = tmp_path / "scheduler.json"
    shared = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with ExitStack() as stack:

        def start(program, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.{program}", *shared, *arguments]
            process = subprocess.Popen(
                [*command, "--scheduler-file", found], stderr=subprocess.DEVNULL
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        scheduler = start("dask_scheduler", "--port", "0")
        workers = [start("dask_worker", "--no-nanny", "--nthreads", "1") for _ in range(2)]
        while not (found.exists() and found.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.1)
        yield json.loads(found.read_text())["address"], workers


def run(toy, cluster):
    write_bowl_history(toy.folder, 10)
    with driving(load_study(toy.study), workers=2, cluster=cluster) as driver:
        answer = driver.run()
        return answer.design, answer.estimate, driver.journal.latest(RaceRecord).schedules


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_race_and_result(tmp_path, cluster):
    address, workers = cluster
    here, there = (Toy(tmp_path / name, TRAPPED, budget=12, top=RACED) for name in "ab")
    (there.folder / "trap").write_text(json.dumps([worker.pid for worker in workers]))
    assert run(there, address) == run(here, None)
    assert sorted(worker.poll() or 0 for worker in workers) == [-9, 0]
    assert len(there.calls()) == len(here.calls()) + 1


@pytest.mark.slow
def test_a_finished_call_is_not_made_again_when_its_worker_dies(tmp_path, cluster, monkeypatch):
    address, workers = cluster
    toy, fetch = Toy(tmp_path, "return 2 * x"), distributed.Future.result

    def fetch_too_late(future):
        while not future.done():
            time.sleep(0.01)
        [holder] = future.client.who_has([future])[future.key]
        pid = future.client.run(os.getpid, workers=[holder])[holder]
        [worker] = [worker for worker in workers if worker.pid == pid]
        worker.kill()
        worker.wait()
        return fetch(future)

    monkeypatch.setattr(distributed.Future, "result", fetch_too_late)
    with closing(Cluster(address)) as dask, dask.simulator(load_study(toy.study)) as simulator:
        [outcome] = simulator.advance(None, {"x": 2, "y": 0}, [1], [""])
    assert outcome.state == {"cost": 4}
    assert len(toy.calls()) == 1


def test_the_studys_python_goes_to_a_machine_that_lacks_it(tmp_path):
    toy = Toy(tmp_path / "here", "from parts.bowl import depth; return depth(x)")
    (toy.folder / "parts").mkdir()
    (toy.folder / "parts" / "bowl.py").write_text("def depth(x): return 2 * x")
    parcel = Parcel.of(load_study(toy.study))
    toy.folder.rename(tmp_path / "gone")
    with ExitStack() as resources:
        simulator = open_simulator(parcel.unpack(resources), None)
        [outcome] = simulator.advance(None, {"x": 2, "y": 0}, [1], [""])
    assert outcome.state == {"cost": 4}


@pytest.mark.slow
def test_an_adaptive_cluster_is_given_a_task_and_an_outage_on_it_is_not_charged(tmp_path):
    def search(toy, address):
        with driving(load_study(toy.study), workers=2, cluster=address) as driver:
            answer = driver.run("random")
            return answer.design, answer.estimate, answer.spent

    here, there = (Toy(tmp_path / name, LICENSED, budget=14) for name in "ab")
    down = go_down(there, after=3)
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, **loopback
    ) as adaptive:
        adaptive.adapt(minimum=0, maximum=1, interval="100ms", wait_count=600)
        with pytest.raises(Interrupted, match="no licence"):
            search(there, adaptive.scheduler_address)
        down.unlink()
        assert search(there, adaptive.scheduler_address) == search(here, None)


WITHOUT_SPARRING = """
import asyncio, sys
import distributed

sys.modules["sparring"] = None

async def serve(address=None):
    loopback = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    node = distributed.Worker(address, **loopback) if address else distributed.Scheduler(**loopback)
    async with node:
        print(node.address, flush=True)
        await node.finished()

asyncio.run(serve(*sys.argv[1:]))
"""


@contextmanager
def node_without_sparring(*scheduler):
    """The address of a scheduler or, given one, of its worker."""
    command = [sys.executable, "-c", WITHOUT_SPARRING, *scheduler]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as node:
        try:
            yield node.stdout.readline().decode().strip()
        finally:
            node.kill()


def test_a_scheduler_without_sparring_is_named(tmp_path):
    toy, refusal = Toy(tmp_path), "its scheduler cannot import sparring. Install"
    with node_without_sparring() as address, pytest.raises(InputError, match=refusal):
        run(toy, address)
    assert not toy.calls()


def test_a_worker_without_sparring_is_named_even_if_it_joins_late(tmp_path):
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, processes=False, **loopback) as empty,
        driving(load_study(Toy(tmp_path).study), cluster=empty.scheduler_address) as driver,
        node_without_sparring(empty.scheduler_address) as worker,
    ):
        with pytest.raises(InputError, match="a worker cannot import"):
            driver.run("random")
        assert not any(entry.rounds for entry in driver.journal.entries())
        with pytest.raises(InputError, match=f"its worker {worker} cannot import sparring"):
            Cluster(empty.scheduler_address)
