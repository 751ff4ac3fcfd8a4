"""How many free rollouts a society's environment has time for, and where they run."""

import statistics
import threading
import time
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

from joblib import Parallel, delayed

from sparring.agents.calls import Answer, Call
from sparring.agents.failures import RoundFailed
from sparring.agents.policies import Decision
from sparring.agents.society import Society
from sparring.journal.settings import Setting
from sparring.pipeline.events import Listener, Note
from sparring.pipeline.spending.system import System
from sparring.replicas.agents.rollouts import Rollout, RolloutResult, roll_out
from sparring.replicas.agents.surrogate import Surrogate
from sparring.simulators.loading import load_object
from sparring.simulators.protocol import Opening
from sparring.simulators.remote import Parcel
from sparring.simulators.society import Environment, SocietySimulator

PER_INPUT, MOST, FEWEST = 64, 384, 24
"""The last search has so many rollouts for each input and one more, if there is time for them."""
SECONDS, SECONDS_PER_AGENT = 20, 1
"""The time for one search's environment. A real round takes longer with more agents too."""
OVERRUN = 10
"""The fewest rollouts are played even if they take so many times as long."""
WORTH_SPREADING = 10
"""Seconds of a search. A worker takes a few to start."""


@dataclass(frozen=True)
class Pace:
    seconds: float
    """Of one rollout."""
    rollouts: int
    """For one search. There are none if the environment is too slow."""

    @classmethod
    def measure(
        cls, society: SocietySimulator, openings: Sequence[Opening], d: int, workers: int
    ) -> Self:
        """By playing a few paid rounds again. The number goes by halves, so it seldom varies."""
        times = []
        for opening in openings:
            server = _Repeating(society.recall(opening))
            began = time.perf_counter()
            society.environment.play([opening], server)
            times.append(time.perf_counter() - began)
        seconds = statistics.median(times) * society.environment.study.rounds
        allowed = workers * (SECONDS + SECONDS_PER_AGENT * society.calls_per_round)
        rollouts = min(PER_INPUT * (d + 1), MOST)
        while rollouts > FEWEST and rollouts * seconds > allowed:
            rollouts = max(rollouts // 2, FEWEST)
        return cls(seconds, rollouts if rollouts * seconds <= OVERRUN * allowed else 0)

    def size(self, *, last: bool) -> int:
        """A search that only says where to play next has a third of the rollouts."""
        return self.rollouts if last else min(max(self.rollouts // 3, FEWEST), self.rollouts)


PACE = Setting[Pace | None]("pace", Pace | None, None)


class _Repeating:
    """A server that gives each agent its own decisions back, at once."""

    slots = 1

    def __init__(self, decisions: Sequence[Decision]) -> None:
        self._actions: dict[str, deque[Decision]] = defaultdict(deque)
        for decision in decisions:
            self._actions[decision.agent].append(decision)

    def send(self, call: Call) -> None:
        self._call = call

    def receive(self) -> tuple[Call, Answer]:
        agent = self._call.agent
        if not (left := self._actions[agent.name]):
            return self._call, RoundFailed("it had no such turn")
        return self._call, agent.action.model_construct(**left.popleft().action)


@dataclass
class RolloutRunner:
    """Plays rollouts here, or shares slow ones among the workers, which may be a cluster's."""

    system: System
    environment: Environment
    pace: Pace
    listen: Listener
    _spreads: bool = True

    def __call__(
        self, surrogates: Mapping[str, Surrogate], rollouts: Sequence[Rollout]
    ) -> list[RolloutResult]:
        slow = self.pace.seconds * self.pace.rollouts > WORTH_SPREADING
        if slow and self._spreads and (self.system.workers > 1 or self.system.cluster):
            try:
                return self._spread(surrogates, rollouts)
            except Exception as error:  # They are free, so nothing about them may stop a paid run.
                self._spreads = False
                text = f"The surrogates play here, since the workers failed: {error!r:.200}"
                self.listen(Note(text, warning=True))
        return roll_out(self.environment, surrogates, rollouts)

    def _spread(
        self, surrogates: Mapping[str, Surrogate], rollouts: Sequence[Rollout]
    ) -> list[RolloutResult]:
        system, share = self.system, -(-len(rollouts) // self.system.workers)
        parcel, given = Parcel.of(system.study), self.environment.society if system.given else None
        calls = [
            delayed(_roll_out_there)(parcel, given, surrogates, rollouts[at : at + share])
            for at in range(0, len(rollouts), share)
        ]
        run = (
            system.cluster.run_calls
            if system.cluster
            else Parallel(system.workers, max_nbytes=None)
        )
        return [result for results in run(calls) for result in results]


_loading = threading.Lock()


def _roll_out_there(
    parcel: Parcel,
    society: object,
    surrogates: Mapping[str, Surrogate],
    rollouts: Sequence[Rollout],
) -> list[RolloutResult]:
    with ExitStack() as resources:
        study = parcel.unpack(resources)
        if society is None:
            assert study.simulator
            with _loading:
                society = load_object(study, ("simulator", "step"), study.simulator.step or "", "")
        assert isinstance(society, Society)
        return roll_out(Environment(society, study), surrogates, rollouts)
