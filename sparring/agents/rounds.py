"""A society's rounds, one after another as the caller sees them, in whatever order they ran."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sparring.agents.calls import Dispatcher
from sparring.agents.engine import Play, Scene, first_state, play_scene, update
from sparring.agents.failures import RoundFailed
from sparring.agents.policies import Decision
from sparring.agents.scheduler import RoundResult, Scheduler
from sparring.agents.society import PRIVATE, Values
from sparring.agents.views import copied
from sparring.seeds import derive

Accept = Callable[[Values, Mapping[str, Any]], Values]
"""From the state after a round, and the design, to the state to keep. It may fail the round."""


@dataclass(frozen=True)
class Played:
    result: Values | RoundFailed
    transcript: list[Decision]


def play_rounds(play: Play, state: Values | None, accept: Accept) -> Iterator[Played]:
    """Each round, as soon as it is complete.

    After a failed round the chain goes on from the state before it, and all that was done ahead of
    it is dropped. Nothing new is begun while the caller holds a round.
    """
    dispatcher = Dispatcher(play.server)
    rounds = _engine(play, dispatcher)
    for round_ in range(len(play.seeds)):
        yield (played := _ended(rounds, round_, _begun(rounds, round_, state), accept))
        if isinstance(played.result, RoundFailed):
            dispatcher.abandon()
            rounds = _engine(play, dispatcher)
        else:
            state = played.result


def play_abreast(
    plays: Sequence[Play], states: Sequence[Values | None], accept: Accept
) -> list[Played]:
    """Plays of one round each, whose calls all wait for their one server together."""
    dispatcher = Dispatcher(plays[0].server if plays else None)
    engines = [_engine(play, dispatcher) for play in plays]
    starts = [_begun(rounds, 0, state) for rounds, state in zip(engines, states, strict=True)]
    return [_ended(rounds, 0, start, accept) for rounds, start in zip(engines, starts, strict=True)]


def _engine(play: Play, dispatcher: Dispatcher) -> "_Engine":
    return (_OutOfOrder if play.society._is_spatial else _LockStep)(play, dispatcher)


def _begun(rounds: "_Engine", round_: int, state: Values | None) -> Values | RoundFailed:
    """The state from which the round has begun."""
    try:
        before = first_state(rounds.play, round_) if state is None else state
        rounds.begin(round_, before, state is None)
    except RoundFailed as failure:
        return failure
    return before


def _ended(
    rounds: "_Engine",
    round_: int,
    before: Values | RoundFailed,
    accept: Accept,
) -> Played:
    transcript: list[Decision] = []
    if isinstance(before, RoundFailed):
        return Played(before, transcript)
    try:
        after, memories = rounds.finish(round_, before, transcript)
        state = after | {PRIVATE: memories} if memories else after
        return Played(accept(state, rounds.play.design), transcript)
    except RoundFailed as failure:
        return Played(failure, transcript)


class _LockStep:
    """Any agent may see any other, so all play every round together."""

    def __init__(self, play: Play, dispatcher: Dispatcher) -> None:
        self.play, self._dispatcher = play, dispatcher

    def begin(self, round_: int, before: Values, is_first: bool) -> None:
        play, state = self.play, copied(before)
        self._scene = Scene(round_, is_first, play.society.agents, state, state.pop(PRIVATE, {}))
        self._outcome: list[RoundFailed | None] = []
        self._dispatcher.start(play_scene(play, self._scene), self._outcome.append)

    def finish(
        self, round_: int, before: Values, transcript: list[Decision]
    ) -> tuple[Values, Values]:
        """The state after the round, and the learners' memories."""
        while not self._outcome:
            self._dispatcher.send()
            self._dispatcher.receive()
        transcript += self._scene.transcript
        if failure := self._outcome[0]:
            raise failure
        _tally(self.play, round_, self._scene.state)
        return self._scene.state, self._scene.memories


class _OutOfOrder:
    """Agents see only so far, so the scheduler may be rounds ahead of the one that is asked for."""

    def __init__(self, play: Play, dispatcher: Dispatcher) -> None:
        self.play, self._dispatcher = play, dispatcher
        self._scheduler: Scheduler | None = None
        self._numbers = {agent.name: n for n, agent in enumerate(play.society.agents)}

    def begin(self, round_: int, before: Values, is_first: bool) -> None:
        if self._scheduler is None:
            start = RoundResult(copied(before), copied(before.get(PRIVATE, {})))
            self._scheduler = Scheduler(self.play, self._dispatcher, round_, start, is_first)
            if round_ + 1 == len(self.play.seeds):
                self._scheduler.begin()

    def finish(
        self, round_: int, before: Values, transcript: list[Decision]
    ) -> tuple[Values, Values]:
        assert self._scheduler
        outcome = self._scheduler.finish(round_)
        transcript += sorted(outcome.transcript, key=lambda decision: self._numbers[decision.agent])
        if failure := outcome.failure:
            raise failure
        state = {n: copied(outcome.parts.get(n, old)) for n, old in before.items() if n != PRIVATE}
        _tally(self.play, round_, state)
        if changed := [n for n in self._numbers if not _same(state.get(n), outcome.parts[n])]:
            raise RoundFailed(
                f"`tally` changed state[{changed[0]!r}], but that agent may be rounds ahead. "
                "Change an agent's part in an update in `order`."
            )
        return state, {n: outcome.memories[n] for n in self._numbers if n in outcome.memories}


_Engine = _LockStep | _OutOfOrder


def _tally(play: Play, round_: int, state: Values) -> None:
    if tally := play.society.tally:
        update("`tally`", tally, state, play.design, derive(play.seeds[round_], "tally"))


def _same(changed: object, plain: Values) -> bool:
    try:
        return changed == plain
    except ValueError:  # an array has taken the place of a plain value
        return False
