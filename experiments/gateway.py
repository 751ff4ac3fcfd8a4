"""The gateway's promises, against scripted providers on loopback.

    python experiments/gateway.py [concordia] [kills] [projection] [key] [cost] [memory]

`concordia` needs `make concordia`. `cost` and `memory` read Linux's /proc.
"""

import hashlib
import json
import multiprocessing
import os
import random
import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from gateway_load import cost, memory  # noqa: E402

from sparring.cli.scaffold import copy_example  # noqa: E402
from sparring.journal.folder import existing_journal  # noqa: E402
from sparring.journal.records import AnswerRecord  # noqa: E402
from sparring.pipeline.events import Note  # noqa: E402
from sparring.study.reader import load_study  # noqa: E402
from tests.drivers import driving  # noqa: E402
from tests.scripted import ScriptedServer, in_turn, prompt_of  # noqa: E402

KILLS = 50
KEY = "sk-provider-0123456789abcdef"

# Plain HTTP, since each restart would otherwise spend seconds importing the SDK.
MODEL = """
import json, os, random, urllib.request

def ask(text):
    body = json.dumps({"model": "m", "messages": [{"role": "user", "content": text}]}).encode()
    headers = {"Authorization": "Bearer " + os.environ["OPENAI_API_KEY"]}
    url = os.environ["OPENAI_BASE_URL"] + "/chat/completions"
    with urllib.request.urlopen(urllib.request.Request(url, body, headers)) as reply:
        return float(json.load(reply)["choices"][0]["message"]["content"])

def talk(design, seed, calls):
    said = 0
    for turn in range(calls):
        said += ask(f"{design} {seed} {turn} {said}")
    return (design["x"] - 0.8) ** 2 + said / calls / 100

def twenty(design, seed):
    return talk(design, seed, 20)

def by_chance(design, seed):
    return talk(design, seed, random.Random(seed).randint(2, 6))

def by_design(design, seed):
    return talk(design, seed, 2 + round(4 * design["x"]))

def leaking(design, seed):
    print(dict(os.environ))
    if ask(str(seed)) < 0.3:
        raise RuntimeError(dict(os.environ))
    return design["x"]
"""


def write_study(folder: Path, function: str, url: str, budget: int, more: str = "") -> Path:
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(
        f'name = "s"\nbudget = {budget}\n[inputs]\nx = {{ low = 0, high = 1 }}\n'
        f'[simulator]\npython = "model.py:{function}"\nllm = true\n'
        f'[llm]\nmodel = "m"\nbase_url = "{url}"\n{more}'
    )
    return folder / "study.toml"


def hashed(request: dict) -> str:
    """A reply that depends on its prompt alone, so that two runs can be compared."""
    return str(hashlib.sha256(prompt_of(request).encode()).digest()[0] / 256)


def command(study: Path, *flags: str, **variables: str) -> subprocess.CompletedProcess[str]:
    words = [sys.executable, "-m", "sparring", "run", study, "--schedule", "random", *flags]
    return subprocess.run(words, capture_output=True, text=True, env=os.environ | variables)


def optimize(study: Path, schedule: str = "random", **settings: object) -> None:
    with driving(load_study(study), **settings) as driver:
        driver.optimize(schedule)


def concordia(scratch: Path) -> None:
    study = copy_example("concordia", scratch)
    (scratch / "env").symlink_to(ROOT / "build" / "concordia")
    recipe = study.read_text()
    with ScriptedServer(in_turn("a")) as server:
        for cap in (30, 500):
            table = f'call_cap = {cap}\nbase_url = "{server.url}"'
            study.write_text(re.sub(r"call_cap.*", table, recipe))
            status = command(study, "--budget", "6").returncode
            print(f"cap {cap}: {len(server.requests)} calls in all, exit status {status}")
    print("six evaluations of 3 agents over 3 days make 54 calls")


def kills(scratch: Path) -> None:
    for workers in (1, 4):
        with ScriptedServer(hashed) as server:
            whole = write_study(scratch / f"whole-{workers}", "twenty", server.url, 30)
            optimize(whole, workers=workers)
        killed, repeats, calls = _killed_run(scratch / f"killed-{workers}", workers)
        print(
            f"{workers} workers, {KILLS} kills: {repeats} journalled replies bought again; "
            f"{calls - len(server.requests)} calls lost in flight, on {len(server.requests)}; "
            f"same answer: {_answer(whole) == _answer(killed)}"
        )


def _killed_run(folder: Path, workers: int) -> tuple[Path, int, int]:
    """Each life ends 0 to 20 ms after the provider has had 1 to 8 more requests."""
    rng, arrived = random.Random(workers), threading.Semaphore(0)
    journalled: set[str] = set()
    repeats = []

    def reply(request: dict) -> str:
        repeats.append(prompt_of(request) in journalled)
        arrived.release()
        return hashed(request)

    with ScriptedServer(reply) as server:
        study = write_study(folder, "twenty", server.url, 30)
        for _ in range(KILLS):
            life = multiprocessing.get_context("fork").Process(
                target=optimize, args=[study], kwargs={"workers": workers}
            )
            life.start()
            for _ in range(rng.randint(1, 8)):
                assert arrived.acquire(timeout=120), "the run ended before its kill"
            time.sleep(rng.uniform(0, 0.02))
            life.kill()
            life.join()
            while arrived.acquire(timeout=0.1):
                pass
            with closing(existing_journal(folder / "runs" / "s")) as journal:
                journalled |= {prompt_of(json.loads(r.prompt)) for r in journal.replies().values()}
        optimize(study, workers=workers)
    return study, sum(repeats), len(repeats)


def _answer(study: Path) -> tuple:
    with closing(existing_journal(study.parent / "runs" / "s")) as journal:
        answer = journal.latest(AnswerRecord)
        return answer.design, answer.estimate, answer.interval, journal.entries()


def projection(scratch: Path) -> None:
    cases = ("by_chance", "random"), ("by_design", "random"), ("by_design", "ga")
    for function, schedule in cases:
        errors = []
        for seed in range(5):
            events: list = []
            with ScriptedServer(hashed) as server:
                folder = scratch / f"{function}-{schedule}-{seed}"
                study = write_study(folder, function, server.url, 100)
                optimize(study, schedule, seed=seed, listen=events.append)
            told = "\n".join(event.text for event in events if isinstance(event, Note))
            calls = re.search(r"with 10 of 100 .* budget: (\d+) calls", told)[1]
            errors.append(int(calls) / len(server.requests) - 1)
        print(f"calls vary {function}, {schedule}:", *(f"{error:+.0%}" for error in errors))


def key(scratch: Path) -> None:
    """Workers print their environment, and raise it as their error."""
    with ScriptedServer(hashed) as server:
        study = write_study(scratch, "leaking", server.url, 12, 'api_key_env = "PROVIDER_KEY"')
        done = command(study, "--workers", "2", PROVIDER_KEY=KEY, OPENAI_API_KEY=KEY, A_COPY=KEY)
    files = [path for path in scratch.rglob("*") if path.is_file()]
    assert done.returncode == 0
    assert {"report.html", "journal.sqlite"} <= {path.name for path in files}
    print(
        f"sent to the provider: {all(KEY in sent['authorization'] for sent in server.headers)}; "
        f"in {sum(KEY.encode() in path.read_bytes() for path in files)} of {len(files)} files; "
        f"{(done.stdout + done.stderr).count(KEY)} times in a log that has "
        f"{done.stderr.count('OPENAI_API_KEY')} environments"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (concordia, kills, projection, key, cost, memory)}
    for name in sys.argv[1:] or parts:
        print(f"\n{name}, at a load of {os.getloadavg()[0]:.1f}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
