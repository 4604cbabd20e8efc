"""From a body to a batch, and the count of what became of its updates."""

from dataclasses import replace

import pyarrow as pa

from app import readers
from app.api.bodies import Body
from app.api.parameters import ReadQuery
from app.api.presence import Presence
from app.api.problems import as_parameter
from app.api.service import Lane, Service
from app.readers.formats.detect import PARQUET
from app.readers.formats.typed.arrow import SHORT_SCHEMA_BYTES
from app.readers.transport.stream import COMPRESSED
from app.store import Receipt, Spec
from sketch.errors import QueryError
from sketch.updates.batch import Batch

_LIGHT_BYTES = 2**20
_PACKED = (*COMPRESSED, PARQUET)
_LEFT_OUT = {"skipped", "left_out", "unmatched"}


class Intake:
    """The updates of one request. `counts` holds the figures of its answer so far."""

    def __init__(self, service: Service, name: str, body: Body, query: ReadQuery) -> None:
        self._service = service
        self._name = name
        self._body = body
        self._query = query
        self.counts = {"accepted": 0, "skipped": 0} if query.options.skip_bad else {"accepted": 0}
        self._warnings: tuple[readers.ReadWarning, ...] = ()

    @property
    def answer(self) -> dict[str, object]:
        warnings = [warning.describe(option=as_parameter) for warning in self._warnings]
        return {**self.counts, "warnings": warnings} if warnings else {**self.counts}

    def options_for(self, spec: Spec) -> readers.ReadOptions:
        """How to read the body for this sketch. It also adds the counts that the answer needs."""
        if self._query.options.where or self._query.options.totals == "skip":
            self.counts["left_out"] = 0
        if self._query.options.pattern is not None:
            self.counts["unmatched"] = 0
        if spec.window:
            self.counts["late"] = 0
        if spec.window and spec.window.clock == "event":
            timed, zone = self._query.timed_options, spec.window.zone
            return replace(timed, zone=zone) if zone else timed
        if self._query.options.time is not None:
            raise QueryError('this sketch has no window with "clock": "event"; drop ?time=.')
        return self._query.options

    async def read(self, data: bytes, summed: int | None, spec: Spec) -> Batch:
        """The batch in a whole body, whose rows may be the sums of `summed` updates."""
        batch = await self._parse(data, spec)
        if summed is None:
            return batch
        if batch.times is not None or self.counts.keys() & _LEFT_OUT:
            raise QueryError(
                "the updates in a sum cannot be timed or left out one by one; drop ?summed=, or "
                "send sums with no times, ?where=, ?pattern=, ?totals= or ?skip_bad=."
            )
        if not 0 < len(batch) <= summed:
            raise QueryError(
                f"{len(batch)} rows cannot be the sums of {summed} updates; correct ?summed=."
            )
        return batch

    async def _parse(self, data: bytes, spec: Spec) -> Batch:
        """Parse a whole body: on the event loop if it is tiny, else in the lane for its size."""
        service, options, hint = self._service, self.options_for(spec), self._body.media_type
        if options.zone and options.time == "time" and _has_times_of_version_1(data):
            options = replace(options, zone=None)
        if chunk := service.inline.read(data, spec.settings, options, hint):
            self.note(chunk)
            return chunk.batch
        if options.format is None and b"\n" not in data:
            self._body.check_line_breaks(data)
        light = len(data) <= _LIGHT_BYTES and not data.startswith(_PACKED)
        lane = service.light if light else service.heavy
        limits, check = service.read_limits, Presence.of(self._body.request).check
        chunk = await lane.run(
            readers.read_whole, data, spec.settings, options, limits, hint, check=check
        )
        self.note(chunk)
        self._body.hold(chunk.batch.nbytes)
        batch, skipped = await self.usable(lane, chunk, spec, options)
        if options.skip_bad:
            self.counts["skipped"] = skipped
        return batch

    def note(self, chunk: readers.Chunk) -> None:
        """Take account of the rows that were not asked for, and of the readers' doubts."""
        self._warnings = chunk.warnings
        for name, count in ("left_out", chunk.left_out), ("unmatched", chunk.unmatched):
            if count:
                self.counts[name] += count

    def count(self, receipt: Receipt) -> None:
        self.counts["accepted"] += receipt.accepted
        if receipt.late:
            self.counts["late"] = self.counts.get("late", 0) + receipt.late
        if not receipt.replayed:
            self._service.metrics.updates.inc(receipt.accepted)
            if receipt.late:
                self._service.metrics.late.inc(receipt.late)

    async def usable(
        self, lane: Lane, chunk: readers.Chunk, spec: Spec, options: readers.ReadOptions
    ) -> tuple[Batch, int]:
        """The updates to commit, and the number skipped. Only a window finds a future time bad."""
        batch = chunk.batch
        if options.skip_bad and options.needs_time and spec.window:
            now = await self._service.store.now(self._name)
            batch = await lane.run(_up_to, batch, now + spec.window.lead_ms)
        return batch, chunk.skipped + len(chunk.batch) - len(batch)


def _has_times_of_version_1(data: bytes) -> bool:
    """That release's client sends UTC as milliseconds with no zone, which look like local times."""
    try:
        schema = pa.ipc.open_stream(data[:SHORT_SCHEMA_BYTES]).schema
        columns = schema.names
    except (pa.ArrowException, OSError, UnicodeError):
        return False
    ours = columns in (["key", "time"], ["key", "delta", "time"])
    return ours and schema.field("time").type == pa.timestamp("ms")


def _up_to(batch: Batch, latest_ms: int) -> Batch:
    if batch.times is None or (timely := batch.times <= latest_ms).all():
        return batch
    return batch.take(timely)
