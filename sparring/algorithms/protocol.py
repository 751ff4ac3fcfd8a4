"""What every algorithm is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from sparring.algorithms.archive import Archive, Query, QueryResult
from sparring.algorithms.candidates import CandidateFilter
from sparring.llm.client import LLM
from sparring.models.gp.fit import QUICK, REPEATED, FitSettings
from sparring.models.low_fidelity import LowFidelity
from sparring.replicas.approximations.formula import Formula
from sparring.replicas.ensemble import Ensemble
from sparring.simulators.protocol import State
from sparring.study.goals import LOWEST_LOSS, Goals
from sparring.study.skeleton import Skeleton
from sparring.study.space.cube import Space
from sparring.study.spec import Design, Study

Knowledge = Literal["equations", "graph"]
Guide = Callable[[Tensor, State | None], Tensor]
"""From a design `d` and a real state to the gradient `d` of the study's `cost` there."""


@dataclass(frozen=True)
class Shortlist:
    """What a fit of surrogate agents has found."""

    best: Tensor
    """`d`: the best design of those that real agents have played or come near."""
    candidates: Tensor
    """`k × d`: the best safe one of all, and then a sample of those that could rival it."""
    rollouts: LowFidelity | None = None
    """There are none if the surrogates were set aside."""


@dataclass(frozen=True)
class Problem:
    """What an algorithm may know of the system."""

    space: Space
    chain: bool = False
    rounds: int = 1
    """What one evaluation costs."""
    thorough: bool = False
    """Whether evaluations are paid for, so that a proposal deserves more effort than in a race."""
    coupled: bool = True
    """Whether equal seeds give equal noise. They do not where agents are a language model."""
    bounded: bool = False
    """Whether no trajectory of a chain may be longer than an evaluation."""
    shocks: bool = False
    """Whether replicas draw rare shocks. A real system always may."""
    skeletons: tuple[Skeleton, ...] = ()
    """Guesses at what causes what, any of which may be wrong. Each honours `depends_on`."""
    start: tuple[Design, ...] = ()
    """Designs to try before an algorithm proposes any."""
    goals: Goals = LOWEST_LOSS
    formulas: tuple[Formula, ...] = ()
    """Approximations of the system, any of which may be wrong."""
    ensemble: Ensemble | None = None
    """The fitted replicas, whose mean is a prior of a real search. No race on them is given it."""
    internals: tuple[str, ...] = ()
    """The names of the columns of `Archive.internals`."""
    guide: Guide | None = None
    """Present if the study has a `cost`. Calling it runs the user's code."""
    surrogates: Callable[[Archive, bool], Shortlist] | None = None
    """Present for a society that a model plays. It fits surrogates to an archive's rounds, and
    searches longer if told that this fit is the last. Like the `llm`, it journals its answers."""
    llm: LLM | None = None
    """The planner's model, if the study has one."""
    study: Study | None = None
    """The user's own words and units, for the prompts of that model."""
    seed: int = 0
    """The run's, for an algorithm that keeps a random stream from one `ask` to the next."""

    @property
    def fit_settings(self) -> FitSettings:
        return REPEATED if self.thorough else QUICK

    def cost(self, queries: Iterable[Query]) -> int:
        """The budget that some queries take, in rounds."""
        return sum(query.rounds or self.rounds for query in queries)

    def __getstate__(self) -> dict[str, object]:
        """The model's replies go through the journal, so it stays behind when a race travels."""
        return vars(self) | {"llm": None, "surrogates": None}


class BatchAlgorithm(ABC):
    """An ask/tell optimiser over a batch of independent runs.

    It owns no loop, budget or simulator, and it starts from whatever the archive holds, which may
    be nothing. A run resumes by telling the journalled results again without asking for them, so
    only `tell` may change what later proposals are. (Where the problem is not `thorough`, `ask`
    may also keep a warm start.)
    """

    on_request: ClassVar[bool] = False
    """Whether it is so dear to race that it joins only when the study names it."""
    portable: ClassVar[bool] = True
    """Whether another machine can race it, with neither the journal nor the user's code."""
    learns_agents: ClassVar[bool] = False
    """Whether it fits surrogate agents as it goes, which no replica can stand in for."""
    rivals_surrogates: ClassVar[bool] = False
    """Whether it is among the few that are raced on surrogate agents, whose rounds are dear."""
    searches: ClassVar[bool] = True
    """Whether it tries new designs, rather than measuring those that were found."""

    def __init__(self, problem: Problem, archive: Archive) -> None:
        self.problem = problem
        self.space = problem.space
        self.archive = archive
        self.filter = CandidateFilter(problem.space, archive, problem.goals, problem.fit_settings)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """Why the algorithm cannot serve the problem, if it cannot."""
        return None

    @classmethod
    def enters(cls, problem: Problem) -> bool:
        """Whether it joins a race that it could serve, though the study does not name it."""
        return not cls.on_request

    @classmethod
    def evaluates(cls, problem: Problem) -> bool:
        """Whether it searches by whole evaluations, from which a `tolerance` is judged."""
        return True

    @classmethod
    def knowledge(cls) -> tuple[Knowledge, ...]:
        """What it can use of that which a planner may supply."""
        return ()

    @classmethod
    def summary(cls, study: Study) -> str:
        """What the planner's model is told of it."""
        return (cls.__doc__ or "").partition("\n")[0]

    @abstractmethod
    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        """The next queries, to run together or not at all; none if it must wait for `pending`."""

    def tell(self, results: Sequence[QueryResult]) -> None:  # noqa: B027
        """Learn from the answers to one `ask`. The archive already holds them."""

    def finish(self) -> None:  # noqa: B027
        """Leave in the archive whatever the next algorithm should know."""
