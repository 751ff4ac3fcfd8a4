"""`sparring ui`: MLflow's own interface, on loopback."""

import json
import logging
import os
import signal
import socket
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, NoReturn

from sparring import terminal
from sparring.errors import InputError
from sparring.journal.folder import changes_from, existing_journal, identity, lock, run_folder
from sparring.journal.studies import kept_study
from sparring.study.spec import Study
from sparring.tracking.mirror import Mirror, experiment_name, label, shared_uri
from sparring.tracking.store import (
    DATABASE,
    Experiment,
    connect,
    is_server,
    prepare,
    quietly,
    sqlite_uri,
)
from sparring.tracking.tracked import CURVE, Tracked, runs
from sparring.verbs.overrides import read_study

HOST = "127.0.0.1"
TOGETHER = "side by side"
POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' blob: data:"
"""The browser is to load nothing from any other host."""


class Landing(NamedTuple):
    """What the page opens on."""

    uri: str
    experiment: str
    parents: list[str]


def serve(
    study: Study, out: Path | None, port: int, others: Sequence[Path] = (), rebuilt: bool = False
) -> NoReturn:
    """Serve until stopped. Each of `others` is a study file or a run folder.

    A `rebuilt` study lacks its true name and description, so it is kept out of the folder's store.
    """
    folders = {run_folder(study, out): study} | dict(_locate(study, path) for path in others)
    for folder in folders:
        existing_journal(folder).close()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        listener = stack.enter_context(_listen(port))
        terminal.say("Starting MLflow…")
        if others or rebuilt or not (landing := _caught_up(study, *folders)):
            landing = _gathered(folders, Path(stack.enter_context(TemporaryDirectory())))
        _run(landing, listener)
    sys.exit(0)


def _locate(study: Study, path: Path) -> tuple[Path, Study]:
    if path.is_dir():
        with closing(existing_journal(path)) as journal:
            return path.resolve(), kept_study(journal) or study
    other = read_study(path)
    return run_folder(other, None), other


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise InputError(f"Port {port}: {reason}. Choose another with --port.") from None


def _caught_up(study: Study, folder: Path) -> Landing | None:
    """The folder's store, unless it is unreadable or a run has not got as far as making it."""
    if is_server(shared := shared_uri() or ""):
        raise InputError("MLFLOW_TRACKING_URI names a server, which has its own UI. Open that.")
    # A run that holds the folder keeps the store up to date itself.
    with closing(existing_journal(folder)) as journal, suppress(InputError), lock(folder):
        Mirror(study, journal, terminal.Terminal()).sync()
    if not (shared or (folder / DATABASE).exists()):
        return None
    with quietly(), suppress(Exception):  # The mirror has said what is wrong with the store.
        return _landing(shared or sqlite_uri(folder / DATABASE), experiment_name(study))
    return None


def _gathered(folders: dict[Path, Study], scratch: Path) -> Landing:
    """A store with the runs of all the folders, as they are now, in one experiment."""
    labels = [label(study, folder) for folder, study in folders.items()]
    families = [
        _runs(study, folder, name if labels.count(name) == 1 else str(folder))
        for (folder, study), name in zip(folders.items(), labels, strict=True)
    ]
    with quietly(), connect(uri := prepare(scratch, TOGETHER)) as client:
        experiment = Experiment(client, TOGETHER, scratch / "artifacts")
        for index, (top, *below) in enumerate(families):
            experiment.update(replace(top, key=str(index)), below)  # A copy has the same key.
        return _landing(uri, TOGETHER)


def _landing(uri: str, name: str) -> Landing:
    with connect(uri) as client:
        experiment = client.get_experiment_by_name(name).experiment_id
        parents = client.search_runs([experiment], "tags.stage = 'study'")
    return Landing(uri, experiment, [run.info.run_id for run in parents])


def _runs(study: Study, folder: Path, name: str) -> list[Tracked]:
    with closing(existing_journal(folder)) as journal:
        if change := changes_from(journal, identity(study)).get("objective"):
            raise InputError(
                f"{folder} holds evaluations of a study that has since changed:{change}\n"
                "Undo the change, or name the folder in the study's place."
            )
        return runs(study, journal, name)


def _run(landing: Landing, listener: socket.socket) -> None:
    """In this process, unlike `mlflow server`, so that no worker can outlive the command."""
    from werkzeug.serving import make_server

    with quietly():
        app = _app(landing)
    logging.disable()  # The page itself shows a request that failed.
    warnings.simplefilter("ignore")
    port = listener.getsockname()[1]
    server = make_server(HOST, port, app, threaded=True, fd=listener.fileno())
    terminal.say(
        f"MLflow is at http://{HOST}:{port}\n"
        "To overlay curves, tick some runs and press Compare. Ctrl-C stops it."
    )
    server.serve_forever()


def _app(landing: Landing) -> Any:
    """MLflow's tracking server alone. Its full server adds an assistant, which calls out."""
    os.environ.update(
        _MLFLOW_SERVER_FILE_STORE=landing.uri,
        _MLFLOW_SERVER_REGISTRY_STORE=landing.uri,
        _MLFLOW_SERVER_ARTIFACT_ROOT="mlflow-artifacts:/",
        MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
        MLFLOW_ENABLE_AI_GATEWAY="false",
    )
    from flask import Response, request
    from mlflow.server import app

    script = files("sparring.cli").joinpath("ui.js").read_text(encoding="utf-8")
    arguments = json.dumps([landing.experiment, landing.parents, CURVE])
    start = f"<head><script>{script}welcome(...{arguments})</script>"

    def adapt(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = POLICY
        if request.path == "/":
            response.direct_passthrough = False
            response.set_data(response.get_data(as_text=True).replace("<head>", start, 1))
            # The next study on this port may have another page.
            response.headers["Cache-Control"] = "no-store"
        return response

    app.after_request(adapt)
    return app
