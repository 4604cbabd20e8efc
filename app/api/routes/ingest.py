"""Updates: one batch, or an endless stream."""

import asyncio
import time
from dataclasses import asdict

from app import readers
from app.api import schemas
from app.api.access import Role
from app.api.call import MAGIC, Call, Reply
from app.api.operations import Routes
from app.api.parameters import ReadQuery
from app.api.problems import Problem
from app.api.routes.sketches import REPLAYED, SKETCH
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
_PREVIEW_BYTES = 2**20
_BACKLOG_PAUSE_SECONDS = 0.05

routes = Routes()


class _Tally:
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


@routes.add(
    "POST",
    f"{SKETCH}/updates",
    Role.WRITE,
    body=schemas.UPDATES_BODY,
    answer=schemas.Receipt,
    idempotent=True,
)
async def updates(call: Call, query: ReadQuery) -> Reply:
    """Apply one batch: all of it, or none.

    Once it is acknowledged, it is stored and the next query sees it.
    """
    service, hint, tally = call.service, call.media_type, _Tally(call, query)
    body = await call.body(mend="split it, send it to the stream route")

    async def read(spec: Spec) -> Batch:
        arguments = body, spec.settings, tally.aim_at(spec), service.read_limits, hint
        # The first body of each kind goes to a thread even if short: it may compile a kernel.
        kind = spec.settings.key_type, body[:1]
        quick = len(body) <= _INLINE_BYTES.get(body[:1], -1)
        if quick and kind in service.kinds_read and (batch := read_usual(*arguments)) is not None:
            return batch
        light = len(body) <= _LIGHT_BYTES and not body.startswith(_PACKED)
        chunk = await (service.light if light else service.heavy).run(
            readers.read_whole, *arguments
        )
        if quick:
            service.kinds_read.add(kind)
        call.hold(chunk.batch.keys.nbytes + chunk.batch.deltas.nbytes)
        if query.skip_bad:
            tally.counts["skipped"] = chunk.skipped
        return chunk.batch

    idempotency = await call.idempotency(body, "updates", query.given, hint)
    receipt = await call.store.append(call.name, read, idempotency)
    tally.add(receipt)
    reply = Reply.json(tally.counts)
    if receipt.replayed:
        reply.headers = REPLAYED
    return reply


@routes.add(
    "POST",
    f"{SKETCH}/stream",
    Role.WRITE,
    body=schemas.LINES_BODY,
    answer=schemas.Receipt,
    refusals_say={"accepted": 0},
)
async def stream(call: Call, query: ReadQuery) -> Reply:
    """Apply a body of any length, committing it as it arrives.

    An error's `accepted` counts the updates that were committed: always the first ones.
    """
    if b"idempotency-key" in call.headers:
        raise Problem(
            422,
            "a stream commits in parts, so it cannot honour Idempotency-Key; "
            "drop the header, or send batches to the updates route.",
        )
    tally = _Tally(call, query)
    call.service.streams.take()
    try:
        await _pour(call, tally)
    except (Exception, asyncio.CancelledError) as error:
        problem = Problem.of(error)
        problem.members |= tally.counts
        raise problem from None
    finally:
        call.service.streams.give_back()
    return Reply.json(tally.counts)


@routes.add("POST", "/v1/preview", Role.READ, body=schemas.LINES_BODY, answer=schemas.Preview)
async def preview(call: Call, query: ReadQuery) -> Reply:
    """The format, columns and first rows of a file, from its first bytes. Stores nothing."""
    head = (await call.body(mend="send only its first 64 KiB"))[:_PREVIEW_BYTES]
    found = await call.service.light.run(readers.preview, head, query.options, call.media_type)
    return Reply.json(asdict(found))


async def _pour(call: Call, tally: _Tally) -> None:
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


async def _commit(call: Call, spec: Spec, batch: Batch, tally: _Tally) -> None:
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
            before = tally.counts["accepted"] + tally.counts.get("late", 0)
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
