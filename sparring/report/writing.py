"""Fill the report's page from a journal."""

from collections import Counter
from pathlib import Path
from uuid import uuid4

from sparring.journal.journal import Journal
from sparring.report.agents import MOST_KINDS, draw_kind
from sparring.report.drawing import as_svg, house_style, looks
from sparring.report.effects import effects_of
from sparring.report.findings import Findings
from sparring.report.front import draw_front
from sparring.report.panels import MOST_PANELS, draw_effects
from sparring.report.progress import draw_progress
from sparring.report.replicas import MOST_EDGES, draw_predictions, draw_skeletons, votes
from sparring.report.templating import template
from sparring.study.spec import Study
from sparring.threads import one_thread
from sparring.tracking.tracked import REPORT


def write_report(study: Study, journal: Journal) -> Path:
    """Write the report beside the journal. It takes no lock, so a run may be going on."""
    return write_page(Findings.of(study, journal), journal.path.with_name(REPORT))


def write_page(findings: Findings, path: Path) -> Path:
    page, draft = render(findings), path.parent / f".{uuid4().hex}.html"
    try:
        draft.write_text(page, encoding="utf-8", errors="replace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return path


@one_thread()
def render(findings: Findings) -> str:
    """The report's page, as HTML."""
    study, effects = findings.study, effects_of(findings)
    fit = findings.fits[-1] if findings.fits else None
    spending: Counter[str] = Counter()
    for entry in findings.entries:
        spending[entry.algorithm] += len(entry.rounds)
    raced = {k: v.score.mean for race in findings.shown_races for k, v in race.schedules.items()}
    ranked = sorted(raced, key=raced.__getitem__, reverse=True)
    palette = looks([*spending, *(name for schedule in ranked for name, _ in schedule.phases)])
    with house_style():
        figures = {
            "progress": draw_progress(findings, palette),
            "front": draw_front(findings),
            "skeletons": fit and draw_skeletons(fit),
            "predictions": fit and draw_predictions(fit, study.objective.name),
        }
        pictures = {name: figure and as_svg(figure) for name, figure in figures.items()}
        panels = {
            name: as_svg(draw_effects(inputs, effects.design, study, name))
            for name, inputs in (effects.objectives.items() if effects else ())
            if effects and inputs
        }
        kinds = [
            as_svg(figure) if at < MOST_KINDS and (figure := draw_kind(kind, last, study)) else None
            for last in findings.surrogates[-1:]
            for at, kind in enumerate(last.kinds)
        ]
    page = template("page.html.jinja", most_panels=MOST_PANELS, most_edges=MOST_EDGES)
    return page.render(
        run=findings,
        study=study,
        effects=effects,
        fit=fit,
        votes=fit and [*votes(fit).values()],
        spending=+spending,
        errors=Counter(error.strip().rpartition("\n")[2] for error in findings.errors),
        looks=palette,
        pictures=pictures,
        effect_pictures=panels,
        kind_pictures=kinds,
    )
