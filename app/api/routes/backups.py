"""Back-ups out of the service and into it. Either may be of any size, so neither is held whole."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, suppress
from typing import Annotated

from fastapi import Query, Request, Response
from starlette.types import Receive, Scope, Send

from app.api import docs, schemas
from app.api.bodies import Body
from app.api.dependencies import ForReaders, ForWriters
from app.api.parameters import BackupQuery, RestoreQuery
from app.api.problems import Problem
from app.api.quotas import Loans
from app.api.routes import new_router
from app.api.service import Service
from app.store.errors import StoreError, UnavailableError

router = new_router("back-ups")

log = logging.getLogger(__name__)


@router.get("/v1/backup", response_class=Response, responses={200: {"content": docs.SNAPSHOT}})
async def backup(service: ForReaders, query: Annotated[BackupQuery, Query()]) -> Response:
    """A file of the named sketches, or of all, with every write acknowledged so far.

    If it cannot be finished, the connection is cut, and `restore` refuses what has arrived.
    """
    return _Download(service, service.store.back_up(query.name, query.skip_damaged))


@router.post("/v1/restore", openapi_extra=docs.takes(docs.SNAPSHOT))
async def restore(
    request: Request, service: ForWriters, query: Annotated[RestoreQuery, Query()]
) -> schemas.Restored:
    """Bring back all the sketches of a back-up, or none. Those they replace serve until then.

    A replaced sketch loses what it counted since the back-up, which may include any write that is
    acknowledged before this returns.
    """
    request.state.loans.take(service.streams)
    body = Body(request, service)

    async def pieces() -> AsyncIterator[bytes]:
        while body.more:
            yield await body.piece()

    try:
        return schemas.Restored(restored=await service.store.restore(pieces(), query.replace))
    except UnavailableError as error:
        outcome = "nothing was restored" if body.more else "it is restored whole or not at all"
        raise Problem(503, f"{error.cause}; {outcome}.") from None


class _Download(Response):
    """Unlike `StreamingResponse`, it can still refuse until the first piece is ready."""

    def __init__(self, service: Service, pieces: AsyncGenerator[bytes, None]) -> None:
        super().__init__()
        self._service = service
        self._pieces = pieces

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        loans = Loans()  # The request's own are given back when its answer begins.
        loans.take(self._service.streams)
        try:
            async with aclosing(self._pieces):
                first = await anext(self._pieces)
                headers = [(b"content-type", b"application/octet-stream")]
                await send({"type": "http.response.start", "status": 200, "headers": headers})
                with suppress(TimeoutError):
                    await self._send(first, Request(scope, receive), send)
        finally:
            loans.give_back()

    async def _send(self, piece: bytes, request: Request, send: Send) -> None:
        """The server cuts the connection of an answer that is left unfinished."""
        while not await request.is_disconnected():
            async with asyncio.timeout(self._service.config.body_idle_seconds):
                await send({"type": "http.response.body", "body": piece, "more_body": bool(piece)})
            if not piece:
                return
            try:
                piece = await anext(self._pieces, b"")
            except StoreError as error:
                log.error("a back-up failed: %s", error)
                return
