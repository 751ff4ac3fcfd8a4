"""A simulator's replies: from the journal, or else bought through the channel and journalled."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from sparring.errors import Interrupted
from sparring.llm.client import LLM
from sparring.llm.failures import NeverWorked
from sparring.llm.gateway.calls import RelayedCall
from sparring.llm.gateway.sessions import Session
from sparring.llm.replies import CapReached, Reply
from sparring.seeds import derive

TRIES = 4
"""How often each of a program's threads may be refused before any request of its has worked."""


class Relay:
    def __init__(self, llm: LLM) -> None:
        self.failure: Exception | None = None
        """What stopped the run. From then on no call is served."""
        self._threads = ThreadPoolExecutor(2 * llm.entry.concurrency, "sparring-gateway")
        self._in_flight: dict[str, Future[Reply]] = {}
        self._most_in_flight = 0
        self._channels = {llm.channel}
        self._lock = threading.RLock()

    def fetch(self, session: Session, key: str, call: RelayedCall) -> Future[Reply]:
        """The reply, once it is journalled. Two who want one key share one purchase."""
        with self._lock:
            self._channels.add(session.llm.channel)
            if (future := self._in_flight.get(key)) is None:
                future = self._threads.submit(self._obtain, session, key, call)
                self._in_flight[key] = future
                self._most_in_flight = max(self._most_in_flight, len(self._in_flight))
            return future

    def stop(self, cause: Exception) -> None:
        """A call that a cap has admitted goes ahead of that cap, but not into a dead server."""
        with self._lock:
            self.failure = self.failure or cause
            if not isinstance(cause, CapReached):
                for channel in self._channels:
                    channel.brake.apply()

    def close(self) -> None:
        """Calls that have begun are finished, so that what they cost is journalled."""
        self.stop(Interrupted("The run has ended."))
        self._threads.shutdown()

    def _obtain(self, session: Session, key: str, call: RelayedCall) -> Reply:
        try:
            if self.failure:
                raise self.failure.with_traceback(None)
            return self._reply(session, key, call)
        except Exception as error:
            self.stop(error)
            raise
        finally:
            with self._lock:
                del self._in_flight[key]

    def _reply(self, session: Session, key: str, call: RelayedCall) -> Reply:
        store, channel, request = session.llm.store, session.llm.channel, call.request
        if (reply := store.reply(key)) is None:
            try:
                response = channel.send(request, derive(0, key))
            except NeverWorked as error:
                # A program may try a feature, and do without. Its round's end will show.
                session.unattributed.append((channel.track_record(request), error))
                if len(session.unattributed) >= TRIES * max(self._most_in_flight, 1):
                    raise
                return channel.reply(request, error.response)
            reply = channel.reply(request, response)
            store.add_reply(key, reply := replace(reply, fault=reply.fault or call.lack(response)))
        if reply.status == 200:
            channel.track_record(request).add(request)
        if reply.fault is None:
            session.answered = True
        else:
            session.refusal = reply.fault
        return reply
