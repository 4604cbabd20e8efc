"""Rows into batches: the library checks the values, and bad rows are refused or passed over."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.errors import ReadError, TooLargeError, printable
from app.readers.options import ReadLimits, ReadOptions
from app.readers.selection.rows import Flaw, Rows, is_text, sizes
from app.readers.selection.totals import Totals, total_row
from sketch.arrays import Ints, Mask
from sketch.errors import UpdateError
from sketch.settings import Settings
from sketch.updates.batch import Batch
from sketch.updates.keys import spell


@dataclass(frozen=True, slots=True)
class Chunk:
    """The next updates of an input, and the bad rows passed over among them."""

    settings: Settings
    batch: Batch
    skipped: int = 0
    first_error: ReadError | None = None

    @property
    def table(self) -> pa.Table:
        """The batch as columns `key`, `delta` and perhaps `time`, which encode to the same."""
        batch, settings = self.batch, self.settings
        if batch.names is not None:
            keys = batch.names.cast(pa.large_string())
        elif settings.key_type == "integer":
            keys = pa.array(batch.keys[:, 0])
        else:
            keys = pa.array(spell(settings, batch.keys), pa.large_string())
        deltas = pa.array(np.ascontiguousarray(batch.deltas))
        if settings.decimals:
            deltas = deltas.cast(pa.decimal128(38)).view(pa.decimal128(38, settings.decimals))
        columns = {"key": keys, "delta": deltas}
        if batch.times is not None:
            columns["time"] = pa.array(np.ascontiguousarray(batch.times), pa.timestamp("ms", "UTC"))
        return pa.table(columns)


def encode(
    source: Iterable[Rows],
    settings: Settings,
    options: ReadOptions,
    limits: ReadLimits,
    totals: Totals | None = None,
) -> Iterator[Chunk]:
    """The chunks of `source`. All the rows before one that stops the reading are given first."""
    for rows in source:
        if not len(rows):
            continue
        _prepare_keys(rows, settings, limits)
        batch, kept = _encode_good(rows, settings, options.skip_bad)
        if totals is not None and (found := totals.find(batch)).any():
            places = np.flatnonzero(found) if kept is None else kept[found]
            rows.flag(_marking(places, len(rows)), lambda _: total_row())
            batch, kept = _encode_good(rows, settings, options.skip_bad)
        if kept is None:
            yield Chunk(settings, batch)
            continue
        stop, error = _earliest(rows, [f for f in rows.flaws if f.fatal or not options.skip_bad])
        if skipped := stop - len(kept):
            yield Chunk(settings, batch, skipped, _earliest(rows, rows.flaws)[1])
        elif len(kept):
            yield Chunk(settings, batch)
        if error is not None:
            raise error


def _prepare_keys(rows: Rows, settings: Settings, limits: ReadLimits) -> None:
    keys = rows.columns["key"]
    if is_text(keys) or keys.type in (pa.binary(), pa.large_binary()):
        size = sizes(keys)
        rows.flag(size > limits.key_bytes, lambda row: _long_key(size[row], limits.key_bytes))
    if is_text(keys) and settings.key_type != "text":
        rows.columns["key"] = pc.ascii_trim_whitespace(keys)


def _long_key(size: int, limit: int) -> TooLargeError:
    return TooLargeError(
        f"the key is {size} bytes long, over the limit of {limit}",
        "shorten it, or pass over such rows with {skip_bad}",
    )


def _encode_good(rows: Rows, settings: Settings, skip_bad: bool) -> tuple[Batch, Ints | None]:
    """The batch of the good rows up to where reading stops, and which they are (`None`: all).

    The library reports every value that is bad for one reason, so the passes are few.
    """
    while True:
        kept = _good(rows, skip_bad) if rows.flaws else None
        columns = rows.columns
        if kept is not None:
            columns = {role: column.take(kept) for role, column in columns.items()}
        try:
            return _batch(settings, columns), kept
        except UpdateError as error:
            if error.position is None:
                raise ReadError(printable(error.reason)) from None
            places = error.positions if kept is None else kept[error.positions]
            reason = printable(error.reason)
            rows.flag(_marking(places, len(rows)), lambda _, why=reason: ReadError(why))  # type: ignore[misc]


def _batch(settings: Settings, columns: dict[str, pa.Array]) -> Batch:
    return Batch.encode(settings, columns["key"], columns.get("delta", 1), columns.get("time"))


def _good(rows: Rows, skip_bad: bool) -> Ints:
    good = np.ones(len(rows), np.bool_)
    for flaw in rows.flaws:
        good[slice(flaw.rows.argmax(), None) if flaw.fatal or not skip_bad else flaw.rows] = False
    return np.flatnonzero(good)


def _marking(places: Ints, length: int) -> Mask:
    marked = np.zeros(length, np.bool_)
    marked[places] = True
    return marked


def _earliest(rows: Rows, flaws: list[Flaw]) -> tuple[int, ReadError | None]:
    """The first row with one of `flaws`, and its error; with none, the end of the rows."""
    if not flaws:
        return len(rows), None
    flaw = min(flaws, key=lambda flaw: int(flaw.rows.argmax()))
    row = int(flaw.rows.argmax())
    return row, rows.locate(flaw.explain(row), row)
