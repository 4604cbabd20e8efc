"""What happens around every request. Plain ASGI, since `BaseHTTPMiddleware` doubles its cost."""

import asyncio
import logging
import time
from contextlib import suppress

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.api.problems import Problem
from app.api.quotas import Loans
from app.api.service import Service

# Closing on unread input resets the connection, which can lose the answer just sent.
LINGER_SECONDS = 2

# Up to this size, a refused body is cheaper to throw away than a connection is to open again.
_SMALL_BYTES = 256 * 1024
# A smaller answer goes straight into the socket's buffer.
_HELD_BYTES = 2**16
_PIECE_BYTES = 2**20
_HEADERS = (b"x-content-type-options", b"nosniff"), (b"cache-control", b"no-store")

log = logging.getLogger(__name__)


class Delivery:
    """Sees that every request gets an answer, even if its client is slow or still sending."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app = app
        self._service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        exchange = _Exchange(self._service, scope, receive, send)
        try:
            return await self._app(exchange.scope, exchange.receive, exchange.send)
        except (Exception, asyncio.CancelledError) as error:
            if exchange.answered:
                raise
            response = Problem.of(exchange.refusal or error).response(scope)
            return await response(scope, exchange.receive, exchange.send)
        finally:
            exchange.loans.give_back()


class _Exchange:
    def __init__(self, service: Service, scope: Scope, receive: Receive, send: Send) -> None:
        self._service, self._receive, self._send = service, receive, send
        self._start = time.perf_counter()
        self._method = scope["method"]
        self._more_body = True
        self._closing = False
        self.loans = Loans()
        # HEAD is routed as GET; the server leaves out the body.
        self.scope = {**scope, "method": "GET"} if self._method == "HEAD" else scope
        self.scope.setdefault("state", {})["loans"] = self.loans
        self.answered = False
        self.refusal: Problem | None = None

    async def receive(self) -> Message:
        message = await self._receive()
        self._more_body = message.get("more_body", False)
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            await self._send({**message, "headers": self._begin(message)})
        elif self._closing or len(message.get("body", b"")) > _PIECE_BYTES:
            with suppress(TimeoutError):
                await self._send_in_pieces(message["body"])
                if not message.get("more_body"):
                    await self._linger()
                    await self._send({"type": "http.response.body"})
        else:
            await self._send(message)

    def _begin(self, start: Message) -> list[tuple[bytes, bytes]]:
        """Swap the request's loans for room for its answer, and complete the answer's headers."""
        given = dict(start["headers"])
        size = int(given.get(b"content-length", 0))
        if self.loans.give_back() and size > _HELD_BYTES:
            try:
                self.loans.take(self._service.buffers, size)
            except Problem as refusal:
                self.refusal = refusal  # FastAPI thinks it too late, and raises its own error.
                raise
        self.answered = True
        self._record(start["status"], time.perf_counter() - self._start)
        self._closing = self._more_body and (start["status"] == 408 or self._much_is_to_come())
        # What has an ETag is a file of a page, which a browser may keep.
        headers = [*start["headers"], *(() if b"etag" in given else _HEADERS)]
        return [*headers, (b"connection", b"close")] if self._closing else headers

    def _record(self, status: int, seconds: float) -> None:
        metrics, route = self._service.metrics, "other"
        if status != 405 and getattr(self.scope.get("route"), "include_in_schema", False):
            route = self.scope["route"].name
            metrics.latency(route).observe(seconds)
        if status >= 400:
            metrics.errors.labels(route, status).inc()
        if self._service.config.access_log:
            # The query string is left out: it holds users' keys.
            request = {"method": self._method, "path": self.scope["path"], "status": status}
            log.info("request", extra=request | {"seconds": round(seconds, 6)})

    def _much_is_to_come(self) -> bool:
        headers = dict(self.scope["headers"])
        small = 0 if b"expect" in headers else _SMALL_BYTES
        return b"transfer-encoding" in headers or int(headers.get(b"content-length", 0)) > small

    async def _send_in_pieces(self, body: bytes) -> None:
        """Each piece waits for the client to take the last, so no second copy builds up."""
        for start in range(0, len(body), _PIECE_BYTES):
            piece = body[start : start + _PIECE_BYTES]
            async with asyncio.timeout(self._service.config.body_idle_seconds):
                await self._send({"type": "http.response.body", "body": piece, "more_body": True})

    async def _linger(self) -> None:
        with suppress(TimeoutError, asyncio.CancelledError):
            async with asyncio.timeout(LINGER_SECONDS):
                while self._closing and self._more_body:
                    await self.receive()
