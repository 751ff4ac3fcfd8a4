"""What the journal keeps of surrogate agents: enough to resume, and to draw them."""

from pydantic import ConfigDict, Field

from sparring.journal.records import Part, Record
from sparring.replicas.agents.validation import LEAST_R2
from sparring.study.history import Row
from sparring.study.spec import Design


class PartRecord(Part):
    """One number of an action, or one option of a choice."""

    name: str
    families: dict[str, float]
    """The weight of each model family."""
    r2: float
    real: list[float | None]
    """In a sample of decisions. None is an option that an earlier one had ruled out."""
    predicted: list[float | None]
    """The same, as expected by a surrogate that had not seen them."""
    responses: dict[str, list[float | None]]
    """For each input, the mean of the surrogates' actions at each design of its sweep."""


class KindRecord(Part):
    name: str
    agents: int
    decisions: int
    designs: list[Design]
    """Of the sample of decisions."""
    parts: list[PartRecord]


class SurrogatesRecord(Record):
    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    kind = "surrogates"
    fingerprint: str = ""
    """Of the real rounds that they were learnt from."""
    spent: int = 0
    free_rounds: int
    """Those that the surrogates played."""
    discarded: int
    """The rollouts in which a round failed."""
    r2: float | None = None
    """Of the losses along held-out trajectories, if any were played."""
    direct_r2: float | None = None
    """The same for a model that ignores the agents."""
    set_aside: str | None = Field(None, alias="doubt")
    """Why the real rounds alone steer, if they do."""
    best: Design
    candidates: list[Design]
    sweeps: dict[str, list[Design]] = Field(default_factory=dict)
    """For some inputs, designs that differ from the best in that input."""
    kinds: list[KindRecord] = Field(default_factory=list)
    rollouts: list[Row] = Field(default_factory=list)
    """Those of the search, in its order. Early releases kept none."""
    residuals: list[tuple[Row, int]] = Field(default_factory=list)
    """Real outcomes less their held-out forecasts, and the number of rounds behind each."""

    @property
    def is_poor(self) -> bool:
        return bool(self.set_aside) or self.r2 is None or self.r2 < LEAST_R2
