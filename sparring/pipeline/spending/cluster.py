"""An existing Dask cluster. It computes; the journal stays with this process."""

import logging
import operator
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from typing import Any
from uuid import uuid4

import cloudpickle

from sparring.algorithms.registry import algorithm
from sparring.errors import InputError, Interrupted
from sparring.schedules.batch import ReplicaBatch, Trace
from sparring.schedules.schedule import Schedule
from sparring.simulators import remote
from sparring.simulators.outputs import failed
from sparring.simulators.protocol import Opening, Round, Simulator
from sparring.study.spec import Study

PATIENCE_SECONDS = 15


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                '--cluster needs Dask. In a clone of sparring, run: pip install ".[cluster]"'
            ) from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        self._address = address
        self._batches: dict[ReplicaBatch, Any] = {}
        try:
            self._client = Client(address, timeout=PATIENCE_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--cluster {address}: no Dask scheduler answers there ({error}). "
                "Give the address that `dask scheduler` printed, such as tcp://127.0.0.1:8786."
            ) from None
        try:
            self._check_installed()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._client.close()

    def advice(self, workers: int) -> str | None:
        """What to say of its size. An adaptive cluster has no worker until it has a task."""
        with self._explained():
            threads = sum(self._client.nthreads().values())
        if threads > workers:
            return f"The cluster can take {threads} calls at once: --workers {threads} uses them."
        idle = f"The cluster at {self._address} has no worker yet. Tasks wait for one."
        return None if threads else idle

    @contextmanager
    def simulator(self, study: Study) -> Iterator[Simulator]:
        """Dask gives a lost worker's round to another, with the same seed and at no charge."""
        from distributed import KilledWorker

        run, parcel = uuid4().hex, self._keep(remote.Parcel.of(study))

        def call(opening: Opening) -> Round:
            receipt = ["sparring", run, uuid4().hex]

            # Dask looks for its own keys and tasks inside containers, but not inside a closure.
            def play(parcel: remote.Parcel) -> Round:
                return _once(receipt, lambda: remote.play(run, parcel, opening))

            with self._explained():
                try:
                    return self._client.submit(play, parcel, pure=False).result()
                except KilledWorker:
                    return failed("every worker of the cluster that ran this call died")
                finally:
                    self._client.set_metadata(receipt, None)

        try:
            yield remote.RemoteSimulator(call)
        finally:
            with suppress(Exception):  # The scheduler may be gone.
                self._client.run(remote.release, run, on_error="ignore")
                self._client.set_metadata(["sparring", run], None)

    def run_batches(self, jobs: Sequence[tuple[ReplicaBatch, Schedule]]) -> list[Trace]:
        """A batch is sent once, and the workers that hold it share its prefixes."""
        if not all(algorithm(name).portable for _, raced in jobs for name, _ in raced.phases):
            return [batch.run(schedule) for batch, schedule in jobs]
        with self._explained():
            self._batches |= {
                batch: self._keep(batch) for batch in {*dict(jobs)} - {*self._batches}
            }
            futures = [
                self._client.submit(_run_batch, self._batches[batch], schedule, pure=False)
                for batch, schedule in jobs
            ]
            return self._client.gather(futures)

    def run_calls(self, calls: Sequence[tuple[Callable[..., Any], Any, Any]]) -> list[Any]:
        """Each is a function, its arguments and its keywords, as joblib's `delayed` gives them."""
        with self._explained():
            tasks = [partial(function, *given, **named) for function, given, named in calls]
            return self._client.gather(
                [self._client.submit(operator.call, self._keep(t), pure=False) for t in tasks]
            )

    def _check_installed(self) -> None:
        """The scheduler unpickles every task, and a worker that cannot do so dies."""

        def installed() -> bool:  # A local function is sent whole, and so needs no sparring.
            return find_spec("sparring") is not None

        with self._explained():
            found = {"its scheduler": self._client.run_on_scheduler(installed)}
            workers = self._client.run(installed, on_error="ignore")
        found |= {f"its worker {address}": has for address, has in workers.items()}
        if lacking := [machine for machine, has in found.items() if not has]:
            raise self._not_installed(f"{lacking[0]} cannot import sparring")

    def _not_installed(self, problem: str) -> InputError:
        return InputError(
            f"--cluster {self._address}: {problem}. Install this version of sparring for the "
            'scheduler and every worker: in a clone, run pip install ".[cluster]"'
        )

    def _keep(self, value: object) -> Any:
        """Put a value on the cluster as a task, which unlike scattered data outlives a worker.

        The task itself unpickles it, so a worker that joins without sparring says so, and lives.
        """
        return self._client.submit(pickle.loads, cloudpickle.dumps(value), pure=False)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, CancelledError) as error:
            raise Interrupted(f"the cluster at {self._address} is not working: {error}") from None
        except ImportError as error:
            raise self._not_installed(f"a worker cannot import what it needs ({error})") from None
        except RuntimeError as error:
            if "deserialization" not in str(error):
                raise
            raise self._not_installed("its scheduler cannot read sparring's tasks") from None


def _once(receipt: list[str], play: Callable[[], Round]) -> Round:
    """Leave a round with the scheduler: Dask runs a task again if its worker dies holding it."""
    from distributed import get_client

    client = get_client()
    if kept := client.get_metadata(receipt, None):
        paid: Round = pickle.loads(kept)
    else:
        paid = play()
        client.set_metadata(receipt, pickle.dumps(paid))
    return paid


_racing = threading.Lock()


def _run_batch(batch: ReplicaBatch, schedule: Schedule) -> Trace:
    with _racing:  # DEAP draws from the process's one random stream.
        return batch.run(schedule)
