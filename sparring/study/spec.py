"""A study as frozen data: one class for each table of the study file."""

import hashlib
import re
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import (
    Field,
    PrivateAttr,
    StrictBool,
    StrictStr,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from sparring.errors import InputError
from sparring.study.frames import Frame, as_frame
from sparring.study.inputs import Choice, Input, Range
from sparring.study.limits import (
    MAX_CONSTANTS,
    MAX_CONSTRAINTS,
    MAX_EQUATIONS,
    MAX_INPUTS,
    MAX_INTERNALS,
)
from sparring.study.llm import LLMEntry as LLMEntry
from sparring.study.llm import LLMTable
from sparring.study.source import Key, Source
from sparring.study.tables import Table, folder_of, resolved
from sparring.study.values import (
    AlgorithmClass,
    AlgorithmName,
    Count,
    Name,
    Number,
    Option,
    Preferences,
    Target,
)

Design = dict[str, Any]

Role = Literal["agents", "planner"]
ROLES: tuple[Role, ...] = ("agents", "planner")
SIMULATORS = ("python", "step", "command", "simopt")
DEFAULT_ROUNDS = 100
PASSED = "<python>:simulate"
"""In `[simulator]`, it stands for an object that was passed from Python."""


class Objective(Table):
    name: Name = "objective"
    goal: Literal["minimize", "maximize"] = "minimize"
    description: StrictStr = ""
    depends_on: tuple[Name, ...] | None = None
    equals: StrictStr | None = None

    @property
    def sign(self) -> int:
        """The loss is sign × value."""
        return 1 if self.goal == "minimize" else -1


class OneOfSeveral(Objective):
    name: Name
    threshold: Number | None = None


class Internal(Table):
    description: StrictStr = ""
    depends_on: tuple[Name, ...] | None = None


class Constant(Table):
    guess: Number
    low: Number
    high: Number

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if not self.low <= self.guess <= self.high:
            raise ValueError(
                f"the guess ({self.guess:g}) must lie from low ({self.low:g}) to high "
                f"({self.high:g}). Move one of them."
            )
        return self


class Approximation(Table):
    constants: dict[Name, Constant] = Field({}, max_length=MAX_CONSTANTS)
    equations: tuple[StrictStr, ...] = Field(min_length=1, max_length=MAX_EQUATIONS)


class SimulatorEntry(Table):
    python: Target | None = None
    step: Target | None = None
    command: tuple[StrictStr, ...] | None = Field(None, min_length=1)
    simopt: Name | None = None
    cost: Target | None = None
    rounds: Count | None = None
    replications: Count | None = None
    timeout: Number | None = Field(None, gt=0)
    llm: StrictBool = False


class Weights(Table):
    final: Number = Field(default=0, ge=0)
    anytime: Number = Field(default=0, ge=0)
    monotonicity: Number = Field(default=0, ge=0)
    stability: Number = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _check_total(self) -> Self:
        if not any(self.model_dump().values()):
            raise ValueError("every weight is 0. Give one or more, as in { final = 1 }.")
        return self


class RaceTable(Table):
    include: tuple[Name, ...] = ()
    weights: Weights | None = None
    prefer: Preferences = ()

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if self.weights and self.prefer:
            raise ValueError("weights are either given or fitted. Keep one of weights and prefer.")
        return self


class Study(Table):
    """Built by `load_study` or `parse_study`, which also check the tables against each other."""

    name: Name = "study"
    description: StrictStr = ""
    budget: Count
    tolerance: Number | None = Field(None, gt=0)
    history: Path | Frame | None = None
    constraints: tuple[StrictStr, ...] = Field((), max_length=MAX_CONSTRAINTS)
    start: tuple[dict[Name, Option], ...] = ()
    discovery: Literal["direct", "breadth-first"] = "direct"
    objective: Objective = Objective()
    objectives: tuple[OneOfSeveral, ...] = ()
    """The first is also the `objective`, and the others are also `internals`."""
    inputs: dict[Name, Input] = Field(min_length=1, max_length=MAX_INPUTS)
    internals: dict[Name, Internal] = Field({}, max_length=MAX_INTERNALS)
    approximations: tuple[Approximation, ...] = ()
    simulator: SimulatorEntry | None = None
    llm: LLMTable | None = None
    race: RaceTable = RaceTable()
    algorithms: dict[AlgorithmName, AlgorithmClass] = Field({}, exclude=True)
    """The user's own, each a class or "file.py:Class". They are code, so no dump holds them."""

    _source: Source = PrivateAttr()
    _folder: Path = PrivateAttr()

    def model_post_init(self, context: Source | None) -> None:
        self._source = context or Source()
        self._folder = folder_of(context)

    @field_validator("history", mode="before")
    @classmethod
    def _resolve_history(cls, history: object, info: ValidationInfo) -> Path | Frame | None:
        if history is None:
            return None
        if isinstance(history, str | PathLike):
            return resolved(Path(history), info)
        if (info.context and info.context.path) or (frame := as_frame(history)) is None:
            raise PydanticCustomError("history_type", "this is no history")
        return frame

    @property
    def folder(self) -> Path:
        """Where the study's paths start: beside its file, or else the working directory."""
        return self._folder

    @property
    def has_file(self) -> bool:
        return self._source.path is not None

    @property
    def slug(self) -> str:
        """The name as a folder that any system accepts. Different names keep different folders."""
        safe = re.sub(r"[^\w.-]+", "-", self.name)[:48].strip(".-")
        reserved = re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\..*)?", safe)
        if safe == self.name and not reserved:
            return safe
        digest = hashlib.blake2b(self.name.encode(errors="replace"), digest_size=3).hexdigest()
        return f"{safe.replace('.', '-') or 'study'}-{digest}"

    @property
    def searched(self) -> dict[str, Range | Choice]:
        """The inputs that are not constants, in file order."""
        return {name: entry for name, entry in self.inputs.items() if not entry.is_constant}

    @property
    def chain(self) -> bool:
        return self.simulator is not None and self.simulator.step is not None

    @property
    def gated(self) -> bool:
        """Whether the simulator calls a model itself, through the gateway."""
        return self.simulator is not None and self.simulator.llm

    @property
    def timeout(self) -> float | None:
        """The seconds after which a call of the simulator counts as failed."""
        return self.simulator.timeout if self.simulator else None

    @property
    def key_variables(self) -> set[str]:
        entries = filter(None, map(self.llm_for, ROLES))
        return {entry.api_key_env or "OPENAI_API_KEY" for entry in entries}

    @property
    def rounds(self) -> int:
        """What one evaluation costs."""
        if self.simulator is None or not self.chain:
            return 1
        return self.simulator.rounds or DEFAULT_ROUNDS

    def error(self, key: Key, problem: str) -> InputError:
        """The problem after its place, as in "study.toml, line 12 (simulator.python): …"."""
        return self._source.error(key, problem)

    def llm_for(self, role: Role) -> LLMEntry | None:
        """`[llm]` with the role's own table laid over it, or None if that names no model."""
        if self.llm is None:
            return None
        settings = {key: getattr(self.llm, key) for key in LLMEntry.model_fields}
        if override := getattr(self.llm, role, None):
            # A key is for one server, so a role that goes elsewhere does not inherit it.
            elsewhere = override.base_url not in (None, self.llm.base_url)
            if elsewhere or override.model.lower().endswith(".gguf"):
                settings |= {"base_url": None, "api_key_env": None}
            settings |= override.model_dump(exclude_unset=True)
        return LLMEntry.model_construct(**settings) if settings["model"] else None
