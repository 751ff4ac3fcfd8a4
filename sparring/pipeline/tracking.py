"""MLflow as a mirror of the journal. It can be rebuilt, so losing it never stops a run."""

import logging
import os
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sparring.pipeline import terminal
from sparring.pipeline.journal import Journal
from sparring.pipeline.tracked import Tracked, children, parent
from sparring.study.spec import Study

SYNC_SECONDS = 30
BATCH = 1000  # MLflow's limit
KEY = "sparring.key"

QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # By default a dead server blocks for minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
}


def tracking_uri(folder: Path) -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{folder / 'mlflow.db'}"


class Mirror:
    def __init__(self, study: Study, journal: Journal) -> None:
        self._study, self._journal = study, journal
        self._due = time.monotonic() + SYNC_SECONDS
        self._store: Store | None = None

    def sync_if_due(self) -> None:
        if time.monotonic() > self._due:
            self.sync()

    def sync(self) -> None:
        """Send whatever the tracking store lacks."""
        try:
            self._store = self._store or Store(self._journal.path.parent, self._study.name)
            top = parent(self._study, self._journal)
            self._store.update(top, children(self._study, self._journal))
            self._due = time.monotonic() + SYNC_SECONDS
        except Exception as error:
            self._due = time.monotonic() + 20 * SYNC_SECONDS
            cause = re.sub(r"//[^/\s]*@", "//", str(error)).partition("\n")[0][:200]
            terminal.warn(
                f"MLflow tracking is behind ({cause}). Nothing is lost: "
                "the next command on this study catches it up from the journal."
            )


class Store:
    """One experiment. A run is found by its key, so writing it twice changes nothing."""

    def __init__(self, folder: Path, name: str) -> None:
        for variable, value in QUIET.items():
            os.environ.setdefault(variable, value)
        from mlflow import MlflowClient

        for library in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(library).setLevel(logging.ERROR)
        uri = tracking_uri(folder)
        self._client = MlflowClient(uri)
        if experiment := self._client.get_experiment_by_name(name):
            self._experiment = experiment.experiment_id
        else:
            served = uri.startswith(("http", "databricks"))
            artifacts = None if served else (folder / "artifacts").as_uri()
            self._experiment = self._client.create_experiment(name, artifacts)

    def update(self, top: Tracked, below: Iterable[Tracked]) -> None:
        found = self._search(f"tags.`{KEY}` = '{top.key}'")
        top_id = self._write(top, found.get(top.key), {})
        found = self._search(f"tags.`mlflow.parentRunId` = '{top_id}'")
        for child in below:
            run = found.get(child.key)
            if not run or run.info.status != "FINISHED" or child.grows:
                self._write(child, run, {"mlflow.parentRunId": top_id})

    def _search(self, condition: str) -> dict[str, Any]:
        runs: dict[str, Any] = {}
        token = None
        while True:
            page = self._client.search_runs([self._experiment], condition, page_token=token)
            runs |= {run.data.tags.get(KEY): run for run in page}
            if not (token := page.token):
                return runs

    def _write(self, tracked: Tracked, run: Any, tags: dict[str, str]) -> str:
        from mlflow.entities import Metric, Param, RunTag

        client = self._client
        run = run or client.create_run(
            self._experiment, tags=tags | {KEY: tracked.key}, run_name=tracked.name[:250]
        )
        run_id, now = run.info.run_id, int(time.time() * 1000)
        # A parameter cannot change, and a step that is logged again would be there twice.
        params = [
            Param(key, str(value)[:6000])
            for key, value in tracked.params.items()
            if key not in run.data.params
        ]
        labels = [RunTag(key, str(value)[:5000]) for key, value in tracked.tags.items()]
        metrics = []
        for key, points in tracked.metrics.items():
            history = client.get_metric_history(run_id, key) if key in run.data.metrics else []
            logged = {metric.step for metric in history}
            metrics += [Metric(key, y, now, x) for x, y in points.items() if x not in logged]
        for start in range(0, max(len(params), len(labels)), 50):
            client.log_batch(run_id, [], params[start : start + 50], labels[start : start + 50])
        for start in range(0, len(metrics), BATCH):
            client.log_batch(run_id, metrics[start : start + BATCH])
        for name, text in tracked.artifacts.items():
            client.log_text(run_id, text, name)
        if tracked.finished:
            client.set_terminated(run_id)
        return run_id
