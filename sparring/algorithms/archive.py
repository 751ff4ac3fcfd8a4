"""What is asked of a system, what it answers, and the archive that algorithms share.

Everything here covers a batch of independent runs, minimises, and lies on the unit cube.
"""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import torch
from torch import Tensor

from sparring.models.low_fidelity import LowFidelity
from sparring.models.observations import Observations, joined
from sparring.simulators.protocol import State
from sparring.simulators.steady_state import warm_up
from sparring.study.goals import Goals

Purpose = Literal["start", "search", "recheck", "select", "estimate"]

NEAR = 0.1
"""Designs are near each other within this root mean square distance."""


@dataclass(frozen=True)
class Query:
    """A design to try, from a state, for some rounds."""

    design: Tensor
    """`runs × d`, feasible."""
    rounds: int | None = None
    """How many bare rounds of a chain to run. `None` asks for one whole evaluation."""
    start: int | None = None
    """The position in `Archive.results` whose last state to go on from. `None` starts afresh."""
    twin: bool = False
    """Whether it shares its random numbers with the query just before it."""
    purpose: Purpose = "search"
    inherited: bool = False
    """Whether it is still pending from an earlier algorithm."""


@dataclass(frozen=True)
class QueryResult:
    """A system's answer to a query. NaN marks whatever failed or was not reported."""

    query: Query
    loss: Tensor
    """`runs`: the mean loss of the rounds, less the warm-up for an evaluation."""
    losses: Tensor
    """`runs × rounds`: the loss of each round."""
    internals: Tensor
    """`runs × k`, in the order of the study's internals and in the user's units."""
    state: Tensor
    """`runs × s`: where a replica of a chain stands. It is empty for the real system."""
    report: State | None = None
    """The last state as the real system gave it, unless every round failed."""

    @classmethod
    def of(
        cls,
        query: Query,
        losses: Tensor,
        internals: Tensor,
        state: Tensor,
        report: State | None = None,
    ) -> Self:
        kept = losses if query.rounds else losses[:, warm_up(losses.shape[-1]) :]
        return cls(query, kept.nanmean(dim=-1), losses, internals, state, report)

    @property
    def cost(self) -> int:
        return self.losses.shape[-1]


@dataclass
class Archive(Observations):
    """Every evaluation so far, history first. It is the whole hand-off between algorithms."""

    results: list[QueryResult] = field(default_factory=list)
    """Every answer that was paid for, bare rounds included, in the order asked."""
    iterates: list[int] = field(default_factory=list)
    """The rows that an algorithm handed on as its own answer."""
    spent: int = 0
    history: int = 0
    """How many of the first rows were not asked for by this run."""
    low_fidelity: LowFidelity | None = None
    """The rollouts that surrogate agents have handed on, if any have."""

    @classmethod
    def after(cls, history: Observations, runs: int) -> Self:
        """`runs` copies of a history."""
        x, outcomes = (each.expand(runs, *each.shape) for each in (history.x, history.outcomes))
        return cls(x, outcomes, history=len(history))

    @property
    def runs(self) -> int:
        return self.y.shape[0]

    @property
    def latest(self) -> int | None:
        """The `Query.start` that goes on from the last result, or afresh if there is none."""
        return len(self.results) - 1 if self.results else None

    @property
    def evaluated(self) -> Tensor:
        """`runs × n`: whether a row is an evaluation, and not an algorithm's own estimate."""
        evaluated = torch.ones_like(self.y, dtype=torch.bool)
        evaluated[:, self.iterates] = False
        return evaluated

    @property
    def searched(self) -> Tensor:
        """`n`: whether a row is an evaluation of the history or of a search."""
        searched = self.evaluated[0]
        made = [each.query.purpose for each in self.results if each.query.rounds is None]
        rows = searched.nonzero()[int(searched.sum()) - len(made) :, 0]
        searched[rows] = searched.new_tensor([each not in ("select", "estimate") for each in made])
        return searched

    def failed(self, goals: Goals) -> Tensor:
        """`runs × n`: 1 if a row lacks a goal that was asked of it, or else 0.

        A row of history, or an iterate, that has only some goals is NaN: nobody asked for the rest.
        """
        known, asked = goals.values(self.outcomes).isfinite(), self.evaluated
        asked[:, : self.history] = False
        failed = (~known.all(2)).to(self.x.dtype)
        return failed.masked_fill(~asked & known.any(2) & ~known.all(2), torch.nan)

    def repeated(self, runs: int, dtype: torch.dtype) -> Self:
        """One run's archive as the start of many. Losses keep their precision."""

        def many(tensor: Tensor) -> Tensor:
            return tensor.expand(runs, *tensor.shape[1:])

        results = [
            QueryResult(
                replace(result.query, design=many(result.query.design.to(dtype))),
                many(result.loss),
                many(result.losses),
                many(result.internals),
                many(result.state),
                result.report,
            )
            for result in self.results
        ]
        x, outcomes = many(self.x.to(dtype)), many(self.outcomes)
        return replace(self, x=x, outcomes=outcomes, results=results, iterates=[])

    def add(self, result: QueryResult) -> None:
        self.results.append(result)
        self.spent += result.cost
        if result.query.rounds is None:
            self._append(result.query.design, result.loss, result.internals)

    def hand_on(self, design: Tensor, loss: Tensor | None = None) -> None:
        """Take an algorithm's last iterate, as a finalist and as one noisy evaluation.

        Its internals, and its loss unless that is given, are those of the bare rounds near it.
        """
        outcomes = self.outcomes.new_full((self.runs, self.outcomes.shape[-1]), torch.nan)
        if bare := [result for result in self.results if result.query.rounds]:
            designs = torch.stack([each.query.design for each in bare], dim=1)
            seen = torch.stack([joined(each.loss, each.internals) for each in bare], dim=1)
            nearness = -(designs - design[:, None]).square().mean(2, keepdim=True) / (2 * NEAR**2)
            nearness += designs.new_tensor([each.cost for each in bare]).log()[:, None]
            weights = nearness.where(seen.isfinite(), -torch.inf).softmax(dim=1)
            outcomes = (weights * seen.nan_to_num()).sum(dim=1)
        self.iterates.append(len(self))
        self._append(design, outcomes[:, 0] if loss is None else loss, outcomes[:, 1:])

    def _append(self, design: Tensor, loss: Tensor, internals: Tensor) -> None:
        self.x = torch.cat([self.x, design[:, None]], dim=1)
        self.outcomes = torch.cat([self.outcomes, joined(loss, internals)[:, None]], dim=1)
