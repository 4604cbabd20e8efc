"""Arrow IPC, as a stream or a file, from a writer that is not trusted."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers import columns
from app.readers.detect import ARROW_FILE, ARROW_MESSAGE
from app.readers.errors import ReadError, TooLargeError, printable
from app.readers.options import ReadLimits, ReadOptions
from app.readers.rows import Rows
from app.readers.stream import Allowance, Stream
from sketch.sizes import format_size

ROWS_AT_ONCE = 2**17

_TEXT_AT_ONCE = 2**25
_METADATA_BYTES = 2**24
_FOOTER_END = b"ARROW1"
_READ_OPTIONS = pa.ipc.IpcReadOptions(use_threads=False)

# Field numbers and union tags of Arrow's Message.fbs.
_HEADER_TYPE, _HEADER, _BODY_LENGTH = 1, 2, 3
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3
_DICTIONARY_DATA, _IS_DELTA = 1, 2
_LENGTH, _BUFFERS, _COMPRESSION = 0, 2, 3


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turn whatever pyarrow makes of bad bytes into a `ReadError`."""
    try:
        yield
    except ReadError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError, struct.error) as error:
        detail = printable(str(error).partition("\n")[0][:160].rstrip("."))
        raise ReadError(f"the input is not valid {kind} ({detail})", "write it again") from None


def cut_arrow(stream: Stream, options: ReadOptions, limits: ReadLimits) -> Iterator[Rows]:
    """The rows of every record batch."""
    cutter = BatchCutter(limits)
    with refusing_damage("Arrow"):
        for reader in arrow_readers(stream, limits):
            chosen = columns.choose(reader.schema.names, options)
            for batch in reader:
                yield from cutter.cut({role: batch.column(i) for role, i in chosen.items()})


def arrow_readers(stream: Stream, limits: ReadLimits) -> Iterator[pa.RecordBatchReader]:
    """A reader for each of the streams laid end to end, or for the one that a file wraps."""
    allowance = Allowance(limits.decompressed_bytes)
    is_file = stream.starts_with(ARROW_FILE)
    if is_file:
        stream.read(len(ARROW_FILE))
        while stream.starts_with(bytes(8)):  # Some writers pad the mark to 64 bytes.
            stream.read(8)
    while stream.peek(1):
        messages = _Messages(_checked_messages(stream, limits, allowance))
        yield pa.ipc.open_stream(messages, options=_READ_OPTIONS)
        if is_file:
            break
    if is_file:
        _require_footer(stream)


def _require_footer(stream: Stream) -> None:
    footer = stream.read(_METADATA_BYTES)
    size = int.from_bytes(footer[-10:-6], "little")
    if not footer.endswith(_FOOTER_END) or not 0 <= len(footer) - 10 - size < 64:
        raise ReadError("the Arrow file does not end with its footer", "copy it again, by itself")


class _Messages(Stream):
    """As much of a file object as pyarrow asks for."""

    closed = False


def _checked_messages(stream: Stream, limits: ReadLimits, allowance: Allowance) -> Iterator[bytes]:
    """The parts of one stream's messages, each passed on only once its sizes are known to be safe.

    pyarrow allocates what a message claims to need, and offers no limit of its own.
    """
    growing = Allowance(limits.block_bytes)
    while stream.peek(1):
        prefix = _exactly(stream, 8 if stream.starts_with(ARROW_MESSAGE) else 4)
        size = int.from_bytes(prefix[-4:], "little")
        if size == 0:
            return
        if size > _METADATA_BYTES:
            raise ValueError("it does not begin with a message")
        metadata = _exactly(stream, size)
        message = _Table.root(metadata)
        body = _exactly(stream, _within(message.number(_BODY_LENGTH, "<Q"), limits))
        kind = message.number(_HEADER_TYPE, "<B")
        if kind in (_DICTIONARY_BATCH, _RECORD_BATCH):
            header = message.table(_HEADER)
            batch = header.table(_DICTIONARY_DATA) if kind == _DICTIONARY_BATCH else header
            # A column of nulls takes no bytes, so a row costs one at the least.
            size = _within(max(_inflated(batch, body), batch.number(_LENGTH, "<Q")), limits)
            allowance.spend(size)
            if kind == _DICTIONARY_BATCH and header.number(_IS_DELTA, "<B"):
                growing.spend(size)
        yield from (prefix, metadata, body)


def _exactly(stream: Stream, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise ReadError("the Arrow data is cut short", "copy it again, to its end")
    return data


def _within(size: int, limits: ReadLimits) -> int:
    if size > limits.block_bytes:
        raise TooLargeError(
            f"an Arrow batch is larger than the limit of {format_size(limits.block_bytes)}",
            "write smaller record batches",
        )
    return size


def _inflated(batch: "_Table", body: bytes) -> int:
    """The bytes of a record batch's buffers. A compressed one opens with its full size."""
    if not batch.has(_COMPRESSION):
        return len(body)
    return sum(
        max(struct.unpack_from("<q", body, offset)[0], length)
        for offset, length in batch.structs(_BUFFERS, "<QQ")
        if length
    )


class _Table:
    """Just enough of FlatBuffers to read sizes, which pyarrow does not expose."""

    def __init__(self, data: bytes, at: int) -> None:
        self._data, self._at = data, at
        self._vtable = at - self._unpack("<i", at)

    @classmethod
    def root(cls, data: bytes) -> "_Table":
        return cls(data, int.from_bytes(data[:4], "little"))

    def has(self, field: int) -> bool:
        return bool(self._offset(field))

    def number(self, field: int, layout: str) -> int:
        offset = self._offset(field)
        return self._unpack(layout, self._at + offset) if offset else 0

    def table(self, field: int) -> "_Table":
        return _Table(self._data, self._target(field))

    def structs(self, field: int, layout: str) -> Iterator[tuple[int, ...]]:
        start = self._target(field) + 4
        end = start + self._unpack("<I", start - 4) * struct.calcsize(layout)
        return struct.iter_unpack(layout, self._data[start:end])

    def _target(self, field: int) -> int:
        if not self.has(field):
            raise ValueError("a message is incomplete")
        return self._at + self._offset(field) + self.number(field, "<I")

    def _offset(self, field: int) -> int:
        slot = 4 + 2 * field
        return (
            self._unpack("<H", self._vtable + slot)
            if slot < self._unpack("<H", self._vtable)
            else 0
        )

    def _unpack(self, layout: str, at: int) -> int:
        if at < 0:
            raise ValueError("a message points outside itself")
        return int(struct.unpack_from(layout, self._data, at)[0])


class BatchCutter:
    """Cuts Arrow columns into rows, in slices that stay small when their text is spelt out."""

    def __init__(self, limits: ReadLimits) -> None:
        self._spelt_out = Allowance(limits.decompressed_bytes)
        self._position = 0

    def cut(self, chosen: dict[str, pa.Array]) -> Iterator[Rows]:
        for role, column in chosen.items():
            _require_flat(role, column.type)
            column.validate(full=True)
        longest = max(map(_longest_shared, chosen.values()))
        step = max(1, min(ROWS_AT_ONCE, _TEXT_AT_ONCE // max(longest, 1)))
        for start in range(0, len(chosen["key"]), step):
            part = {role: _plain(column.slice(start, step)) for role, column in chosen.items()}
            self._spelt_out.spend(max(column.nbytes for column in part.values()))
            yield Rows(part, start=self._position)
            self._position += len(part["key"])


def _require_flat(role: str, kind: pa.DataType) -> None:
    inner = kind.value_type if pa.types.is_dictionary(kind) else kind
    inner = getattr(inner, "storage_type", inner)
    if inner.num_fields or pa.types.is_dictionary(inner):
        raise ReadError(
            f"the {role} column has the nested type {printable(str(kind)[:60])}",
            f"choose a column of plain values with {{{role}}}",
        )


def _longest_shared(column: pa.Array) -> int:
    """The size of the longest value that any number of rows can repeat at no cost in the input."""
    values = column.dictionary if pa.types.is_dictionary(column.type) else column
    if values.type in (pa.string_view(), pa.binary_view()):
        views = np.frombuffer(values.buffers()[1] or b"", np.int32, 4 * len(values))
        return int(views[::4].max(initial=0))
    if values is column or pa.types.is_primitive(values.type):
        return 0
    try:
        return int(pc.max(pc.binary_length(values)).as_py() or 0)
    except pa.ArrowNotImplementedError:
        return int(values.nbytes // max(len(values), 1))


def _plain(column: pa.Array) -> pa.Array:
    """`column` with every value in its own place."""
    if pa.types.is_dictionary(column.type):
        return _plain(column.dictionary).take(column.indices)
    if column.type == pa.string_view():
        return column.cast(pa.large_string())
    return column.cast(pa.large_binary()) if column.type == pa.binary_view() else column
