"""The scripted agents behind a prompt: an OpenAI-compatible server on loopback."""

import json
import re
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from random import Random
from unittest.mock import patch

from experiments.problems.societies import cases
from experiments.problems.societies.cases import CASES, SCRIPTS
from sparring.agents.calls import Answer, Call, ModelServer

LINE = re.compile(r"^- ([^:\n]+): (.*)$", re.MULTILINE)


def reply(prompt: str, seed: int) -> str:
    """The prompt is part of the seed, so two designs that share a seed share no noise."""
    decode = json.JSONDecoder().raw_decode
    values = {name: decode(text)[0] for name, text in LINE.findall(prompt)}
    return json.dumps(SCRIPTS[prompt.splitlines()[1]](values, Random(f"{seed}{prompt}")))


def write_study(folder: Path, name: str, budget: int, url: str, *, limited: bool = False) -> Path:
    case = CASES[name]
    boxes = (
        ", ".join(f"{k} = {json.dumps(v)}" for k, v in box.items()) for box in case.inputs.values()
    )
    inputs = "\n".join(f"{key} = {{ {box} }}" for key, box in zip(case.inputs, boxes, strict=True))
    limit = ""
    if limited and case.limit:
        text = " ".join(map(str, case.limit))
        limit = f'constraints = ["{text}"]\ninternals.{case.limit[0]} = {{}}\n'
    (path := folder / "study.toml").write_text(
        f"budget = {budget}\n{limit}"
        f'[objective]\nname = "value"\ngoal = "maximize"\n[inputs]\n{inputs}\n'
        f'[simulator]\nstep = "{cases.__file__}:{name}"\nrounds = {case.rounds}\n'
        f'[llm.agents]\nmodel = "script"\nbase_url = "{url}"\nconcurrency = 1\n'
    )
    return path


@contextmanager
def serving() -> Iterator[str]:
    """Its address."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/v1"
        server.shutdown()


@contextmanager
def answer_in_process() -> Iterator[str]:
    """The same replies without the server, for algorithms that read no decision. It is quicker."""

    waiting: deque[Call] = deque()

    def receive(_: ModelServer) -> tuple[Call, Answer]:
        call = waiting.popleft()
        return call, call.agent.action.model_validate_json(reply(call.prompt, call.seed))

    with serving() as url, patch.multiple(ModelServer, send=waiting.append, receive=receive):
        yield url


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self) -> None:
        self._send({"data": []})

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        text = reply(request["messages"][-1]["content"], request["seed"])
        self._send({"choices": [{"message": {"content": text}, "finish_reason": "stop"}]})

    def _send(self, content: object) -> None:
        body = json.dumps(content).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass
