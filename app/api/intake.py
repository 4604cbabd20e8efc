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
from sketch.batch import Batch
from sketch.errors import QueryError, UpdateError

# By first byte: plain JSON and Arrow up to these sizes are read in the time a thread takes to wake.
_INLINE_BYTES = {b"{": 4 * 1024, b"[": 4 * 1024, b"\xff": 256 * 1024}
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
    arguments = body, spec.settings, tally.aim_at(spec), service.read_limits, call.media_type
    # The first body of each kind goes to a thread even if tiny: it may compile a kernel.
    kind = spec.settings.key_type, body[:1]
    tiny = len(body) <= _INLINE_BYTES.get(body[:1], -1)
    if tiny and kind in service.kinds_read:
        batch = read_usual(*arguments)
        if batch is not None and len(batch) <= service.config.max_batch_updates:
            return batch
    light = len(body) <= _LIGHT_BYTES and not body.startswith(_PACKED)
    chunk = await (service.light if light else service.heavy).run(readers.read_whole, *arguments)
    if tiny:
        service.kinds_read.add(kind)
    call.hold(chunk.batch.keys.nbytes + chunk.batch.deltas.nbytes)
    if "skipped" in tally.counts:
        tally.counts["skipped"] = chunk.skipped
    return chunk.batch


async def pour(call: Call, tally: Tally) -> None:
    """Commit the body part by part. Whatever is raised, `tally` counts the parts committed."""
    spec = await call.store.spec(call.name)
    limits = call.service.stream_limits
    chunks = readers.read(
        Upload(call), spec.settings, tally.aim_at(spec), limits, hint=call.media_type
    )
    # A thread of its own, because it blocks for as long as the client is silent.
    lane = Lane("stream", 1)
    try:
        while chunk := await lane.run(next, chunks, None):
            if len(chunk.batch):
                await _commit(call, spec, chunk.batch, tally)
            if chunk.skipped:
                tally.counts["skipped"] += chunk.skipped
    finally:
        lane.close()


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
