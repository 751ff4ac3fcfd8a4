"""The gateway's HTTP: who may call, what is served, and errors in OpenAI's form."""

import asyncio
import secrets
from contextlib import suppress
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from sparring.errors import InputError
from sparring.llm.client import LLM
from sparring.llm.gateway.calls import RelayedCall
from sparring.llm.gateway.relay import Relay
from sparring.llm.gateway.sessions import Session
from sparring.llm.requests import PATHS
from sparring.llm.responses import loaded
from sparring.study.limits import MAX_REQUEST_BYTES

METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]
FINAL = {"x-should-retry": "false"}
"""Whatever could be retried has been."""
WRONG_KEY = (
    "The simulator called the gateway with an API key of its own, or with none. It must use the "
    "key that sparring puts in OPENAI_API_KEY. Remove any `api_key=` that is written in, and let "
    "nothing replace that variable, as `load_dotenv(override=True)` does. The provider's key "
    "belongs in the variable that `[llm] api_key_env` names. The evaluation is not charged."
)


class Switchboard:
    """Connects each request to the session that its lane is playing."""

    def __init__(self, secret: str, llm: LLM, relay: Relay) -> None:
        self.sessions: dict[str, Session] = {}
        """Those that are open, by their tickets."""
        self._secret, self._llm, self._relay = secret, llm, relay
        self._claims: dict[str, str] = {}
        self.importing: dict[str, Session] = {}
        """For the calls that a lane makes before its first round."""
        self.app = Starlette(
            routes=[
                Route("/sessions/{ticket}", self._claim, methods=["POST"]),
                Route("/{path:path}", self._serve, methods=METHODS),
            ],
            exception_handlers={HTTPException: _error},
        )

    async def _claim(self, request: Request) -> Response:
        lane, ticket = self._lane(request), request.path_params["ticket"]
        if not lane:
            raise HTTPException(401, WRONG_KEY)
        if (session := self.sessions.get(ticket)) is None:
            raise HTTPException(404, "That round has ended.")
        session.restart()
        self._claims[lane] = ticket
        self.importing.pop(lane, None)
        return Response(status_code=204)

    async def _serve(self, request: Request) -> Response:
        lane, path = self._lane(request), request.path_params["path"].removeprefix("v1/")
        if request.method != "POST" or path not in PATHS:
            served = ", ".join(f"/v1/{known}" for known in PATHS)
            problem = f"{request.method} /{request.path_params['path']:.80} is not served."
            raise HTTPException(404, f"{problem} The gateway takes POST at {served}.")
        if not lane:  # Nothing tells whose call it is, so every round in progress is void.
            self._relay.stop(InputError(WRONG_KEY))
            for session in self.sessions.copy().values():
                session.stop()
            raise HTTPException(401, WRONG_KEY)
        with suppress(ClientDisconnect):
            asked = loaded(await _body(request))
            if not isinstance(asked, dict):
                raise HTTPException(400, "The body must be a JSON object.")
            if asked.get("background"):
                raise HTTPException(400, "A background response cannot be journalled. Remove it.")
            session = self._session(lane)
            headers = {k: v for k, v in request.headers.items() if self._secret not in v}
            call = RelayedCall.of(path, asked, headers, session.llm.entry)
            return await self._answer(request, session, call)
        return Response(status_code=408)

    async def _answer(self, request: Request, session: Session, call: RelayedCall) -> Response:
        key = session.take_key(call.digest)
        session.in_flight.add(future := self._relay.fetch(session, key, call))
        fetched, hung_up = asyncio.wrap_future(future), asyncio.ensure_future(request.receive())

        def settle(_: object) -> None:
            if fetched.exception():
                session.stop()
            session.in_flight.discard(future)

        fetched.add_done_callback(settle)
        either: list[asyncio.Future[Any]] = [fetched, hung_up]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not hung_up.cancel():
            session.abandon(call.digest, key)
            raise ClientDisconnect
        if error := fetched.exception():
            raise HTTPException(402, f"The run is stopping: {error}")
        body, media_type = call.answer(reply := fetched.result())
        return Response(body, reply.status, FINAL, media_type)

    def _lane(self, request: Request) -> str:
        """It is empty unless the request has the run's token."""
        token = request.headers.get("authorization", "").partition(" ")[2]
        secret, _, lane = token.partition(".")
        return lane if secrets.compare_digest(secret.encode(), self._secret.encode()) else ""

    def _session(self, lane: str) -> Session:
        if lane not in self._claims:
            return self.importing.setdefault(lane, Session(self._llm, "import"))
        if (session := self.sessions.get(self._claims[lane])) is None:
            raise HTTPException(400, "The evaluation has ended. Finish its calls before returning.")
        return session


async def _body(request: Request) -> bytes:
    """An oversized one is dropped as it comes, and not cut short, so that its client hears why."""
    body, size = bytearray(), 0
    async for chunk in request.stream():
        if (size := size + len(chunk)) <= MAX_REQUEST_BYTES:
            body += chunk
    if size > MAX_REQUEST_BYTES:
        raise HTTPException(413, f"A request may have at most {MAX_REQUEST_BYTES >> 20} MB.")
    return bytes(body)


async def _error(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    detail = {"message": f"sparring: {error.detail}", "type": "gateway_error"}
    return JSONResponse({"error": detail}, error.status_code, FINAL)
