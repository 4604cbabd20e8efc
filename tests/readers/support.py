"""Reading made short, and sources that arrive in pieces."""

import io
from collections.abc import Iterable
from decimal import Decimal

import pyarrow as pa
import pytest

from app.readers import ReadError, ReadLimits, ReadOptions, read, read_whole
from sketch.settings import Settings
from sketch.updates.keys import decode

TEXT = Settings(key_type="text")
CENTS = Settings(key_type="text", decimals=2)
MILLS = Settings(key_type="text", decimals=3)
INTEGER = Settings()
LIMITS = ReadLimits()


class Pipe(io.BufferedIOBase):
    """Gives one piece a read, and cannot seek."""

    def __init__(self, pieces: Iterable[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._rest = b""

    def read1(self, size: int = -1) -> bytes:
        piece = self._rest or next(self._pieces, b"")
        self._rest = piece[size:]
        return piece[:size]


def pieces(data: bytes, size: int) -> Pipe:
    return Pipe(data[at : at + size] for at in range(0, len(data), size))


def listed(batch, settings) -> list[tuple]:
    keys = decode(settings, batch.keys) if batch.names is None else batch.names.to_pylist()
    deltas = [Decimal(units).scaleb(-settings.decimals) for units in batch.deltas.tolist()]
    times = [] if batch.times is None else [batch.times.tolist()]
    return list(zip(keys, deltas, *times, strict=True))


def outcome(source, settings=TEXT, hint=None, limits=LIMITS, **options):
    """The updates read, the rows skipped, and the error that ended the reading, if any."""
    if isinstance(source, str):
        source = source.encode()
    if isinstance(source, bytes):
        source = io.BytesIO(source)
    found, skipped = [], 0
    try:
        for chunk in read(source, settings, ReadOptions(**options), limits, hint=hint):
            found += listed(chunk.batch, settings)
            skipped += chunk.skipped
    except ReadError as error:
        return found, skipped, error
    return found, skipped, None


def updates(source, settings=TEXT, hint=None, **options) -> list[tuple]:
    found, skipped, error = outcome(source, settings, hint, **options)
    assert (skipped, error) == (0, None)
    return found


def keys(*arguments, **options) -> list:
    return [key for key, _ in updates(*arguments, **options)]


def warnings(text: str, settings=TEXT, **options) -> list[str]:
    chunk = read_whole(text.encode(), settings, ReadOptions(**options))
    return [warning.describe("--{}".format) for warning in chunk.warnings]


def refusal(source, settings=TEXT, hint=None, **options) -> str:
    error = outcome(source, settings, hint, **options)[2]
    assert error is not None
    return error.describe("--{}".format)


def body(data, settings=INTEGER, hint=None, limits=LIMITS, **options) -> list[tuple]:
    data = data.encode() if isinstance(data, str) else data
    return listed(read_whole(data, settings, ReadOptions(**options), limits, hint).batch, settings)


def body_error(data, settings=INTEGER, hint=None, limits=LIMITS, **options) -> ReadError:
    with pytest.raises(ReadError) as caught:
        body(data, settings, hint, limits, **options)
    return caught.value


def ipc(table: pa.Table, *, file: bool = False, rows: int | None = None, **options) -> bytes:
    sink = io.BytesIO()
    new = pa.ipc.new_file if file else pa.ipc.new_stream
    with new(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, rows)
    return sink.getvalue()
