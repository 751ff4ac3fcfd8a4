"""`sparring ui`: MLflow's own interface, on loopback."""

import logging
import os
import signal
import socket
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn

from sparring.errors import InputError
from sparring.pipeline import terminal
from sparring.pipeline.folder import existing_journal, identity, lock, refuse_changes, run_folder
from sparring.pipeline.mlflow_store import (
    DATABASE,
    Experiment,
    connect,
    is_server,
    prepare,
    quietly,
    sqlite_uri,
)
from sparring.pipeline.overrides import read_study
from sparring.pipeline.tracked import Tracked, runs
from sparring.pipeline.tracking import Mirror, label, shared_uri
from sparring.study.spec import Study

HOST = "127.0.0.1"
TOGETHER = "side by side"
POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' blob: data:"
"""The browser is to load nothing from any other host."""
NO_ASSISTANT = "localStorage['mlflow.assistant.fab.autoOpenedOnFirstLoad_v1'] = true"


def serve(study: Study, out: Path | None, port: int, others: Sequence[Path] = ()) -> NoReturn:
    """Serve until stopped. Each of `others` is a study file, or another run folder of this one."""
    folders = {run_folder(study, out): study} | dict(_locate(study, path) for path in others)
    for folder in folders:
        existing_journal(folder).close()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        listener = stack.enter_context(_listen(port))
        terminal.say("Starting MLflow…")
        store = None if others else _caught_up(study, *folders)
        uri, experiment = store or _gathered(
            folders, Path(stack.enter_context(TemporaryDirectory()))
        )
        _run(uri, experiment, listener)
    sys.exit(0)


def _locate(study: Study, path: Path) -> tuple[Path, Study]:
    if path.is_dir():
        return path.resolve(), study
    other = read_study(path)
    return run_folder(other, None), other


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise InputError(f"Port {port}: {reason}. Choose another with --port.") from None


def _caught_up(study: Study, folder: Path) -> tuple[str, str] | None:
    """The folder's store and its experiment, unless a run has not got as far as making them."""
    if is_server(shared := shared_uri() or ""):
        raise InputError("MLFLOW_TRACKING_URI names a server, which has its own UI. Open that.")
    # A run that holds the folder keeps the store up to date itself.
    with closing(existing_journal(folder)) as journal, suppress(InputError), lock(folder):
        Mirror(study, journal).sync()
    if not (shared or (folder / DATABASE).exists()):
        return None
    # The mirror has said what is wrong with a store that cannot be read.
    with (
        quietly(),
        suppress(Exception),
        connect(uri := shared or sqlite_uri(folder / DATABASE)) as client,
    ):
        return uri, client.get_experiment_by_name(study.name).experiment_id
    return None


def _gathered(folders: dict[Path, Study], scratch: Path) -> tuple[str, str]:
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
    return uri, experiment.id


def _runs(study: Study, folder: Path, name: str) -> list[Tracked]:
    with closing(existing_journal(folder)) as journal:
        refuse_changes(journal, {"objective": identity(study)["objective"]})
        return runs(study, journal, name)


def _run(uri: str, experiment: str, listener: socket.socket) -> None:
    """In this process, unlike `mlflow server`, so that no worker can outlive the command."""
    from werkzeug.serving import make_server

    with quietly():
        app = _app(uri, f"#/experiments/{experiment}/runs?workflowType=machine_learning")
    logging.disable()  # The page itself shows a request that failed.
    warnings.simplefilter("ignore")
    port = listener.getsockname()[1]
    server = make_server(HOST, port, app, threaded=True, fd=listener.fileno())
    terminal.say(
        f"MLflow is at http://{HOST}:{port}\n"
        "To overlay curves, tick some runs, press Compare and open best_so_far. Ctrl-C stops it."
    )
    server.serve_forever()


def _app(uri: str, page: str) -> Any:
    """MLflow's tracking server alone. Its full server adds an assistant, which calls out."""
    os.environ.update(
        _MLFLOW_SERVER_FILE_STORE=uri,
        _MLFLOW_SERVER_REGISTRY_STORE=uri,
        _MLFLOW_SERVER_ARTIFACT_ROOT="mlflow-artifacts:/",
        MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false",
        MLFLOW_ENABLE_AI_GATEWAY="false",
    )
    from flask import Response, request
    from mlflow.server import app

    def adapt(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = POLICY
        if request.path == "/":
            response.direct_passthrough = False
            start = f"<head><script>{NO_ASSISTANT}; location.hash ||= '{page}'</script>"
            response.set_data(response.get_data(as_text=True).replace("<head>", start, 1))
            # The next study on this port may have another page.
            response.headers["Cache-Control"] = "no-store"
        return response

    app.after_request(adapt)
    return app
