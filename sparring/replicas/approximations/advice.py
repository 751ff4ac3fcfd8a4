"""Ask the planner for rival equations and first designs, and let it revise them by their fit.

The loop of proposing, fitting and showing the errors is LLM-SR's (Shojaee et al., 2024).
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from pydantic import BaseModel, Field, ValidationError, create_model

from sparring.llm.client import LLM, InvalidReply
from sparring.llm.prompts import render
from sparring.models.gp.fit import FitSettings
from sparring.models.gp.warping import fit_warped
from sparring.models.observations import Observations
from sparring.replicas.approximations.assessment import FormulaScore, assess
from sparring.replicas.approximations.formula import Formula
from sparring.seeds import derive
from sparring.study.designs import feasible_design
from sparring.study.equations import FUNCTIONS, quoted
from sparring.study.goals import decisive_internals
from sparring.study.inputs import Choice, Range
from sparring.study.limits import MAX_EQUATION_CHARS
from sparring.study.space.cube import Space
from sparring.study.spec import Approximation, Design

MOST_KEPT = 3
"""Of the planner's approximations. Each one slows every proposal."""
MOST_DESIGNS = 2
"""For each reply."""
BEST_ROWS, OTHER_ROWS, WORST_RESIDUALS = 8, 8, 4
FEWEST_ROWS = 8
"""With fewer, a fit says too little to revise by."""


class ProposedConstant(BaseModel):
    name: str = Field(max_length=40)
    guess: float
    low: float
    high: float


class Proposed(BaseModel):
    constants: list[ProposedConstant] = Field(max_length=20)
    equations: list[str] = Field(
        min_length=1,
        max_length=60,
        json_schema_extra={"items": {"type": "string", "maxLength": MAX_EQUATION_CHARS // 4}},
    )


@dataclass(frozen=True)
class Advice:
    approximations: tuple[Approximation, ...] = ()
    designs: tuple[Design, ...] = ()
    notes: tuple[str, ...] = ()
    """For the user: what was dropped, and why."""


def consult(llm: LLM, space: Space, data: Observations, seed: int, earlier: Advice) -> Advice:
    """A proposal if there is no `earlier` one, a revision if there are rows, and one repair."""
    talk = _Consultation(llm, space, data, seed, designs=[*earlier.designs])
    talk.keep(earlier.approximations)
    try:
        if not earlier.approximations:
            talk.ask("propose")
        if data.y.isfinite().sum() >= FEWEST_ROWS:
            talk.ask("revise")
        if talk.faults:
            talk.ask("repair")
    except InvalidReply as error:
        talk.notes.append(f"The planner was asked for equations, and gave {error}")
    dropped = [f"One of the planner's {what} is dropped: {why}" for what, _, why in talk.faults]
    kept = tuple(formula.approximation for formula in talk.formulas)
    return Advice(kept, tuple(talk.designs), (*talk.notes, *dropped))


@dataclass
class _Consultation:
    llm: LLM
    space: Space
    data: Observations
    seed: int
    formulas: list[Formula] = field(default_factory=list)
    assessments: list[FormulaScore] = field(default_factory=list)
    designs: list[Design] = field(default_factory=list)
    faults: list[tuple[str, str, str]] = field(default_factory=list)
    """Of the last reply: what kind of thing, as it was given, and what is wrong with it."""
    notes: list[str] = field(default_factory=list)

    def ask(self, task: Literal["propose", "revise", "repair"]) -> None:
        prompt = self._prompt(task)
        digest = hashlib.blake2b(prompt.encode(), digest_size=8).hexdigest()
        seed = derive(self.seed, "advice", digest)
        reply = self.llm.ask(prompt, self._shape(), key=f"advice/{digest}", seed=seed)
        self.faults, approximations = [], []
        for proposed in reply.approximations:
            try:
                approximations.append(self._checked(proposed))
            except ValueError as fault:
                self.faults.append(("approximations", proposed.model_dump_json(), str(fault)))
        self.keep(approximations)
        for values in reply.designs:
            try:
                design = feasible_design(values.model_dump(by_alias=True), self.space.study)
                self.designs += [design] * (design not in self.designs)
            except ValueError as fault:
                self.faults.append(("designs", values.model_dump_json(by_alias=True), str(fault)))

    def keep(self, new: Sequence[Approximation]) -> None:
        """The best few of the old and the new: by weight, and then by error near the best rows."""
        known = [formula.approximation for formula in self.formulas]
        formulas = self.formulas + [Formula(each, self.space) for each in new if each not in known]
        pairs = [*zip(formulas, assess(formulas, self.space, self.data), strict=True)]
        pairs.sort(key=lambda pair: (-pair[1].weight, _or_worst(pair[1].error_near_best)))
        self.formulas = [formula for formula, _ in pairs[:MOST_KEPT]]
        self.assessments = [assessment for _, assessment in pairs[:MOST_KEPT]]

    def _checked(self, proposed: Proposed) -> Approximation:
        constants = {each.name: each.model_dump(exclude={"name"}) for each in proposed.constants}
        try:
            approximation = Approximation(constants=constants, equations=proposed.equations)  # type: ignore[arg-type]
        except ValidationError as error:
            fault = error.errors()[0]
            place, problem = ".".join(map(str, fault["loc"])), fault["msg"]
            raise ValueError(f"in {place}, {problem.removeprefix('Value error, ')}") from None
        return Formula(approximation, self.space).approximation

    def _shape(self) -> Any:
        inputs = enumerate(self.space.study.searched.items())
        fields: dict[str, Any] = {
            f"input_{at}": (_kind(entry), Field(alias=name)) for at, (name, entry) in inputs
        }
        design: Any = create_model("Design", **fields)
        return create_model(
            "Knowledge",
            approximations=(list[Proposed], Field(max_length=MOST_KEPT)),
            designs=(list[design], Field(max_length=MOST_DESIGNS)),
        )

    def _prompt(self, task: str) -> str:
        study, losses = self.space.study, self.data.y
        ranked = losses.argsort(stable=True)[: int(losses.isfinite().sum())].tolist()
        others = ranked[BEST_ROWS:]
        shown = ranked[:BEST_ROWS] + others[:: math.ceil(len(others) / OTHER_ROWS) or 1]
        return render(
            __package__,
            "advice.jinja",
            task=task,
            study=study,
            decisive=[*map(quoted, decisive_internals(study))],
            quoted=quoted,
            functions=FUNCTIONS,
            count=len(ranked),
            rows=[self._row(at) for at in shown],
            noise=self._noise(ranked) if len(ranked) >= FEWEST_ROWS else None,
            fits=[
                (formula.approximation, assessment, self._residuals(assessment, ranked))
                for formula, assessment in zip(self.formulas, self.assessments, strict=True)
            ],
            designs=self.designs,
            faults=self.faults,
        )

    def _row(self, at: int) -> str:
        study, data = self.space.study, self.data
        design = self.space.decode(data.x[at])
        inputs = ", ".join(f"{name}={_short(design[name])}" for name in study.searched)
        outcomes = {study.objective.name: study.objective.sign * data.y[at].item()}
        outcomes |= zip(study.internals, data.internals[at].tolist(), strict=True)
        known = (f"{k}={_short(v)}" for k, v in outcomes.items() if not math.isnan(v))
        return f"{inputs} -> {', '.join(known)}"

    def _noise(self, ranked: list[int]) -> float:
        """The standard deviation of one evaluation of a good design, by a plain model."""
        gp = fit_warped(self.space.features(self.data.x)[None], self.data.y[None], FitSettings())
        level = gp.scaling.apply(self.data.y[None, ranked[len(ranked) // 10], None])
        return float(gp.scaling.restore(level, gp.posterior.kernel.noise[:, None])[1].sqrt())

    def _residuals(self, assessment: FormulaScore, ranked: list[int]) -> list[tuple[str, float]]:
        """The rows that it predicts worst, among the better half, with its predictions."""
        errors = (assessment.held_out - self.data.y).abs().nan_to_num(torch.inf).tolist()
        worst = sorted(ranked[: (len(ranked) + 1) // 2], key=lambda at: -errors[at])
        predicted = self.space.study.objective.sign * assessment.held_out
        return [(self._row(at), predicted[at].item()) for at in worst[:WORST_RESIDUALS]]


def _kind(entry: Range | Choice) -> Any:
    if isinstance(entry, Choice):
        return Literal[entry.choices]
    return int if entry.integer else float


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _or_worst(error: float) -> float:
    return math.inf if math.isnan(error) else error
