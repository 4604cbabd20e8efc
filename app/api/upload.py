"""A request body of any length, as the blocking file that the readers expect."""

import asyncio
import io
import time

from app.api.call import Call
from app.api.problems import Problem

# How long bytes wait for company. With the parse and the commit, that stays well within a second.
_GATHER_SECONDS = 0.2
_MAX_READ_BYTES = 4 * 2**20


class Upload(io.BufferedIOBase):
    """Read from a thread, while the event loop receives.

    Nothing is received until a read asks for it, which is the back-pressure. A body that breaks
    off raises, after the bytes before the break: an end of file would pass a cut line as whole.
    """

    def __init__(self, call: Call, guess_format: bool) -> None:
        self._call = call
        self._loop = asyncio.get_running_loop()
        self._buffer = bytearray()
        self._start = b""
        self._unbroken = guess_format  # until a line break shows that none were dropped
        self._failure: Problem | None = None

    def readable(self) -> bool:
        return True

    def read1(self, size: int = -1, /) -> bytes:
        size = _MAX_READ_BYTES if size < 0 else min(size, _MAX_READ_BYTES)
        if not self._buffer:
            asyncio.run_coroutine_threadsafe(self._gather(size), self._loop).result()
        if not self._buffer and self._failure:
            raise self._failure
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data

    async def _gather(self, size: int) -> None:
        call, service = self._call, self._call.service
        patience = service.config.stream_idle_seconds
        idle_until = time.monotonic() + patience
        while call.more_body and not (self._buffer or self._failure):
            if time.monotonic() > service.streams_end:
                self._failure = Problem(503, "the service is stopping; send the rest again.")
            elif time.monotonic() > idle_until:
                detail = f"nothing came for {patience:g} s; send blank lines to keep a stream open."
                self._failure = Problem(408, detail)
            else:
                await self._receive(size)

    async def _receive(self, size: int) -> None:
        try:
            async with asyncio.timeout(_GATHER_SECONDS):
                while self._call.more_body and len(self._buffer) < size:
                    piece = await self._call.receive()
                    self._check(piece)
                    self._buffer += piece
        except TimeoutError:
            pass
        except Problem as problem:
            self._failure = problem

    def _check(self, piece: bytes) -> None:
        if piece and not self._start:
            self._call.check_coding(piece)
            self._start = piece
        self._unbroken = self._unbroken and b"\n" not in piece
        if self._unbroken and self._start and not self._call.more_body:
            self._call.check_line_breaks(self._start)
