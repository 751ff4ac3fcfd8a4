"""One run of a user's algorithm, whose state is a function of its seed and its results alone."""

from collections.abc import Callable, Sequence
from copy import deepcopy

from sparring.algorithms.interface import Algorithm
from sparring.study.spec import Design

Told = tuple[Design, float]


class Instance:
    """Calls the algorithm in one order: `tell` for what is known, then `ask` and `tell` in turn.

    A resumed run repeats that order, so `ask` may change the algorithm's state. Further asks, made
    while a result is pending, would break it, and so they go to a copy.
    """

    def __init__(self, create: Callable[[], Algorithm], known: Sequence[Told]) -> None:
        self._create, self._known = create, known
        self._results: list[Told] = []
        self._algorithm = self._replayed()
        self._spare: Algorithm | None = None
        self._proposals: list[object] = []
        """Those made since the last result."""

    def ask(self, pending: int) -> object:
        """The proposal that follows those of `pending` evaluations."""
        while len(self._proposals) <= pending:
            if self._proposals and self._spare is None:
                self._spare = self._copy()
            asked = self._algorithm if self._spare is None else self._spare
            self._proposals.append(asked.ask())
        return self._proposals[pending]

    def tell(self, design: Design, loss: float) -> None:
        self.ask(pending=0)
        self._algorithm.tell(dict(design), loss)
        self._results.append((design, loss))
        self._spare, self._proposals = None, []

    def _copy(self) -> Algorithm:
        try:
            return deepcopy(self._algorithm)
        except Exception:  # An object that refuses to be copied may raise anything.
            (algorithm := self._replayed()).ask()
            return algorithm

    def _replayed(self) -> Algorithm:
        algorithm = self._create()
        for design, loss in self._known:
            algorithm.tell(dict(design), loss)
        for design, loss in self._results:
            algorithm.ask()
            algorithm.tell(dict(design), loss)
        return algorithm
