"""A society's rounds, one after another as the caller sees them, in whatever order they ran."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sparring.agents.calls import Dispatcher
from sparring.agents.engine import Play, Scene, first_state, play_scene, update
from sparring.agents.failures import RoundFailed
from sparring.agents.policies import Decision
from sparring.agents.scheduler import Outcome, Scheduler
from sparring.agents.society import PRIVATE, Values
from sparring.agents.views import copied
from sparring.seeds import derive


@dataclass(frozen=True)
class Played:
    result: Values | RoundFailed
    transcript: list[Decision]


def play_rounds(
    play: Play, state: Values | None, accept: Callable[[Values], Values]
) -> Iterator[Played]:
    """Each round, as soon as it is complete. `accept` returns the state to keep, or fails it.

    After a failed round the chain goes on from the state before it, and all that was done ahead of
    it is dropped. Nothing new is begun while the caller holds a round.
    """
    rounds = _OutOfOrder(play) if play.society._is_spatial else _LockStep(play)
    for round_ in range(len(play.seeds)):
        transcript: list[Decision] = []
        try:
            before = first_state(play, round_) if state is None else state
            after, memories = rounds.finish(round_, before, state is None, transcript)
            state = accept(after | {PRIVATE: memories} if memories else after)
        except RoundFailed as failure:
            yield Played(failure, transcript)
            rounds.forget()
        else:
            yield Played(state, transcript)


class _LockStep:
    """Any agent may see any other, so all play every round together."""

    def __init__(self, play: Play) -> None:
        self._play = play

    def finish(
        self, round_: int, before: Values, is_first: bool, transcript: list[Decision]
    ) -> tuple[Values, Values]:
        """The state after the round, and the learners' memories."""
        play, state = self._play, copied(before)
        memories = state.pop(PRIVATE, {})
        scene = Scene(round_, is_first, play.society.agents, state, memories, transcript=transcript)
        if failure := Dispatcher(play.server).finish(play_scene(play, scene)):
            raise failure
        _tally(play, round_, state)
        return state, memories

    def forget(self) -> None:
        """Nothing is ever done ahead."""


class _OutOfOrder:
    """Agents see only so far, so the scheduler may be rounds ahead of the one that is asked for."""

    def __init__(self, play: Play) -> None:
        self._play = play
        self._dispatcher = Dispatcher(play.server)
        self._scheduler: Scheduler | None = None
        self._numbers = {agent.name: n for n, agent in enumerate(play.society.agents)}

    def finish(
        self, round_: int, before: Values, is_first: bool, transcript: list[Decision]
    ) -> tuple[Values, Values]:
        if self._scheduler is None:
            start = Outcome(copied(before), copied(before.get(PRIVATE, {})))
            self._scheduler = Scheduler(self._play, self._dispatcher, round_, start, is_first)
        outcome = self._scheduler.finish(round_)
        transcript += sorted(outcome.transcript, key=lambda decision: self._numbers[decision.agent])
        if failure := outcome.failure:
            raise failure
        state = {n: copied(outcome.parts.get(n, old)) for n, old in before.items() if n != PRIVATE}
        _tally(self._play, round_, state)
        if changed := [n for n in self._numbers if not _same(state.get(n), outcome.parts[n])]:
            raise RoundFailed(
                f"`tally` changed state[{changed[0]!r}], but that agent may be rounds ahead. "
                "Change an agent's part in an update in `order`."
            )
        return state, {n: outcome.memories[n] for n in self._numbers if n in outcome.memories}

    def forget(self) -> None:
        self._dispatcher.abandon()
        self._scheduler = None


def _tally(play: Play, round_: int, state: Values) -> None:
    if tally := play.society.tally:
        update("`tally`", tally, state, play.design, derive(play.seeds[round_], "tally"))


def _same(changed: object, plain: Values) -> bool:
    try:
        return changed == plain
    except ValueError:  # an array has taken the place of a plain value
        return False
