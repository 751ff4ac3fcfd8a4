"""What the stages conclude, as the journal keeps it. Values are in the user's units.

These are part of the journal's format: a new field needs a default, and none may be removed.
"""

from datetime import UTC, datetime
from typing import Annotated, Any, ClassVar, Literal, Self
from uuid import uuid4

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator

from sparring.journal.basis import Basis, digests
from sparring.journal.effects import Effects
from sparring.schedules.schedule import Schedule
from sparring.study.spec import Approximation, Design


def _schedule(value: Schedule | str) -> Schedule:
    """On disk it is text, whose algorithms need not be known to this version."""
    return value if isinstance(value, Schedule) else Schedule.read(value)


StoredSchedule = Annotated[Schedule, PlainValidator(_schedule), PlainSerializer(str, str)]


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")


class Record(Part):
    kind: ClassVar[str]
    id: str = Field(default_factory=lambda: uuid4().hex)
    created: datetime = Field(default_factory=lambda: datetime.now(UTC))
    basis: Basis = {}
    """What it was derived from. Early releases kept none."""

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickled `Result` holds records, and one of an earlier release lacks later fields."""
        super().__setstate__(state)
        vars(self).update(vars(self.model_construct(**vars(self))))

    def implied(self) -> Basis:
        """The facts that its own fields show, for a record with no basis."""
        return {}

    def revised(self, **fields: Any) -> Self:
        """A new record, like this one but for some fields."""
        return self.model_validate(self.model_dump(exclude={"id", "created"}) | fields)


class Prepared(Record):
    """A result of the first two stages, in which the planner may have had a part."""

    fingerprint: str = ""
    """Of its basis, or in early releases of its data. It names the folder of fitted replicas."""
    reply_limits: str | None = None
    """The planner's, as early releases kept them. Others may mend the replies that they cut off."""

    def implied(self) -> Basis:
        limits = digests({"reply limits": self.reply_limits}) if self.reply_limits else {}
        return {"data": self.fingerprint} | limits


class AdviceRecord(Prepared):
    """What the planner knows of the system."""

    kind = "advice"
    approximations: list[Approximation]
    designs: list[Design]
    notes: list[str]


class ApproximationRecord(Part):
    author: Literal["user", "planner"]
    approximation: Approximation
    constants: dict[str, tuple[float, float]]
    """Each one's fitted value and standard error."""
    error: float
    """The root mean square of its held-out errors."""
    error_near_best: float
    undefined: int
    """At how many evaluations it has no value."""
    weight: float
    """In the prior mean of the search's model."""


class ReplicasRecord(Prepared):
    kind = "replicas"
    rows: int
    unit: Literal["evaluations", "rounds"]
    source: Literal["llm", "data"]
    notes: list[str]
    skeletons: list[Any]
    weights: list[float]
    r2: float
    gp_r2: float
    noise: float
    predicted: list[float]
    observed: list[float]
    approximations: list[ApproximationRecord] = []

    def implied(self) -> Basis:
        return super().implied() | digests({"size": self.rows})


class Figure(Part):
    mean: float
    error: float


class AttemptRecord(Part):
    schedule: StoredSchedule
    author: str
    reason: str
    rescaled: bool
    accepted: bool
    score: Figure
    """On the training replicas of its outer run, where it was accepted or rejected."""


class RacedSchedule(Part):
    """How one schedule did on all the replicas outside the test set."""

    score: Figure
    metrics: dict[str, float]
    final: float
    curve: list[float]
    """The mean of the best true value reached, at each of the race's checkpoints."""
    dropped: bool = False
    """Whether the race went on without it, so that its figures are from the first screening."""


class Band(Part):
    """The prediction, from replicas, of the best value that the winner sees once it starts."""

    spent: list[int]
    low: list[float]
    median: list[float]
    high: list[float]


class ExpectedGain(Part):
    """By how much a budget would improve on the best design known, with an 80% band."""

    budget: int
    gain: float
    low: float
    high: float


class RaceRecord(Prepared):
    kind = "race"
    replan: str | None = None
    """Why the real run was raced for again, if this is a re-plan."""
    doubt: str | None = None
    """Why the replicas were not trusted to displace the standing schedule, if they were not."""
    on_surrogates: bool = False
    """Whether the replicas were a society of surrogate agents."""
    heat_only: bool = False
    """Whether it ended with a screening, on whose replicas `validation` and `test` then are."""
    weights: dict[str, float] = {}
    start: int
    """What the real run had spent before the budget that was raced."""
    budget: int
    planner: Literal["llm", "numeric search"]
    fallbacks: int
    standing: StoredSchedule
    challenger: StoredSchedule
    winner: StoredSchedule
    validation: Figure
    test: Figure
    attempts: list[AttemptRecord]
    checkpoints: list[int]
    schedules: dict[StoredSchedule, RacedSchedule]
    band: Band
    other_bands: list[Band] = []
    """For the other objectives, as losses, and then for the excess over each limit."""
    forecast: list[ExpectedGain] = []
    no_forecast: str | None = None
    """Why there is none, if one was asked for."""

    @property
    def ranked(self) -> list[Schedule]:
        """Best first, and those that were dropped last."""
        raced = self.schedules
        return sorted(raced, key=lambda each: (raced[each].dropped, -raced[each].score.mean))


class OutcomeRecord(Part):
    estimate: float
    interval: tuple[float, float]


class FrontPoint(Part):
    design: Design
    estimates: dict[str, float]
    margins: dict[str, float]
    """Half the widths of their 95% intervals."""


class AnswerRecord(Record):
    kind = "answer"
    design: Design
    estimate: float
    interval: tuple[float, float]
    schedule: str
    spent: int
    confirmed_by: int
    """The fresh rounds behind the estimate. With none it is the model's, or there is no noise."""
    history_best: float | None
    notes: list[str] = []
    """What the estimate alone would hide: shocks, wild values, or long runs that differ."""
    approximations: list[ApproximationRecord] = []
    outcomes: dict[str, OutcomeRecord] = {}
    feasible: bool | None = None
    """Present if there is a limit on an outcome."""
    front: list[FrontPoint] | None = None
    """Present if there are several objectives."""
    caveats: list[str] = []
    """On rows of history that came after the search."""
    effects: Effects | None = None
    """At the design, by the model that chose it. Early releases kept none."""

    @property
    def warnings(self) -> list[str]:
        return self.notes + self.caveats

    def implied(self) -> Basis:
        equations = [each.approximation.model_dump() for each in self.approximations]
        return digests({"results": self.spent, "equations": equations, "new rows": None})

    def summary(self, objective: str) -> dict[str, Any]:
        """As plain data, under the names that are promised to programs."""
        fields = self.model_dump(include={"design", "estimate", "interval", "schedule", "spent"})
        own = {objective: OutcomeRecord(estimate=self.estimate, interval=self.interval)}
        fields["outcomes"] = {k: each.model_dump() for k, each in (own | self.outcomes).items()}
        if self.feasible is not None:
            fields["feasible"] = self.feasible
        if self.front is not None:
            fields["front"] = [point.model_dump(exclude={"margins"}) for point in self.front]
        return fields


class ComparedSchedule(Part):
    schedule: str
    mean: float
    sd: float
    designs: list[Design]
    spent: list[int]
    curve: list[float]


class ComparisonRecord(Record):
    kind = "comparison"
    on: Literal["replicas", "simulator"]
    schedules: list[ComparedSchedule]
