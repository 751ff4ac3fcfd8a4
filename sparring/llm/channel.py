"""Requests to one server, under its limit on concurrency and the one retry policy."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import httpx2

from sparring.errors import InputError, Interrupted
from sparring.llm.endpoint import Endpoint, locate
from sparring.llm.responses import Response, read_response
from sparring.llm.retries import Outage, TooSlow, persist
from sparring.study.spec import LLMEntry

T = TypeVar("T")

CONNECT_SECONDS = 15.0


class Channel:
    """Thread-safe. The server's key goes no further than this: it is cut from all that returns."""

    def __init__(self, entry: LLMEntry) -> None:
        self.entry, self.endpoint = entry, locate(entry)
        self._slots = threading.Semaphore(entry.concurrency)
        self._queue = threading.Lock()
        self._closed = threading.Event()
        self._http = _http_client(self.endpoint, entry)

    def close(self) -> None:
        self._closed.set()
        self._http.close()

    def persist(self, exchange: Callable[[], T], seed: int) -> T:
        """Hold a slot, and repeat an exchange for as long as its outages may pass."""
        with self._holding(1):
            return persist(exchange, seed, self._closed.wait)

    def post(self, path: str, body: dict[str, Any]) -> Response:
        """One request, from within `persist`. Whatever its status, a response is returned."""
        response = self._request("POST", path, body)
        if not response.is_crowded:
            return response
        self._slots.release()
        try:
            with self._holding(self.entry.concurrency):
                return self._request("POST", path, body)
        finally:
            self._slots.acquire()

    def get(self, path: str) -> Response:
        return self._request("GET", path, None)

    @contextmanager
    def _holding(self, slots: int) -> Iterator[None]:
        with ExitStack() as held:
            with self._queue:
                for _ in range(slots):
                    held.enter_context(self._slots)
            yield

    def _request(self, method: str, path: str, body: dict[str, Any] | None) -> Response:
        host, content = self.endpoint.host, body and json.dumps(body).encode()
        if self._closed.is_set():
            raise Interrupted(f"The connection to {host} was closed.")
        try:
            got = self._http.request(method, self.endpoint.address(path), content=content or None)
        except httpx2.ReadTimeout:
            limit = f"{self.entry.timeout:g} s"
            raise TooSlow(f"The model at {host} did not answer within {limit}") from None
        except httpx2.HTTPError:
            raise Outage(f"The model at {host} (`[llm] base_url`) cannot be reached") from None
        return read_response(got.status_code, self.endpoint.redact(got.text), got.headers)


def _http_client(endpoint: Endpoint, entry: LLMEntry) -> httpx2.Client:
    try:
        return httpx2.Client(
            headers=_headers(endpoint),
            timeout=httpx2.Timeout(entry.timeout, connect=min(entry.timeout, CONNECT_SECONDS)),
            limits=httpx2.Limits(max_connections=None),
            trust_env=not endpoint.is_loopback,  # no proxy between us and ourselves
        )
    except ImportError:
        problem = "is a SOCKS proxy, which needs a package. Run: pip install socksio"
    except ValueError:  # Its words may quote the proxy's password.
        problem = "cannot be used. Its address must begin with http://, https:// or socks5://"
    raise InputError(
        f"The proxy in ALL_PROXY, HTTPS_PROXY or HTTP_PROXY {problem}\n"
        f"Or unset the variable, to reach {endpoint.host} directly."
    )


def _headers(endpoint: Endpoint) -> httpx2.Headers:
    key = endpoint.key or "none"
    headers = httpx2.Headers({"authorization": f"Bearer {key}", "content-type": "application/json"})
    if endpoint.is_dated_azure:
        headers["api-key"] = key
    if endpoint.is_openai:
        import openai  # It reads the organisation, project and custom headers from the environment.

        with openai.OpenAI(api_key=key, base_url=endpoint.url) as sdk:
            headers.update({k: v for k, v in sdk.default_headers.items() if isinstance(v, str)})
    return headers
