"""Stage one: fit replicas to all that is known of the system."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path

from sparring import terminal
from sparring.agents.society import PRIVATE
from sparring.errors import InputError
from sparring.journal.entries import evaluations, steps
from sparring.journal.records import ReplicasRecord
from sparring.pipeline.setup.workspace import Workspace
from sparring.pipeline.tensors import transitions
from sparring.replicas.ensemble import Ensemble
from sparring.replicas.fitting import fit_ensemble
from sparring.replicas.skeletons.discovery import draw_skeletons
from sparring.seeds import derive
from sparring.study.space.observations import Observations

LEAST_EVALUATIONS = 8
LEAST_ROUNDS = 30
LEAST_R2 = 0.3
MOST_DRIFT = 5.0


class Evidence:
    """The history and the journalled results, as they stand."""

    def __init__(self, workspace: Workspace) -> None:
        self.entries = workspace.journal.entries()
        self.rows = workspace.history + evaluations(self.entries, workspace.study)
        self.evaluations = sum(row.value is not None for row in self.rows)
        self.rounds = sum(1 for _ in steps(self.entries)) if workspace.study.chain else 0
        study = workspace.study
        planner = study.llm_for("planner")
        self.fingerprint = fingerprint(
            [asdict(row) for row in self.rows],
            self.rounds,
            study.model_dump(mode="json", include={"description", "objective", "internals"}),
            planner and planner.model,
        )

    @property
    def enough(self) -> bool:
        return self.evaluations >= LEAST_EVALUATIONS or self.rounds >= LEAST_ROUNDS


def fingerprint(*facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


def fit_replicas(workspace: Workspace) -> ReplicasRecord:
    """Fit an ensemble, unless the last one has seen all that there is."""
    evidence = Evidence(workspace)
    if not evidence.enough:
        chain = f", or {LEAST_ROUNDS} rounds" if workspace.study.chain else ""
        raise InputError(
            f"Replicas need {LEAST_EVALUATIONS} successful evaluations{chain}, and there are "
            f"{evidence.evaluations}. Add rows to the history, or use `sparring run`, "
            "which first buys a pilot from the budget."
        )
    terminal.heading("Stage 1: replicas")
    record = workspace.journal.latest(ReplicasRecord)
    if (
        record
        and record.fingerprint == evidence.fingerprint
        and _folder(workspace, record.fingerprint).exists()
    ):
        terminal.say("Nothing new: the replicas are up to date.")
    else:
        record = _fit(workspace, evidence)
        workspace.journal.set("skeletons", record.skeletons)
        workspace.journal.add_record(record)
    _summarise(record)
    return record


def draw_for_search(workspace: Workspace) -> None:
    """Draw skeletons for a search that skips this stage, unless there are some."""
    if workspace.journal.setting("skeletons"):
        return
    study, seed = workspace.study, derive(workspace.seed, "replicas")
    observations = Observations.of(workspace.history, study, workspace.space)
    drawing = draw_skeletons(study, workspace.replica_space, observations, workspace.planner, seed)
    _describe(len(drawing.skeletons), drawing.source, drawing.notes)
    workspace.journal.set("skeletons", [skeleton.to_json() for skeleton in drawing.skeletons])


def doubt(workspace: Workspace, ensemble: Ensemble) -> str | None:
    """Why a race on these replicas says too little to act on, if it does."""
    if ensemble.drift > MOST_DRIFT:
        return "in the long run some replicas reach states far from any that were seen"
    return blindness(workspace, ensemble)


def blindness(workspace: Workspace, ensemble: Ensemble) -> str | None:
    """Why the replicas cannot predict even one evaluation or round, if they cannot."""
    if not ensemble.r2 >= LEAST_R2:
        return f"the replicas explain little of the data (held-out R² is under {LEAST_R2})"
    if any(PRIVATE in state for *_, state in steps(workspace.journal.entries())):
        return "the replicas cannot see what the agents have learnt"
    return None


def load_ensemble(workspace: Workspace, record: ReplicasRecord) -> Ensemble:
    folder = _folder(workspace, record.fingerprint)
    if not folder.exists():
        raise InputError(f"{folder} is missing. Fit the replicas again with `sparring replicas`.")
    return Ensemble.load(folder, workspace.replica_space)


def _folder(workspace: Workspace, fingerprint: str) -> Path:
    return workspace.folder / "replicas" / fingerprint


def _fit(workspace: Workspace, evidence: Evidence) -> ReplicasRecord:
    study, space = workspace.study, workspace.replica_space
    seed = derive(workspace.seed, "replicas")
    observations = Observations.of(evidence.rows, study, workspace.space)
    by_round = evidence.rounds >= LEAST_ROUNDS
    data = transitions(evidence.entries, study, space) if by_round else observations
    with terminal.progress("Fitting") as update:
        update(0, "drawing skeletons")
        drawing = draw_skeletons(study, space, observations, workspace.planner, seed)
        ensemble = fit_ensemble(
            study, space, drawing.skeletons, data, seed, lambda done: update(done, "")
        )
    ensemble.save(_folder(workspace, evidence.fingerprint))
    predicted, observed = ((study.objective.sign * losses).tolist() for losses in ensemble.held_out)
    return ReplicasRecord(
        fingerprint=evidence.fingerprint,
        rows=evidence.rounds if by_round else evidence.evaluations,
        unit="rounds" if by_round else "evaluations",
        source=drawing.source,
        notes=drawing.notes,
        skeletons=[skeleton.to_json() for skeleton in drawing.skeletons],
        weights=ensemble.weights.tolist(),
        r2=ensemble.r2,
        gp_r2=ensemble.gp_r2,
        noise=ensemble.noise,
        predicted=predicted,
        observed=observed,
    )


def _describe(count: int, source: str, notes: list[str]) -> None:
    origin = "drawn by the LLM" if source == "llm" else "from depends_on and the data (no LLM)"
    terminal.say(f"Skeletons: {count}, {origin}.")
    for note in notes:
        terminal.warn(note)


def _summarise(record: ReplicasRecord) -> None:
    _describe(len(record.skeletons), record.source, record.notes)
    terminal.say(
        f"Fitted {len(record.weights)} replicas to {record.rows} {record.unit}. Held-out R² is "
        f"{record.r2:.2f}, against {record.gp_r2:.2f} for a plain GP; "
        f"the noise is about ±{terminal.number(record.noise)}."
    )
