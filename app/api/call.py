"""One request and its answer."""

import asyncio
import hashlib
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import msgspec
import pyarrow as pa
from starlette.types import Receive, Scope, Send

from app.api import problems
from app.api.problems import Problem
from app.api.service import Service
from app.config import variable
from app.store import Idempotency
from sketch.bytesize import format_size

# Up to this size, a body is cheaper to hash or to throw away than to treat specially.
_SMALL_BYTES = 256 * 1024
_PIECE_BYTES = 2**20
_LINGER_SECONDS = 2
_IDEMPOTENCY_KEY = re.compile(rb"[ -~]{1,255}")
_CODINGS = {b"gzip": "gzip", b"x-gzip": "gzip", b"zstd": "zstd", b"identity": None}
MAGIC = {"gzip": (b"\x1f\x8b",), "zstd": (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")}
_CURL_DEFAULT = "application/x-www-form-urlencoded"
# JSON, even in stray quotes, or a zero byte or carriage return, which `curl -d` never sends.
_INTACT = re.compile(rb"(?:\xef\xbb\xbf)?[\s']*[{\[]|[^\0\r]*[\0\r]")


@dataclass(slots=True)
class Reply:
    body: bytes = b""
    status: int = 200
    media_type: str = "application/json"
    headers: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def json(cls, value: object, status: int = 200) -> "Reply":
        return cls(msgspec.json.encode(value), status)

    @classmethod
    def problem(cls, problem: Problem) -> "Reply":
        return cls(problem.encode(), problem.status, problems.MEDIA_TYPE, problem.headers)


class Call:
    """A request, with the limits on its body and on its answer."""

    def __init__(self, service: Service, scope: Scope, receive: Receive, send: Send) -> None:
        self.service = service
        self.store = service.store
        self.scope = scope
        self.headers: dict[bytes, bytes] = dict(scope["headers"])
        self.length = int(self.headers.get(b"content-length", 0))
        self.chunked = b"transfer-encoding" in self.headers
        self.more_body = self.chunked or self.length > 0
        self._receive = receive
        self._send = send
        self._held = 0

    @property
    def name(self) -> str:
        """The sketch that the path names."""
        name: str = self.scope["path_params"]["name"]
        return name

    @property
    def media_type(self) -> str | None:
        return self.headers.get(b"content-type", b"").decode("latin-1") or None

    @property
    def coding(self) -> str | None:
        """The compression that Content-Encoding declares."""
        declared = self.headers.get(b"content-encoding") or b"identity"
        try:
            return _CODINGS[declared.lower()]
        except KeyError:
            raise Problem(
                415,
                f"Content-Encoding {declared.decode('latin-1')!r:.40} is not supported; "
                "send gzip, zstd or an uncompressed body.",
                {"accept-encoding": "gzip, zstd"},
            ) from None

    def check_coding(self, start: bytes) -> None:
        """Refuse a body that does not start as its Content-Encoding says."""
        coding = self.coding
        if coding and not any(magic.startswith(start[: len(magic)]) for magic in MAGIC[coding]):
            raise Problem(422, f"the body is not {coding}; compress it or drop Content-Encoding.")

    def check_line_breaks(self, start: bytes) -> None:
        """Refuse a body with no line break, if it may be a file that `curl -d` has run together.

        The lines 1, 2 and 3 would count as the key 123. JSON has no need of line breaks.
        """
        if self.media_type == _CURL_DEFAULT and not _INTACT.match(start, 0, _SMALL_BYTES):
            raise Problem(
                422,
                "the body is a web form, or a file whose line breaks `curl -d` has dropped; send "
                "JSON, send a file with --data-binary, or add ?format=lines if it is one key.",
            )

    async def receive(self) -> bytes:
        """The next piece of the body."""
        message = await self._receive()
        self.more_body = message.get("more_body", False)
        if message["type"] == "http.disconnect":
            raise Problem(400, "the connection closed before the body ended; send it again.")
        piece: bytes = message["body"]
        return piece

    async def body(self, mend: str = "send a smaller one") -> bytes:
        """The whole body, as it was sent."""
        config = self.service.config
        pieces, size = [], 0
        while self.more_body and max(size, self.length) <= config.max_body_bytes:
            try:
                async with asyncio.timeout(config.body_idle_seconds):
                    piece = await self.receive()
            except TimeoutError:
                detail = f"the body stalled for {config.body_idle_seconds:g} s; send it again."
                raise Problem(408, detail) from None
            self.hold(len(piece))
            pieces.append(piece)
            size += len(piece)
        if max(size, self.length) > config.max_body_bytes:
            raise _too_large("the body", config.max_body_bytes, mend, "max_body_bytes")
        body = b"".join(pieces)
        self.check_coding(body)
        return body

    async def decompressed_body(self) -> bytes:
        """The whole body with its Content-Encoding undone."""
        body, limit = await self.body(), self.service.config.max_decompressed_bytes
        if body and self.coding:
            body = await self.service.heavy.run(_decompress, body, self.coding, limit)
            self.hold(len(body))
        return body

    async def idempotency(self, body: bytes, *context: object) -> Idempotency | None:
        """The Idempotency-Key, if any, with a digest of the body and all else that has effect."""
        key = self.headers.get(b"idempotency-key")
        if key is None:
            return None
        given = sum(name == b"idempotency-key" for name, _ in self.scope["headers"])
        if given > 1 or not _IDEMPOTENCY_KEY.fullmatch(key):
            raise Problem(422, "give one Idempotency-Key of 1 to 255 printable ASCII characters.")
        digest = hashlib.sha256(msgspec.json.encode(context, order="sorted"))
        if len(body) <= _SMALL_BYTES:
            digest.update(body)
        else:
            await self.service.light.run(digest.update, body)
        return Idempotency(key.decode(), digest.digest())

    def hold(self, size: int) -> None:
        """Count `size` bytes against the worker's buffers until `release`."""
        self.service.buffers.take(size, held=self._held)
        self._held += size

    def release(self) -> None:
        self.service.buffers.give_back(self._held)
        self._held = 0

    async def answer(self, reply: Reply) -> None:
        body = reply.body
        headers = [(b"x-content-type-options", b"nosniff"), (b"cache-control", b"no-store")]
        if reply.status != 204:
            headers.append((b"content-type", reply.media_type.encode()))
            headers.append((b"content-length", b"%d" % len(body)))
        headers += [(name.encode(), value.encode()) for name, value in reply.headers.items()]
        unread = self.more_body and (
            self.chunked or self.length > _SMALL_BYTES or b"expect" in self.headers
        )
        if unread or (self.more_body and reply.status == 408):
            headers.append((b"connection", b"close"))
        await self._send(
            {"type": "http.response.start", "status": reply.status, "headers": headers}
        )
        if unread or len(body) > _PIECE_BYTES:
            with suppress(TimeoutError):
                await self._send_in_pieces(body)
                await self._linger()
                await self._send({"type": "http.response.body"})
        else:
            await self._send({"type": "http.response.body", "body": body})

    async def _send_in_pieces(self, body: bytes) -> None:
        """Each piece waits for the client to take the last, so no second copy builds up."""
        for start in range(0, len(body), _PIECE_BYTES):
            piece = body[start : start + _PIECE_BYTES]
            async with asyncio.timeout(self.service.config.body_idle_seconds):
                await self._send({"type": "http.response.body", "body": piece, "more_body": True})

    async def _linger(self) -> None:
        """Closing on unread input resets the connection, which can lose the answer just sent."""
        self.release()
        with suppress(TimeoutError, Problem, asyncio.CancelledError):
            async with asyncio.timeout(_LINGER_SECONDS):
                while self.more_body:
                    await self.receive()


def _decompress(body: bytes, coding: str, limit: int) -> bytes:
    pieces, size = [], 0
    try:
        with pa.CompressedInputStream(pa.BufferReader(body), coding) as source:
            while size <= limit and (piece := source.read(_PIECE_BYTES)):
                pieces.append(piece)
                size += len(piece)
    except (OSError, pa.ArrowException):
        raise Problem(422, f"the {coding} body is damaged or cut short; send it again.") from None
    if size > limit:
        mend = "send a smaller one"
        raise _too_large("the decompressed body", limit, mend, "max_decompressed_bytes")
    return b"".join(pieces)


def _too_large(what: str, limit: int, mend: str, setting: str) -> Problem:
    return Problem(
        413, f"{what} is over {format_size(limit)}; {mend}, or raise {variable(setting)}."
    )
