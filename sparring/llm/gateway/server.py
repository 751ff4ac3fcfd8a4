"""The gateway's life: it listens, and the environment points at it, for as long as a run lasts."""

import secrets
import socket
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass

import uvicorn

from sparring.errors import InputError, Interrupted
from sparring.llm.client import LLM
from sparring.llm.environment import lent
from sparring.llm.gateway.access import HOST, OWN_LANE, Access, Ticket
from sparring.llm.gateway.app import Switchboard
from sparring.llm.gateway.relay import Relay
from sparring.llm.gateway.sessions import Replay, Session, Unanswered

# A module is imported once, so the client that it built for one run must serve the next.
_SECRET = f"sparring-{secrets.token_hex(24)}"
_last_port = 0
_running = threading.Lock()


@dataclass(frozen=True)
class Gateway:
    access: Access
    _switchboard: Switchboard
    _relay: Relay

    @contextmanager
    def round(self, llm: LLM, key: str, on_stop: Callable[[], object]) -> Iterator[Ticket]:
        """Serve a round's calls. If it went without a reply, whatever it returned is void."""
        relay, ticket = self._relay, Ticket(self.access, secrets.token_hex(8))
        if relay.failure:
            raise relay.failure
        session = self._switchboard.sessions[ticket.session] = Session(llm, key, on_stop)
        outages = llm.channel.outages
        try:
            yield ticket
        finally:
            del self._switchboard.sessions[ticket.session]
        unanswered = session.in_flight.copy()
        failed = [future for future in unanswered if future.exception()]
        for each in (session, *self._switchboard.importing.copy().values()):
            for record, error in each.unattributed:
                if not record.control:
                    relay.stop(error)
                    raise error
        if relay.failure and (failed or session.stopped):
            raise relay.failure
        if (unanswered or session.abandoned) and llm.channel.outages > outages:
            raise Interrupted(
                "The simulator stopped waiting for a reply that the provider's outage had delayed. "
                "The evaluation is not charged. If it happens again, give its client a longer "
                "time-out."
            )
        if session.abandoned:
            raise Replay(
                "The simulator keeps giving up on replies that are slow. The evaluation is not "
                "charged, and those replies are kept. Give its client a longer time-out, or "
                "raise `[simulator] timeout` if it has one."
            )
        if session.unattributed:  # Something has worked since, so a control can now settle them.
            raise Replay(str(session.unattributed[-1][1]))
        if session.refusal and not session.answered:
            raise Unanswered(f"the provider refused every request. The last: {session.refusal}")


@contextmanager
def open_gateway(llm: LLM, key_variables: Iterable[str]) -> Iterator[Gateway]:
    """`llm` answers the calls that are made at import. `key_variables` are hidden."""
    relay = Relay(llm)
    switchboard = Switchboard(_SECRET, llm, relay)
    with _alone(), _serving(switchboard) as port, closing(relay):
        access = Access(port, _SECRET, frozenset({"OPENAI_API_KEY", *key_variables}))
        try:
            with lent(access.environment(OWN_LANE)):
                yield Gateway(access, switchboard, relay)
        except (InputError, Interrupted) as error:
            # An import that failed, or a call that was ended, is only the effect of a cap.
            raise (relay.failure or error) from None


@contextmanager
def _alone() -> Iterator[None]:
    if not _running.acquire(blocking=False):
        raise InputError(
            "Another run with `llm = true` is going on in this process, whose environment can "
            "point at one gateway. Run them in turn, or in separate processes."
        )
    try:
        yield
    finally:
        _running.release()


@contextmanager
def _serving(switchboard: Switchboard) -> Iterator[int]:
    config = uvicorn.Config(
        switchboard.app,
        loop="asyncio",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="critical",
        access_log=False,
        proxy_headers=False,
        timeout_keep_alive=3600,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)
    with _listen() as listener:
        # Connections inherit it. Without it, each reply waits 40 ms for an acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        port = listener.getsockname()[1]
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        thread.start()
        try:
            yield port
        finally:
            server.should_exit = True
            thread.join()


def _listen() -> socket.socket:
    global _last_port
    with suppress(OSError):
        if _last_port:
            return socket.create_server((HOST, _last_port))
    listener = socket.create_server((HOST, 0))
    _last_port = listener.getsockname()[1]
    return listener
