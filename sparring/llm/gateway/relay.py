"""Replies from the journal, or else bought as a society's are: the same caps, slots and retries."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor

from sparring.errors import Interrupted
from sparring.llm.client import LLM
from sparring.llm.gateway.calls import Call
from sparring.llm.replies import Reply
from sparring.llm.retries import Outage
from sparring.seeds import derive


class Relay:
    def __init__(self, concurrency: int) -> None:
        self.outages = 0
        """How many there have been, passing ones included."""
        self.failure: Exception | None = None
        """What stopped the run. From then on no call is served."""
        self._down = False
        self._threads = ThreadPoolExecutor(2 * concurrency, "sparring-gateway")
        self._in_flight: dict[str, Future[Reply]] = {}
        self._lock = threading.RLock()

    def fetch(self, llm: LLM, key: str, call: Call) -> Future[Reply]:
        """The reply, once it is journalled. Two who want one key share one purchase."""
        with self._lock:
            if (future := self._in_flight.get(key)) is None:
                future = self._in_flight[key] = self._threads.submit(self._obtain, llm, key, call)
            return future

    def close(self) -> None:
        """Calls that have begun are finished, so that what they cost is journalled."""
        self.failure, self._down = self.failure or Interrupted("The run has ended."), True
        self._threads.shutdown()

    def _obtain(self, llm: LLM, key: str, call: Call) -> Reply:
        try:
            if self.failure:
                raise self.failure.with_traceback(None)
            if (reply := llm.store.reply(key)) is None:
                llm.store.admit()
                llm.store.add_reply(key, reply := self._buy(llm, key, call))
            return reply
        except Exception as error:
            self.failure = self.failure or error
            raise
        finally:
            with self._lock:
                del self._in_flight[key]

    def _buy(self, llm: LLM, key: str, call: Call) -> Reply:
        """A call that a cap has admitted goes ahead of that cap, but not into a dead server."""
        channel = llm.connection().channel

        def exchange() -> Reply:
            if self._down and self.failure:
                raise self.failure.with_traceback(None)
            try:
                response = channel.post(call.path, call.sent)
                if reply := call.reply(response, llm.role):
                    return reply
                raise response.failure(channel.endpoint.host, call.sent.get("model", ""))
            except Outage:
                self.outages += 1
                raise

        try:
            return channel.persist(exchange, derive(0, key))
        except Exception:
            self._down = True
            raise
