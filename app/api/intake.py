"""From a body to the store: as one batch, or in parts as it arrives."""

import asyncio
import time

from app import readers
from app.api.call import MAGIC, Call
from app.api.parameters import ReadQuery
from app.api.problems import Problem
from app.api.service import Lane
from app.api.upload import Upload
from app.readers.usual import read_usual
from app.store import Receipt, Spec
from app.store.errors import BacklogError, UnavailableError
from sketch.errors import QueryError, UpdateError
from sketch.updates import times
from sketch.updates.batch import Batch

_LIGHT_BYTES = 2**20
_PACKED = (*MAGIC["gzip"], *MAGIC["zstd"], b"PAR1")
_BACKLOG_PAUSE_SECONDS = 0.05


class Tally:
    """What became of a request's updates so far."""

    def __init__(self, call: Call, query: ReadQuery) -> None:
        self._metrics = call.service.metrics
        self._query = query
        self.counts = {"accepted": 0, "skipped": 0} if query.skip_bad else {"accepted": 0}

    def aim_at(self, spec: Spec) -> readers.ReadOptions:
        """How to read the body for this sketch."""
        if spec.window:
            self.counts["late"] = 0
        if spec.window and spec.window.clock == "event":
            return self._query.timed_options
        if self._query.time is not None:
            raise QueryError('this sketch has no window with "clock": "event"; drop ?time=.')
        return self._query.options

    def add(self, receipt: Receipt) -> None:
        self.counts["accepted"] += receipt.accepted
        if receipt.late:
            self.counts["late"] = self.counts.get("late", 0) + receipt.late
        if not receipt.replayed:
            self._metrics.updates.inc(receipt.accepted)
            if receipt.late:
                self._metrics.late.inc(receipt.late)


async def read_batch(call: Call, body: bytes, tally: Tally, spec: Spec) -> Batch:
    """Parse a whole body: on the event loop if it is tiny, else in the lane that suits its size."""
    service = call.service
    options = tally.aim_at(spec)
    arguments = body, spec.settings, options, service.read_limits, call.media_type
    if service.inline.allows(body, spec.settings):
        batch = read_usual(*arguments)
        if batch is not None and len(batch) <= service.config.max_batch_updates:
            return batch
    if options.format is None and b"\n" not in body:
        call.check_line_breaks(body)
    light = len(body) <= _LIGHT_BYTES and not body.startswith(_PACKED)
    lane = service.light if light else service.heavy
    chunk = await lane.run(readers.read_whole, *arguments)
    call.hold(chunk.batch.nbytes)
    batch, skipped = await _usable(lane, chunk, spec, options)
    if options.skip_bad:
        tally.counts["skipped"] = skipped
    return batch


async def pour(call: Call, tally: Tally) -> None:
    """Commit the body part by part. Whatever is raised, `tally` counts the parts committed."""
    spec = await call.store.spec(call.name)
    options, limits = tally.aim_at(spec), call.service.stream_limits
    upload = Upload(call, guess_format=options.format is None)
    chunks = readers.read(upload, spec.settings, options, limits, hint=call.media_type)
    # A thread of its own, because it blocks for as long as the client is silent.
    lane = Lane("stream", 1)
    try:
        while chunk := await lane.run(next, chunks, None):
            batch, skipped = await _usable(lane, chunk, spec, options)
            if len(batch):
                await _commit(call, spec, batch, tally)
            if skipped:
                tally.counts["skipped"] += skipped
    finally:
        lane.close()


async def _usable(
    lane: Lane, chunk: readers.Chunk, spec: Spec, options: readers.ReadOptions
) -> tuple[Batch, int]:
    """The updates to commit and the number skipped. Only the window knows a future time is bad."""
    batch = chunk.batch
    if options.skip_bad and options.needs_time and spec.window:
        batch = await lane.run(_up_to, batch, times.now() + spec.window.lead_ms)
    return batch, chunk.skipped + len(chunk.batch) - len(batch)


def _up_to(batch: Batch, latest_ms: int) -> Batch:
    if batch.times is None or (timely := batch.times <= latest_ms).all():
        return batch
    return batch.take(timely)


async def _commit(call: Call, spec: Spec, batch: Batch, tally: Tally) -> None:
    """Append one part of a stream, waiting out a full backlog while the client is held back."""

    async def read(current: Spec) -> Batch:
        if current != spec:
            raise Problem(409, "the sketch was re-created with other settings; start a new stream.")
        return batch

    give_up = time.monotonic() + call.service.config.body_idle_seconds
    while True:
        try:
            return tally.add(await call.store.append(call.name, read, None))
        except BacklogError:
            if time.monotonic() > min(give_up, call.service.streams_end):
                raise
        except UpdateError as error:
            before = sum(tally.counts.values())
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
