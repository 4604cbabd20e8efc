"""uvicorn's HTTP/1.1 protocol, with bounds on what comes before a request reaches a route."""

import asyncio
from http import HTTPStatus
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from app.api.problems import MEDIA_TYPE, Problem
from sketch.bytesize import format_size

_INVALID = Problem(400, "the request is not valid HTTP/1.1; is its URL encoded and below 64 KiB?")


class Protocol(HttpToolsProtocol):
    """Cuts off headers that never end, declines upgrades, and words its refusals as problems."""

    def __init__(self, *, max_head_bytes: int, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._max_head_bytes = max_head_bytes
        self._head_bytes = 0  # received since the parser last got past a head

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._close_if_left_idle()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        self._head_bytes += len(data)
        while data:
            data = self._feed(data)
        if self._head_bytes > self._max_head_bytes:
            limit = format_size(self._max_head_bytes)
            mend = "shorten them or raise TOPSKETCH_MAX_HEAD_BYTES"
            self._refuse(Problem(431, f"the URL and headers are over {limit}; {mend}."))
        elif self.cycle is None or self.cycle.response_complete:
            self._close_if_left_idle()

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _feed(self, data: bytes) -> bytes:
        """Parse `data`, and return what has to be parsed again."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            if self.parser.get_method() != b"CONNECT":
                return self._decline_upgrade() + data[int(upgrade.args[0]) :]
            self._refuse(_INVALID)
        except httptools.HttpParserError:
            self._refuse(_INVALID)
        return b""

    def _decline_upgrade(self) -> bytes:
        """The head without its offer of another protocol, for a fresh parser.

        Java's client and `curl --http2` make that offer, and the parser would skip their bodies.
        """
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        fields = [b"%b: %b" % field for field in self.headers if field[0] != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        return b"\r\n".join([b"%b %b HTTP/%b" % (method, self.url, version), *fields, b"", b""])

    def _refuse(self, problem: Problem) -> None:
        if self.transport.is_closing():
            return
        body = problem.encode()
        head = (
            f"HTTP/1.1 {problem.status} {HTTPStatus(problem.status).phrase}\r\n"
            f"content-type: {MEDIA_TYPE}\r\ncontent-length: {len(body)}\r\n"
            "connection: close\r\n\r\n"
        )
        self.transport.write(head.encode() + body)
        self.transport.close()

    def _close_if_left_idle(self) -> None:
        self.timeout_keep_alive_task = self.loop.call_later(
            self.timeout_keep_alive, self.timeout_keep_alive_handler
        )
