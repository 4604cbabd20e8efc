"""Arrow's record batches as records, whether they come from an Arrow or a Parquet file."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import is_ascii, is_text, mask, rows_at_once
from app.readers.errors import ReadError, TooLargeError, too_wide
from app.readers.options import ReadLimits
from app.readers.records import Elements, Heading, Records
from app.readers.transport.stream import Allowance
from app.readers.wanted import Request
from sketch.bytesize import format_size
from sketch.keytext import visible

#: What pyarrow, and the checks before it, raise for bad bytes.
DAMAGE = pa.ArrowException, OSError, ValueError, OverflowError, LookupError, struct.error

_LONGEST_NAME = 1024
_LISTS = pa.ListArray, pa.LargeListArray, pa.FixedSizeListArray
_AS_BYTES = {pa.string(): pa.binary(), pa.large_string(): pa.large_binary()}
_VIEWS = {pa.StringViewArray: pa.large_string(), pa.BinaryViewArray: pa.large_binary()}

#: The path to a column: its index, and then that of a field in each struct.
Path = tuple[int, ...]


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turn any `DAMAGE` into a `ReadError`."""
    try:
        yield
    except ReadError:
        raise
    except DAMAGE as error:
        detail = visible(str(error).partition("\n")[0][:160].rstrip("."))
        raise ReadError(f"the input is not valid {kind} ({detail})", "write it again") from None


def describe(schema: pa.Schema, limits: ReadLimits) -> tuple[Heading, list[Path]]:
    """The columns, and after them the fields of structs, under dotted names that are not taken."""
    if len(schema) > limits.columns:
        raise too_wide(limits.columns)
    names, kinds = schema.names, schema.types
    paths: list[Path] = [(index,) for index in range(len(names))]
    numeric = tuple(name for name, kind in zip(names, kinds, strict=True) if _is_number(kind))
    taken = set(names)
    for outer, path, kind in zip(names, paths, kinds, strict=True):  # All three grow.
        for index, field in enumerate(kind if isinstance(kind, pa.StructType) else ()):
            if (name := f"{outer}.{field.name}") not in taken and len(name) <= _LONGEST_NAME:
                names.append(name)
                paths.append((*path, index))
                kinds.append(field.type)
        if len(names) > limits.columns:
            raise too_wide(limits.columns)
    return Heading(tuple(names), numeric=numeric), paths


def _is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def column_at(batch: pa.RecordBatch, path: Path) -> pa.Array:
    """The column, once it proves sound. Text in ASCII is spared Arrow's slow check of UTF-8."""
    column = batch.column(path[0])
    is_plain = is_text(column) and is_ascii(column)
    (column.view(_AS_BYTES[column.type]) if is_plain else column).validate(full=True)
    return pc.struct_field(column, list(path[1:])) if path[1:] else column


class BatchSlicer:
    """Makes records of Arrow columns, in slices that stay small when shared values are expanded."""

    def __init__(self, request: Request) -> None:
        self._limit = request.limits.block_bytes
        self._allowance = Allowance(request.limits.decompressed_bytes)
        self._position = 0

    def records(
        self, heading: Heading, columns: dict[int, pa.Array], count: int
    ) -> Iterator[Records]:
        step = rows_at_once(max(map(self._longest_row, columns.values())))
        for start in range(0, count, step):
            records = Records(heading, min(step, count - start), {}, start=self._position)
            for index, column in columns.items():
                part = column if count <= step else column.slice(start, step)
                if type(part) in _LISTS:
                    records.lists[index] = _elements(part)
                    part = pa.nulls(len(part), pa.list_(part.type.value_type))
                records.columns[index] = _expanded(part)
            self._allowance.spend(
                max(_size(one, count <= step) for one in records.columns.values())
            )
            self._position += records.count
            yield records

    def _longest_row(self, column: pa.Array) -> int:
        if type(column) not in _LISTS:
            return longest_shared(column)
        most = pc.max(pc.list_value_length(column)).as_py() or 0
        if (size := most * max(longest_shared(column.values), 1)) > self._limit:
            raise too_large("a list", self._limit, "write shorter lists")
        return int(size)


def too_large(what: str, limit: int, fix: str) -> TooLargeError:
    return TooLargeError(f"{what} is larger than the limit of {format_size(limit)}", fix)


def _elements(lists: pa.Array) -> Elements:
    counts = pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
    starts, null = counts.cumsum() - counts, mask(lists.is_null())
    return Elements(np.where(null, -1, starts), counts + null, _expanded(lists.flatten()))


def _size(column: pa.Array, whole: bool) -> int:
    return int(column.get_total_buffer_size() if whole else column.nbytes)


def longest_shared(column: pa.Array) -> int:
    """The size of the longest value that any number of rows can repeat at no cost in the input."""
    values = column.dictionary if isinstance(column, pa.DictionaryArray) else column
    if type(values) in _VIEWS:
        views = np.frombuffer(values.buffers()[1] or b"", np.int32, 4 * len(values))
        return int(views[::4].max(initial=0))
    if values is column or pa.types.is_primitive(values.type):
        return 0
    try:
        return int(pc.max(pc.binary_length(values)).as_py() or 0)
    except pa.ArrowNotImplementedError:
        return int(values.nbytes // max(len(values), 1))


def _expanded(column: pa.Array) -> pa.Array:
    """`column` with every value in its own place. Nested values stay as they are, to be refused."""
    if isinstance(column, pa.DictionaryArray):
        values = column.dictionary
        if getattr(values.type, "storage_type", values.type).num_fields:
            return pa.nulls(len(column), values.type)
        return _expanded(values).take(column.indices)
    return column.cast(_VIEWS[type(column)]) if type(column) in _VIEWS else column
