"""An OpenAI-compatible server on loopback whose replies a test writes."""

import json
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass(frozen=True)
class Response:
    """A raw HTTP response. A body that is not a string is sent as JSON."""

    status: int = 200
    body: object = ""
    headers: dict = field(default_factory=dict)


def completion(content, finish_reason="stop"):
    """A well-formed reply, counted as 10 tokens in and 5 out."""
    choice = {"message": {"role": "assistant", "content": content}, "finish_reason": finish_reason}
    usage = {"prompt_tokens": 10, "completion_tokens": 5}
    return Response(body={"choices": [choice], "usage": usage})


def in_turn(*replies):
    """A script that gives these replies in order, then repeats the last."""
    remaining = iter(replies)
    return lambda request: next(remaining, replies[-1])


def prompt_of(request):
    return request["messages"][-1]["content"]


def schema_in(request):
    return request["response_format"]["json_schema"]["schema"]


class ScriptedServer:
    """`reply` gets each request's JSON body, and returns the model's text or a Response."""

    def __init__(self, reply, owner="scripted"):
        """`owner` is whose its list of models says that they are."""
        self.requests = []
        self.paths = []
        self.headers = []
        """Those of each request, with names in lower case."""
        self._reply = reply
        self._http = _Server(("127.0.0.1", 0), _Handler)
        self._http.owner = owner
        self._http.answer = self._answer
        self.url = f"http://127.0.0.1:{self._http.server_port}/v1"

    def __enter__(self):
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._http.shutdown()
        self._http.server_close()

    def _answer(self, path, request, headers):
        self.paths.append(path)
        self.requests.append(request)
        self.headers.append({name.lower(): value for name, value in headers.items()})
        reply = self._reply(request)
        return reply if isinstance(reply, Response) else completion(reply)


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.respond(Response(body={"data": [{"id": "m", "owned_by": self.server.owner}]}))

    def do_POST(self):
        if body := self.rfile.read(int(self.headers["Content-Length"])):  # Unless it was killed.
            self.respond(self.server.answer(self.path, json.loads(body), self.headers))

    def respond(self, response):
        plain = isinstance(response.body, str)
        body = (response.body if plain else json.dumps(response.body)).encode()
        headers = {"Content-Type": "text/plain" if plain else "application/json"}
        with suppress(ConnectionError):  # a client that timed out has gone
            self.send_response(response.status)
            for name, value in (headers | {"Content-Length": len(body)} | response.headers).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass


class MemoryStore:
    """Keeps replies with no run folder and no caps."""

    def __init__(self, replies=None):
        self.replies = {} if replies is None else replies

    def reply(self, key):
        return self.replies.get(key)

    def admit(self):
        pass

    def release(self):
        pass

    def add_reply(self, key, reply):
        self.replies[key] = reply
