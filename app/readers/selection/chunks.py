"""Encodes columns as chunks. The library checks the values; a bad row is refused or skipped."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from app.readers.arrays import marking
from app.readers.errors import ReadError, ReadWarning
from app.readers.records import Flaw, Flaws, Records
from app.readers.selection.cells import dotted
from sketch.arrays import Ints, Mask
from sketch.errors import UpdateError
from sketch.keytext import visible
from sketch.settings import Settings
from sketch.updates.batch import Batch, amounts
from sketch.updates.keys import decode


@dataclass(frozen=True, slots=True)
class Chunk:
    """The next updates of an input, and what became of the rows that gave none.

    Bad rows are `skipped`, lines that a pattern does not fit are `unmatched`, and rows that fail a
    condition are `left_out`. `warnings` are those of the whole input so far.
    """

    settings: Settings
    batch: Batch
    skipped: int = 0
    first_error: ReadError | None = None
    unmatched: int = 0
    left_out: int = 0
    warnings: tuple[ReadWarning, ...] = ()
    #: The offset or zone that the input's event times are written in, unless that is UTC.
    utc_offset: str | None = None

    @classmethod
    def concat(cls, chunks: Sequence["Chunk"]) -> "Chunk":
        """One or more chunks of one input, end to end."""
        if len(chunks) == 1:
            return chunks[0]
        return cls(
            chunks[0].settings,
            Batch.concat([chunk.batch for chunk in chunks]),
            sum(chunk.skipped for chunk in chunks),
            next((chunk.first_error for chunk in chunks if chunk.skipped), None),
            sum(chunk.unmatched for chunk in chunks),
            sum(chunk.left_out for chunk in chunks),
            chunks[-1].warnings,
            chunks[-1].utc_offset,
        )

    @property
    def table(self) -> pa.Table:
        """The batch as columns `key`, `delta` and any `time` or `group`, which encode to it."""
        batch, settings = self.batch, self.settings
        if batch.names is not None:
            keys = batch.names.cast(pa.large_string())
        elif settings.key_type == "integer":
            keys = pa.array(batch.keys[:, 0])
        elif settings.key_type == "ipv4":
            keys = dotted(batch.keys[:, 0])
        else:
            keys = pa.array(decode(settings, batch.keys), pa.large_string())
        columns = {"key": keys, "delta": amounts(batch.deltas, settings.decimals)}
        if batch.times is not None:
            columns["time"] = pa.array(np.ascontiguousarray(batch.times), pa.timestamp("ms", "UTC"))
        if batch.groups is not None:
            columns["group"] = batch.groups.dictionary_decode()
        return pa.table(columns)


@dataclass(slots=True)
class Updates:
    """A key for each record, and perhaps a delta, a time and a group. Some may not be `counted`."""

    records: Records
    keys: pa.Array
    deltas: pa.Array | None
    times: pa.Array | None
    groups: pa.Array | None
    counted: Mask | None
    flaws: Flaws
    zone: str | None

    def encode(self, settings: Settings, skip_bad: bool) -> tuple[Batch, Ints | None]:
        """The batch of the good rows up to where reading stops, and which they are (`None`: all).

        The library reports every value that is bad for one reason, so the passes are few.
        """
        while True:
            kept = self._good(skip_bad) if self.flaws or self.counted is not None else None
            keys, deltas, times, groups = (
                column if column is None or kept is None else column.take(kept)
                for column in (self.keys, self.deltas, self.times, self.groups)
            )
            try:
                given = 1 if deltas is None else deltas
                return Batch.encode(settings, keys, given, times, self.zone, groups), kept
            except UpdateError as error:
                reason = visible(error.reason)
                if error.position is None:
                    raise ReadError(reason) from None
                bad = error.positions if kept is None else kept[error.positions]
                self.flaws.flag(marking(bad, len(self.keys)), ReadError(reason))

    def leave_out(self, rows: Mask) -> None:
        """Count none of `rows`, whatever is wrong with them."""
        self.counted = ~rows if self.counted is None else self.counted & ~rows
        flaws, self.flaws = self.flaws, Flaws()
        for flaw in flaws:
            self.flaws.flag(flaw.rows & ~rows, flaw.explain, flaw.fatal)

    def ending(self, skip_bad: bool) -> tuple[int, Flaw | None]:
        """The row at which reading stops and the flaw that stops it, or else the rows' end."""
        flaw = earliest([flaw for flaw in self.flaws if flaw.fatal or not skip_bad])
        if flaw is None:
            return self.records.count, None
        records = self.records
        stop, lines, signs = int(flaw.rows.argmax()), records.lines, records.signs
        # The elements of one list, and the sides of one change, are applied together or not at all.
        origins = np.arange(records.count) if records.origins is None else records.origins
        stop = int(origins.searchsorted(origins[stop]))
        is_second = stop and signs is not None and signs[stop - 1] < 0 < signs[stop]
        if is_second and lines is not None and lines[stop - 1] == lines[stop]:
            stop = int(origins.searchsorted(origins[stop - 1]))
        return stop, flaw

    def explain(self, flaw: Flaw) -> ReadError:
        row = int(flaw.rows.argmax())
        return self.records.locate(flaw.explain(row), row)

    def _good(self, skip_bad: bool) -> Ints:
        good = ~self.flaws.rows(self.records.count)
        good = good if self.counted is None else good & self.counted
        return np.flatnonzero(good[: self.ending(skip_bad)[0]])


def earliest(flaws: Sequence[Flaw]) -> Flaw | None:
    return min(flaws, key=lambda flaw: int(flaw.rows.argmax()), default=None)
