"""`sparring ui`: MLflow's own interface, on loopback."""

import os
import socket
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import NoReturn

from sparring.errors import InputError
from sparring.pipeline import terminal
from sparring.pipeline.folder import existing_journal, lock, run_folder
from sparring.pipeline.tracking import QUIET, Mirror, tracking_uri
from sparring.study.spec import Study

HOST = "127.0.0.1"


def serve(study: Study, out: Path | None, port: int) -> NoReturn:
    """Become MLflow's server, so that signals reach it directly."""
    folder = run_folder(study, out)
    uri = tracking_uri(folder)
    if uri.startswith(("http", "databricks")):
        raise InputError("MLFLOW_TRACKING_URI names a server, which has its own UI. Open that.")
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            raise InputError(
                f"Port {port}: {error.strerror}. Choose another with --port."
            ) from None
    with closing(existing_journal(folder)) as journal, suppress(InputError), lock(folder):
        Mirror(study, journal).sync()  # A run that holds the folder keeps it up to date itself.
    terminal.say(f"MLflow is starting at http://{HOST}:{port}. Ctrl-C stops it.")
    arguments = ["server", "--host", HOST, "--port", str(port), "--workers", "1"]
    settings = {
        "MLFLOW_BACKEND_STORE_URI": uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    environment = QUIET | dict(os.environ) | settings
    os.execve(sys.executable, [sys.executable, "-m", "mlflow", *arguments], environment)
