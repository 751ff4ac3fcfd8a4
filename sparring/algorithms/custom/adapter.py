"""A batch of instances of a user's algorithm, behind the protocol of the package's own."""

import inspect
import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch

from sparring.algorithms.archive import Archive, Query
from sparring.algorithms.custom.instance import Instance, Told
from sparring.algorithms.custom.search_space import SearchSpace, within_bounds
from sparring.algorithms.interface import Algorithm
from sparring.algorithms.protocol import BatchAlgorithm, Problem
from sparring.algorithms.scalarisation import SingleLoss
from sparring.errors import InputError
from sparring.seeds import derive
from sparring.simulators.loading import load_object
from sparring.simulators.outputs import own_traceback
from sparring.study.spec import Design, Study
from sparring.study.wording import shown

REMEDY = "Correct the class, or give another under this name, and run again."


class CustomAlgorithm(BatchAlgorithm):
    """The user's code runs only within `ask`, so its faults never keep a run from its answer."""

    name: ClassVar[str]
    portable = False
    rivals_surrogates = True

    def __init__(self, problem: Problem, archive: Archive) -> None:
        super().__init__(problem, archive)
        assert problem.study
        self._study = problem.study
        self._seed = derive(problem.seed, "custom", archive.spent)
        self._known = self._told = len(archive)
        self._loss, self._turn = SingleLoss(problem.goals, archive), 0
        self._instances: list[Instance] = []

    @classmethod
    def summary(cls, study: Study) -> str:
        return (load_class(study, cls.name).__doc__ or "").strip().partition("\n")[0]

    def ask(self, rng: torch.Generator, pending: Sequence[Query]) -> list[Query]:
        kind = self._kind
        ahead = sum(not query.inherited for query in pending)
        if self._turn != self._loss.turn:  # The losses have changed, so all are told again.
            self._instances, self._told, self._turn = [], self._known, self._loss.turn
        new, self._told = self._rows(self._told), len(self.archive)
        try:
            self._instances = self._instances or [*self._create_all(kind)]
            for instance, results in zip(self._instances, new, strict=True):
                for design, loss in results:
                    instance.tell(design, loss)
            proposals = [instance.ask(ahead) for instance in self._instances]
        except (Exception, SystemExit) as error:
            trace = own_traceback(error, callers=Path(__file__).parent)
            raise self._error(f"{kind.__name__} failed:\n{trace}") from None
        designs = self.space.encode_all([*map(self._checked, proposals)])
        return [Query(self.space.project(designs))]

    @cached_property
    def _kind(self) -> type[Algorithm]:
        return load_class(self._study, self.name)

    def _create_all(self, kind: type[Algorithm]) -> Iterator[Instance]:
        def create(seed: int) -> Algorithm:
            rng = np.random.default_rng(seed)
            return kind(SearchSpace(self._study, self.space, rng), rng)

        for run, known in enumerate(self._rows(0, self._known)):
            yield Instance(partial(create, derive(self._seed, "run", run)), known)

    def _rows(self, start: int, stop: int | None = None) -> list[list[Told]]:
        """For each run, these rows of the archive, but for history that is of no use to it.

        Such a row lies outside the space, or measured only some of the goals.
        """
        archive, part = self.archive, slice(start, stop)
        x, y = archive.x[:, part], self._loss(archive.outcomes[:, part])
        inside = self.space.contains(x) & ~archive.failed(self.problem.goals)[:, part].isnan()
        inside[:, max(self._known - start, 0) :] = True
        losses = y.masked_fill(~y.isfinite(), math.inf)[inside].tolist()
        rows = zip(self.space.designs_at(x[inside]), losses, strict=True)
        return [[next(rows) for _ in range(count)] for count in inside.sum(dim=1).tolist()]

    def _checked(self, proposal: object) -> Design:
        try:
            return within_bounds(proposal, self._study)
        except ValueError as error:
            raise self._error(f"`ask` gave {shown(proposal)}, but {error}") from None

    def _error(self, fault: str) -> InputError:
        return self._study.error(("algorithms", self.name), f"{fault}\n{REMEDY}")


@cache
def adapter(name: str) -> type[CustomAlgorithm]:
    """The algorithm that a study gives under this name."""
    return type(name, (CustomAlgorithm,), {"name": name})


def load_class(study: Study, name: str) -> type[Algorithm]:
    place = ("algorithms", name)
    if (given := study.algorithms.get(name)) is None:
        raise study.error(place, "the run's schedule needs this algorithm. Give it again.")
    found: object = given
    if isinstance(given, str):
        found = load_object(study, place, given, "sparring.Algorithm")
    if not (isinstance(found, type) and issubclass(found, Algorithm)):
        title = getattr(found, "__name__", given)
        raise study.error(place, f"{title} is not a subclass of `sparring.Algorithm`. Make it one.")
    if inspect.isabstract(found):
        missing = ", ".join(sorted(found.__abstractmethods__))
        raise study.error(place, f"{found.__name__} has no method `{missing}`. Define it.")
    return found
