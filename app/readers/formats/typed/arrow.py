"""Arrow IPC, as a stream or a file, from a writer that is not trusted.

pyarrow allocates whatever a message claims to need and has no limit of its own, so each message's
sizes are checked before pyarrow sees it.
"""

import io
import struct
from collections.abc import Iterable, Iterator
from functools import lru_cache

import pyarrow as pa

from app.readers.errors import ReadError
from app.readers.formats.detect import ARROW_MESSAGE
from app.readers.formats.typed.batches import (
    BatchSlicer,
    column_at,
    describe,
    refusing_damage,
    too_large,
)
from app.readers.formats.typed.flatbuffers import Table
from app.readers.records import Records
from app.readers.transport.stream import Allowance, Source, Stream
from app.readers.wanted import Request

# Ample for the schema of keys, deltas and times.
SHORT_SCHEMA_BYTES = 1024

_METADATA_BYTES = 2**24
_FILE_END = b"ARROW1"
_STREAM_END = ARROW_MESSAGE + bytes(4)
_OLD_COMPRESSION = b"ARROW:experimental_compression"
_MOST_PADDING = 128
_TEXTS = pa.string(), pa.large_string()
_READ_OPTIONS = pa.ipc.IpcReadOptions(use_threads=False)

# Field numbers and union tags of Arrow's Message.fbs and File.fbs.
_HEADER_TYPE, _HEADER, _BODY_LENGTH, _NOTES = 1, 2, 3, 4
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3
_DICTIONARY_DATA, _IS_DELTA = 1, 2
_LENGTH, _BUFFERS, _COMPRESSION = 0, 2, 3
_FOOTER_LISTS = 2, 3


def arrow_stream_records(stream: Stream, request: Request) -> Iterator[Records]:
    """The records of one stream, or of several laid end to end."""
    checker, slicer = _Checker(request), BatchSlicer(request)
    with refusing_damage("Arrow"):
        while stream.peek(1):
            reader = checker.open(stream)
            yield from _records(reader.schema, reader, request, slicer)


def arrow_file_records(file: Source, request: Request) -> Iterator[Records]:
    """The records of a file that can seek."""
    checker = _Checker(request)
    with refusing_damage("Arrow"):
        for offset, size in _blocks(file):
            file.seek(offset)
            checker.message(Stream([file.read(checker.within(size))]))
        reader = pa.ipc.open_file(file, options=_READ_OPTIONS)
        batches = map(reader.get_batch, range(reader.num_record_batches))
        yield from _records(reader.schema, batches, request, BatchSlicer(request))


def bare_columns(body: bytes) -> list[pa.Array]:
    """The keys and any deltas of a stream that is one uncompressed batch, and no more.

    The keys are integers or text, and the deltas integers. Anything else raises one of `DAMAGE`.
    """
    start = 8 + int.from_bytes(body[4:8], "little")
    schema = _bare_schema(body[: min(start, SHORT_SCHEMA_BYTES)])
    if not body.startswith(ARROW_MESSAGE, start):
        raise ValueError("pyarrow would look for the batch's metadata elsewhere")
    size = int.from_bytes(body[start + 4 : start + 8], "little")
    message = _message(memoryview(body)[start + 8 : start + 8 + size])
    end = start + 8 + size + message.number(_BODY_LENGTH, "<Q")
    if body[end:] != _STREAM_END or message.table(_HEADER).has(_COMPRESSION):
        raise ValueError("the stream is not one plain batch")
    batch = pa.ipc.read_record_batch(pa.py_buffer(body).slice(start), schema)
    batch.validate()
    return list(batch.columns)


@lru_cache(maxsize=16)
def _bare_schema(message: bytes) -> pa.Schema:
    schema = pa.ipc.read_schema(pa.py_buffer(message))
    keys, *deltas = schema.types
    plain = (pa.types.is_integer(keys) or keys in _TEXTS) and all(map(pa.types.is_integer, deltas))
    native = schema == pa.schema(list(schema))  # They would differ in byte order.
    if not (schema.names in (["key"], ["key", "delta"]) and plain and native):
        raise ValueError("the columns are not just keys and deltas")
    return schema


def _records(
    schema: pa.Schema, batches: Iterable[pa.RecordBatch], request: Request, slicer: BatchSlicer
) -> Iterator[Records]:
    heading, paths = describe(schema, request.limits)
    chosen = request.wanted.columns(heading)
    for batch in batches:
        columns = {index: column_at(batch, paths[index]) for index in chosen}
        yield from slicer.records(heading, columns, batch.num_rows)


def _blocks(file: Source) -> list[tuple[int, int]]:
    """The offset and size of each message that a file's footer lists."""
    end = file.seek(max(file.seek(0, io.SEEK_END) - 4 - len(_FILE_END), 0))
    tail = file.read()
    size = int.from_bytes(tail[:4], "little")
    if tail[4:] != _FILE_END or size > min(end, _METADATA_BYTES):
        raise _cut_short()
    start = file.seek(end - size)
    footer = Table.root(file.read(size))
    listed = [footer.structs(field, "<QI4xQ") for field in _FOOTER_LISTS if footer.has(field)]
    blocks = [(offset, metadata + body) for one in listed for offset, metadata, body in one]
    # Of files joined end to end, the last footer would describe only as much as one of them.
    if blocks and start - max(map(sum, blocks)) > _MOST_PADDING:
        raise ReadError("the Arrow file has data that its footer omits", "read joined files apart")
    return blocks


class _Messages:
    """As much of a file object as pyarrow asks for. It reads each part of a message by itself."""

    closed = False

    def __init__(self, parts: Iterator[bytes | memoryview]) -> None:
        self._parts = (memoryview(part) for part in parts if part)
        self._part = memoryview(b"")

    def read(self, size: int) -> memoryview:
        part = self._part if self._part or not size else next(self._parts, self._part)
        self._part = part[size:]
        return part[:size]


class _Checker:
    """Holds the messages of one input to the limits."""

    def __init__(self, request: Request) -> None:
        limits, self._check = request.limits, request.check
        self._limit = limits.block_bytes
        self._inflated = Allowance(limits.decompressed_bytes)
        self._dictionaries = Allowance(limits.block_bytes)

    def open(self, stream: Stream) -> pa.RecordBatchReader:
        """A reader of `stream` up to its end mark."""
        return pa.ipc.open_stream(_Messages(self._parts(stream)), options=_READ_OPTIONS)

    def _parts(self, stream: Stream) -> Iterator[bytes | memoryview]:
        while stream.peek(1) and (parts := self.message(stream)):
            yield from parts

    def message(self, stream: Stream) -> list[bytes | memoryview]:
        """The prefix, metadata and body of the next message; nothing at an end mark."""
        self._check()
        prefix = _exactly(stream, 8 if stream.starts_with(ARROW_MESSAGE) else 4)
        size = int.from_bytes(prefix[-4:], "little")
        if size == 0:
            return []
        if size > _METADATA_BYTES:
            raise ValueError("no message begins where one should")
        metadata = _exactly(stream, size)
        message = _message(metadata)
        body = _exactly(stream, self.within(message.number(_BODY_LENGTH, "<Q")))
        kind = message.number(_HEADER_TYPE, "<B")
        if kind in (_DICTIONARY_BATCH, _RECORD_BATCH):
            header = message.table(_HEADER)
            batch = header.table(_DICTIONARY_DATA) if kind == _DICTIONARY_BATCH else header
            # A column of nulls takes no bytes, so a row costs one at the least.
            size = self.within(max(_inflated(batch, body), batch.number(_LENGTH, "<Q")))
            self._inflated.spend(size)
            if kind == _DICTIONARY_BATCH and header.number(_IS_DELTA, "<B"):
                self._dictionaries.spend(size)
        return [prefix, metadata, body]

    def within(self, size: int) -> int:
        """`size`, if one message may be so large."""
        if size > self._limit:
            raise too_large("an Arrow batch", self._limit, "write smaller record batches")
        return size


def _message(metadata: bytes | memoryview) -> Table:
    """pyarrow also inflates a batch for a note in its metadata, which `_inflated` would miss."""
    message = Table.root(metadata)
    if message.has(_NOTES) and _OLD_COMPRESSION in bytes(metadata):
        raise ValueError("it is compressed in the way of versions before 1.0")
    return message


def _exactly(stream: Stream, size: int) -> bytes | memoryview:
    data = stream.view(size)
    if len(data) < size:
        raise _cut_short()
    return data


def _cut_short() -> ReadError:
    return ReadError("the Arrow data is cut short", "copy it again, to its end")


def _inflated(batch: Table, body: bytes | memoryview) -> int:
    """The bytes of a record batch's buffers. A compressed one opens with its full size."""
    if not batch.has(_COMPRESSION):
        return len(body)
    return sum(
        max(struct.unpack_from("<q", body, offset)[0], length)
        for offset, length in batch.structs(_BUFFERS, "<QQ")
        if length
    )
