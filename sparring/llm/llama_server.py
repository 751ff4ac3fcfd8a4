"""The script that `local` runs: serve a model, print the address, and end when stdin closes.

The pipe closes however the parent ends, `kill -9` included, so no server is ever left behind.
"""

import os
import sys
import threading

import xllamacpp


def main(model: str) -> None:
    parent = threading.Thread(target=_end_with_parent, daemon=True)
    parent.start()
    with os.fdopen(os.dup(1), "w") as announcement:
        os.dup2(2, 1)  # whatever llama.cpp prints goes to the log
        server = xllamacpp.Server(_settings(model))
        print(server.listening_address, file=announcement)
    parent.join()


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


def _settings(model: str) -> xllamacpp.CommonParams:
    settings = xllamacpp.CommonParams()
    settings.model.path = model
    settings.hostnames, settings.port = ["127.0.0.1"], 0
    settings.ui = settings.endpoint_slots = False
    settings.n_ctx, settings.n_parallel, settings.kv_unified = 16384, 4, True
    settings.n_predict = 4096
    settings.cache_ram_mib = 0
    settings.verbosity = 1  # errors only
    if (threads := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        settings.cpuparams.n_threads = settings.cpuparams_batch.n_threads = int(threads)
    return settings


if __name__ == "__main__":
    main(sys.argv[1])
