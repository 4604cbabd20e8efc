"""The checks on a client's connection that uvicorn has no setting for.

uvicorn waits for a first request for ever, and words its refusals as plain text. With httptools it
also takes headers of any size, and loses the body of a request that offers an upgrade. With h11 it
does neither, but an empty route takes nearly twice as long. So httptools reads each request here
first, and uvicorn's own protocol is handed only what passes.
"""

import asyncio
from http import HTTPStatus
from typing import Any, cast

import httptools
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from app.api.problems import MEDIA_TYPE, Problem
from sketch.bytesize import format_size

# Longer than the idle time of common proxies and clients, so that they close first.
IDLE_SECONDS = 75

_INVALID = "the request is not valid HTTP/1.1; is its URL encoded and below 64 KiB?"


def through_connection(app: ASGIApp) -> ASGIApp:
    """`app`, with each request known to the `Connection` that it came on."""

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        await scope["state"].pop("connection").answer(app, scope, receive, send)

    return answer


class Connection(asyncio.Protocol):
    """Stands between a socket and uvicorn. The `on_` methods are called by the parser."""

    def __init__(self, *, max_head_bytes: int, app_state: dict[str, Any], **rest: Any) -> None:
        state = app_state | {"connection": self}
        self._uvicorn: asyncio.Protocol = HttpToolsProtocol(app_state=state, **rest)
        self._parser = httptools.HttpRequestParser(self)
        self._max_head_bytes = max_head_bytes
        self._held_bytes = 0  # received since the parser last got past a head or a piece of body
        self._passed: list[bytes] = []
        self._unanswered = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._close_after(IDLE_SECONDS)
        self._uvicorn.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        self._uvicorn.connection_lost(exc)

    def pause_writing(self) -> None:
        self._uvicorn.pause_writing()

    def resume_writing(self) -> None:
        self._uvicorn.resume_writing()

    def data_received(self, data: bytes) -> None:
        self._held_bytes += len(data)
        try:
            self._parse(data)
            self._limit_head(self._held_bytes)
        except Problem as problem:
            self._refuse(problem)
        else:
            if self._passed:
                self._uvicorn.data_received(b"".join(self._passed))
        self._passed.clear()

    async def answer(self, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await app(scope, receive, send)
        finally:
            self._unanswered -= 1
            if not (self._unanswered or self._transport.is_closing()):
                self._close_after(IDLE_SECONDS)

    def on_message_begin(self) -> None:
        self._url = b""
        self._fields: list[bytes] = []
        self._chunked = False

    def on_url(self, piece: bytes) -> None:
        self._url += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        if name == b"transfer-encoding" and value.strip():
            self._chunked = True  # or the parser refuses it
        if name != b"upgrade":
            self._fields.append(b"%b: %b" % (name, value))

    def on_headers_complete(self) -> None:
        self._held_bytes = 0
        method, version = self._parser.get_method(), self._parser.get_http_version().encode()
        line = b"%b %b HTTP/%b" % (method, self._url, version)
        self._head = b"\r\n".join([line, *self._fields, b"", b""])
        if method == b"CONNECT" or not httptools.parse_url(self._url).path.isascii():
            raise Problem(400, _INVALID)
        if not self._parser.should_upgrade():
            self._passed.append(self._head)
            self._unanswered += 1
            self._timer.cancel()

    def on_body(self, piece: bytes) -> None:
        self._held_bytes = 0
        self._passed += [b"%x\r\n" % len(piece), piece, b"\r\n"] if self._chunked else [piece]

    def on_message_complete(self) -> None:
        if self._chunked and not self._parser.should_upgrade():
            self._passed.append(b"0\r\n\r\n")

    def _parse(self, data: bytes) -> None:
        while data:
            try:
                self._parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as upgrade:
                # Java's client and `curl --http2` offer one. Read the request again without it.
                self._parser = httptools.HttpRequestParser(self)
                data = self._head + data[int(upgrade.args[0]) :]
            except httptools.HttpParserError:
                raise Problem(400, _INVALID) from None

    def _limit_head(self, size: int) -> None:
        if size > self._max_head_bytes:
            limit = format_size(self._max_head_bytes)
            mend = "shorten them or raise TOPSKETCH_MAX_HEAD_BYTES"
            raise Problem(431, f"the URL and headers are over {limit}; {mend}.")

    def _refuse(self, problem: Problem) -> None:
        body = problem.encode()
        head = (
            f"HTTP/1.1 {problem.status} {HTTPStatus(problem.status).phrase}\r\n"
            f"content-type: {MEDIA_TYPE}\r\ncontent-length: {len(body)}\r\n"
            "connection: close\r\n\r\n"
        )
        self._transport.write(head.encode() + body)
        self._transport.close()

    def _close_after(self, seconds: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(seconds, self._transport.close)
