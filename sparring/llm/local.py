"""A .gguf file, served on loopback by one llama.cpp process that ends when this one does."""

import atexit
import importlib.util
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from sparring.errors import InputError

_servers: dict[Path, tuple[subprocess.Popen[str], str]] = {}
_starting = threading.Lock()


def serve(model: Path) -> str:
    """The base URL of the server on this file, which is started unless it is running."""
    model = model.resolve()
    with _starting:
        if model not in _servers or _servers[model][0].poll() is not None:
            _servers[model] = _start(model)
        return _servers[model][1]


def _start(model: Path) -> tuple[subprocess.Popen[str], str]:
    if not model.is_file():
        raise InputError(f"`[llm] model`: there is no file {model}. Give the path of a .gguf file.")
    if importlib.util.find_spec("xllamacpp") is None:
        raise InputError(
            f"Serving {model.name} needs the `local` extra. "
            'In a clone of sparring, run: pip install ".[local]"'
        )
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("llama_server.py"), model],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            start_new_session=True,  # Ctrl-C is ours to handle
        )
        atexit.register(_stop, server)
        assert server.stdout is not None
        if address := server.stdout.readline().strip():
            return server, f"{address}/v1"
        _stop(server)
        log.seek(0)
        said = log.read().decode(errors="replace").strip()[-400:]
    raise InputError(f"llama.cpp could not load {model}. Give a chat model in GGUF.\n{said}")


def _stop(server: subprocess.Popen[str]) -> None:
    with server:
        server.kill()
