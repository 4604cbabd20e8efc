"""A body of any length, committed in parts as it arrives."""

import asyncio
import io
import time
from collections.abc import Iterator
from contextlib import contextmanager

from app import readers
from app.api.bodies import Body
from app.api.intake import Intake
from app.api.presence import GLANCE_SECONDS, Presence, has_closed
from app.api.problems import Problem
from app.api.service import Lane, Service
from app.store import Spec
from app.store.errors import BacklogError, UnavailableError
from sketch.errors import UpdateError
from sketch.updates.batch import Batch

# How long bytes wait for company. With the parse and the commit, that stays well within a second.
_GATHER_SECONDS = 0.2
_MAX_READ_BYTES = 4 * 2**20
_BACKLOG_PAUSE_SECONDS = 0.05


async def commit_in_parts(service: Service, name: str, body: Body, intake: Intake) -> None:
    """Commit the body part by part. Whatever is raised, `intake` counts the parts committed."""
    spec = await service.store.spec(name)
    options = intake.options_for(spec)
    with arriving(service, body, spec, options) as (chunks, lane):
        while chunk := await lane.run(next, chunks, None):
            batch, skipped = await intake.usable(lane, chunk, spec, options)
            if len(batch):
                await _commit(service, name, spec, batch, intake)
            if skipped:
                intake.counts["skipped"] += skipped
            intake.note(chunk)


@contextmanager
def arriving(
    service: Service, body: Body, spec: Spec, options: readers.ReadOptions
) -> Iterator[tuple[Iterator[readers.Chunk], Lane]]:
    """The chunks of a body as it arrives, and the thread in which to iterate over them.

    It is a thread of its own, because it blocks for as long as the client is silent.
    """
    upload = _Upload(service, body, guess_format=options.format is None)
    limits, check = service.stream_limits, Presence(upload.has_left).check
    chunks = readers.read(upload, spec.settings, options, limits, hint=body.media_type, check=check)
    lane = Lane("stream", 1)
    try:
        yield chunks, lane
    finally:
        lane.close()


async def _commit(service: Service, name: str, spec: Spec, batch: Batch, intake: Intake) -> None:
    """Append one part of a stream, waiting out a full backlog while the client is held back."""

    async def read(current: Spec) -> Batch:
        if current != spec:
            raise Problem(409, "the sketch was re-created with other settings; start a new stream.")
        return batch

    give_up = time.monotonic() + service.config.body_idle_seconds
    while True:
        try:
            return intake.count(await service.store.append(name, read, None))
        except BacklogError:
            if time.monotonic() > min(give_up, service.streams_end):
                raise
        except UpdateError as error:
            before = sum(intake.counts.values())
            raise UpdateError(error.reason, error.positions + before) from None
        except UnavailableError as error:
            raise _in_doubt(error.cause, batch) if error.uncertain else error from None
        except asyncio.CancelledError:
            raise _in_doubt("the service stopped during a commit", batch) from None
        await asyncio.sleep(_BACKLOG_PAUSE_SECONDS)


def _in_doubt(cause: str, batch: Batch) -> Problem:
    detail = (
        f"{cause}; the {len(batch)} updates after those accepted were committed all or not at all. "
        "If nothing else writes to the sketch, its count of updates tells which."
    )
    return Problem(503, detail, uncertain=len(batch))


class _Upload(io.BufferedIOBase):
    """The blocking file that the readers expect: a thread reads, while the event loop receives.

    At most one read's worth is received ahead, which is the back-pressure. A body that breaks
    off raises, after the bytes before the break: an end of file would pass a cut line as whole.
    """

    def __init__(self, service: Service, body: Body, guess_format: bool) -> None:
        self._service = service
        self._body = body
        self._loop = asyncio.get_running_loop()
        self._buffer = bytearray()
        self._start = b""
        self._unbroken = guess_format  # until a line break shows that none were dropped
        self._failure: Problem | None = None
        self._broken = False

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

    async def has_left(self) -> bool:
        """Whether an earlier look found the connection broken: what came before gets a moment.

        A close arrives behind all that was sent, so looking means receiving ahead of the reader.
        """
        if self._broken:
            return True
        if self._body.more:
            await self._receive(_MAX_READ_BYTES, GLANCE_SECONDS)
        elif not self._failure:
            self._broken = await has_closed(self._body.request)
        self._broken |= self._failure is not None
        return False

    async def _gather(self, size: int) -> None:
        service = self._service
        patience = service.config.stream_idle_seconds
        idle_until = time.monotonic() + patience
        while self._body.more and not (self._buffer or self._failure):
            if time.monotonic() > service.streams_end:
                self._failure = Problem(503, "the service is stopping; send the rest again.")
            elif time.monotonic() > idle_until:
                detail = f"nothing came for {patience:g} s; send blank lines to keep a stream open."
                self._failure = Problem(408, detail)
            else:
                await self._receive(size, _GATHER_SECONDS)

    async def _receive(self, size: int, seconds: float) -> None:
        try:
            async with asyncio.timeout(seconds):
                while self._body.more and len(self._buffer) < size:
                    piece = await self._body.receive()
                    self._check(piece)
                    self._buffer += piece
        except TimeoutError:
            pass
        except Problem as problem:
            self._failure = problem

    def _check(self, piece: bytes) -> None:
        if piece and not self._start:
            self._body.check_coding(piece)
            self._start = piece
        self._unbroken = self._unbroken and b"\n" not in piece
        if self._unbroken and self._start and not self._body.more:
            self._body.check_line_breaks(self._start)
