"""What MLflow shows of a journal: a parent run for the study, and its children.

Every curve is called `best_so_far` and has the budget spent as its step, so any runs overlay.
That of a real run counts only feasible designs, and begins with the first of them.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from sparring.journal.bill import Bill
from sparring.journal.derived import Derived
from sparring.journal.entries import trajectory
from sparring.journal.journal import Journal
from sparring.journal.records import (
    AnswerRecord,
    ComparisonRecord,
    RaceRecord,
    ReplicasRecord,
)
from sparring.journal.settings import IDENTITY, RUN
from sparring.journal.usage import Tally
from sparring.study.spec import Study

REPORT = "report.html"
CURVE = "best_so_far"
MOST_POINTS = 1000


@dataclass(frozen=True)
class Tracked:
    """One MLflow run."""

    key: str
    name: str
    params: Mapping[str, object] = field(default_factory=dict)
    tags: Mapping[str, object] = field(default_factory=dict)
    metrics: Mapping[str, Mapping[int, float]] = field(default_factory=dict)
    """Each metric's values by step."""
    artifacts: Mapping[str, str] = field(default_factory=dict)
    finished: bool = True

    @cached_property
    def digest(self) -> str:
        content = [self.key, self.params, self.tags, self.metrics, self.artifacts, self.finished]
        return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def runs(study: Study, journal: Journal, label: str | None = None) -> list[Tracked]:
    """The parent and then its children. A label tells them from another folder's."""
    top, below = _parent(study, journal), _children(study, journal)
    if label is None:
        return [top, *below]
    return [replace(top, name=label), *(replace(r, name=f"{label} · {r.name}") for r in below)]


def _parent(study: Study, journal: Journal) -> Tracked:
    planner = study.llm_for("planner")
    metrics: dict[str, dict[int, float]] = {}
    tally = Tally(journal).update()
    for role, used in tally.roles.items():
        counts = {"calls": used.calls, "tokens_in": used.tokens_in, "tokens_out": used.tokens_out}
        metrics |= {f"{role}.{name}": {used.calls: count} for name, count in counts.items()}
    metrics |= _bill_metrics(Bill.of(study, journal, journal.entries(), tally))
    answer, report = Derived(journal, study).latest(AnswerRecord), journal.path.with_name(REPORT)
    return Tracked(
        key=journal.get(RUN),
        name=study.name,
        params=_safe_keys(journal.get(IDENTITY)),
        tags={
            "mlflow.note.content": _verbatim(study.description),
            "stage": "study",
            "planner": planner.model if planner else "no LLM",
        },
        metrics=metrics | _answer_metrics(answer),
        artifacts={REPORT: report.read_text(encoding="utf-8")} if report.exists() else {},
    )


def _bill_metrics(bill: Bill) -> dict[str, dict[int, float]]:
    figures = {cap.key: cap.limit for cap in bill.caps}
    for name in bill.measures:
        figures[f"llm.{name}"] = getattr(bill.total, name)
        figures[f"llm.projected_{name}"] = getattr(bill.projected_total, name)
    calls = int(bill.total.calls)
    return {name: {calls: value} for name, value in figures.items()} if calls else {}


def _children(study: Study, journal: Journal) -> Iterator[Tracked]:
    for number, replicas in enumerate(journal.records(ReplicasRecord), start=1):
        yield _replicas(replicas, number)
    for number, race in enumerate(journal.records(RaceRecord), start=1):
        yield from _race(race, number)
    for number, comparison in enumerate(journal.records(ComparisonRecord), start=1):
        yield from _comparison(comparison, number)
    if journal.has_success():
        yield _real_run(study, journal)


def _replicas(record: ReplicasRecord, number: int) -> Tracked:
    figures = {"r2": record.r2, "gp_r2": record.gp_r2, "noise": record.noise}
    return Tracked(
        key=record.id,
        name=f"replicas {number}",
        params={record.unit: record.rows, "skeletons_from": record.source},
        tags={"stage": "replicas"},
        metrics={name: {0: value} for name, value in figures.items()},
        artifacts={
            f"skeletons/{index}.json": json.dumps(skeleton, indent=2)
            for index, skeleton in enumerate(record.skeletons, start=1)
        },
    )


def _race(record: RaceRecord, number: int) -> Iterator[Tracked]:
    authors = {attempt.schedule: attempt.author for attempt in reversed(record.attempts)}
    tags = {"stage": "race", "planner": record.planner}
    if record.replan:
        tags["replan"] = record.replan
    for schedule, raced in record.schedules.items():
        author = authors.get(schedule)
        figures = raced.metrics | {"score": raced.score.mean, "score_error": raced.score.error}
        yield Tracked(
            key=f"{record.id}/{schedule}",
            name=f"race {number}: {schedule}",
            params={"schedule": str(schedule), "budget": record.budget, "author": author},
            tags=tags | {"winner": schedule == record.winner},
            metrics={name: {0: value} for name, value in figures.items()}
            | {CURVE: dict(zip(record.checkpoints, raced.curve, strict=True))},
        )


def _comparison(record: ComparisonRecord, number: int) -> Iterator[Tracked]:
    for index, compared in enumerate(record.schedules):
        yield Tracked(
            key=f"{record.id}/{index}",
            name=f"compare {number}: {compared.schedule}",
            params={"schedule": compared.schedule, "on": record.on, "seeds": len(compared.designs)},
            tags={"stage": "compare"},
            metrics={
                "mean": {0: compared.mean},
                "sd": {0: compared.sd},
                CURVE: dict(zip(compared.spent, compared.curve, strict=True)),
            },
        )


def _real_run(study: Study, journal: Journal) -> Tracked:
    entries, answer = journal.entries(), Derived(journal, study).latest(AnswerRecord)
    points = trajectory(entries, study)
    # The stride only ever doubles, so most of what is shown has been logged already.
    stride = 1 << (len(points) // MOST_POINTS).bit_length()
    points = points[::stride] + points[-1:]
    spent = sum(len(entry.rounds) for entry in entries)
    failures = sum(paid.state is None for entry in entries for paid in entry.rounds)
    results = {"schedule": answer.schedule, "design": json.dumps(answer.design)} if answer else {}
    text = answer and answer.model_dump_json(indent=2, exclude={"effects"})
    curves: dict[str, dict[int, float]] = {
        "value": {point.spent: point.value for point in points if point.value is not None},
        CURVE: {point.spent: point.best for point in points if point.best is not None},
        "failures": {spent: failures},
    }
    return Tracked(
        key=f"{journal.get(RUN)}/real",
        name="real run",
        tags={"stage": "optimize"} | results,
        metrics=curves | _answer_metrics(answer),
        artifacts={"answer.json": text} if text else {},
        finished=bool(answer and answer.spent == spent),
    )


def _answer_metrics(answer: AnswerRecord | None) -> dict[str, dict[int, float]]:
    if not answer:
        return {}
    low, high = answer.interval
    figures = {"estimate": answer.estimate, "interval_low": low, "interval_high": high}
    for name, outcome in answer.outcomes.items():
        key = f"outcomes/{_metric_name(name, answer.outcomes)}"
        ends = dict(zip((f"{key}/low", f"{key}/high"), outcome.interval, strict=True))
        figures |= {f"{key}/estimate": outcome.estimate} | ends
    if answer.feasible is not None:
        figures["feasible"] = float(answer.feasible)
    return {
        name: {answer.spent: value} for name, value in (figures | {"spent": answer.spent}).items()
    }


def _metric_name(name: str, names: Iterable[str]) -> str:
    """A name in the characters that MLflow takes, and unlike that of any of the others."""

    def accepted(text: str) -> str:
        return re.sub(r"[^\w -]", "_", text)[:200]

    if accepted(name) == name or [*map(accepted, names)].count(accepted(name)) == 1:
        return accepted(name)
    return f"{accepted(name)}.{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _safe_keys(values: Mapping[str, object]) -> dict[str, object]:
    """The same under keys that MLflow accepts. A name that had to change stays in the value."""
    safe: dict[str, object] = {}
    for name, value in values.items():
        key = re.sub(r"[^\w. -]+", "_", name).strip(" -")[:240]
        if key in safe:
            key += f"_{len(safe)}"
        safe[key] = value if name.lstrip("-") == key else f"{name}: {value}"
    return safe


def _verbatim(text: str) -> str:
    """As a Markdown code block, which MLflow shows as it is."""
    return "".join(f"    {line}\n" for line in text.splitlines())
