"""A command's result in words."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from sparring.formatting import assignments, estimate, number
from sparring.study.goals import decisive_internals
from sparring.study.spec import Study

if TYPE_CHECKING:
    from sparring.journal.records import AnswerRecord, ComparisonRecord
    from sparring.verbs.simulating import MeasuredDesign


def answer_text(study: Study, answer: "AnswerRecord") -> str:
    low, high = answer.interval
    if answer.confirmed_by:
        basis = f"from {answer.confirmed_by} fresh {'rounds' if study.chain else 'runs'}"
    else:
        basis = "repeats agree exactly" if low == high else "not confirmed by fresh runs"
    lines = [
        f"{'Nearest' if answer.feasible is False else 'Best'} design: {assignments(answer.design)}",
        f"{study.objective.name}: {estimate(answer.estimate, answer.interval, basis)}",
    ]
    asked = decisive_internals(study)
    for name, each in answer.outcomes.items():
        if name in asked:
            lines.append(f"{name}: {estimate(each.estimate, each.interval, basis)}")
    if answer.front:
        lines.append(
            f"It is a balanced one of {len(answer.front)} on the front; the report has all."
        )
    if answer.history_best is not None and answer.feasible is not False:
        lines.append(_against_history(study, answer, answer.history_best))
    return "\n".join(lines)


def _against_history(study: Study, answer: "AnswerRecord", past: float) -> str:
    low, high = answer.interval
    shown = number(past, high - low)
    if low <= past <= high:
        return f"That is on a par with the best in the history, {shown}."
    if (past > high) == (study.objective.goal == "minimize"):
        return f"That beats the best in the history, {shown}."
    return f"The best in the history, {shown}, looks better, but it was the luckiest of its rows."


def comparison_text(record: "ComparisonRecord") -> str:
    width = max(len(row.schedule) for row in record.schedules)
    return "\n".join(
        f"{row.schedule:{width}}  {number(row.mean, row.sd)} ± {number(row.sd)}"
        f"  (mean ± sd of {len(row.designs)} runs on the {record.on})"
        for row in record.schedules
    )


def measurements_text(
    study: Study, results: "list[tuple[MeasuredDesign, list[str]]]", *, titled: bool
) -> str:
    parts = []
    for measured, rounds in results:
        title = [f"Design: {assignments(measured.design)}"] * titled
        parts.append("\n".join([*title, *rounds, *_measurement_lines(study, measured)]))
    return "\n\n".join(parts)


def _measurement_lines(study: Study, measured: "MeasuredDesign") -> Iterator[str]:
    basis = f"{measured.replications} runs"
    if study.chain:
        basis = f"{measured.replications} × {study.rounds} rounds, less the warm-up"
    gain = {"Gain over the first design": measured.gain} if measured.gain else {}
    for name, each in (measured.outcomes | gain).items():
        mean, interval = each["estimate"], each["interval"]
        if measured.predicted:
            played = f"{measured.replications - measured.failures} × {study.rounds} rounds"
            yield f"{name}: {number(mean)}, a prediction from {played} of surrogate agents"
        elif interval:
            yield f"{name}: {estimate(mean, interval, f'from {basis}')}"
        else:
            yield f"{name}: {number(mean)} (one value gives no interval)"
