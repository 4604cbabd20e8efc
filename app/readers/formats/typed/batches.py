"""Arrow's record batches as records, whether they come from an Arrow or a Parquet file."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.errors import ReadError, printable, too_wide
from app.readers.options import ReadLimits
from app.readers.records import Heading, Records
from app.readers.transport.stream import Allowance
from app.readers.wanted import Request

#: What pyarrow and the checks before it make of bad bytes.
DAMAGE = pa.ArrowException, OSError, ValueError, OverflowError, LookupError, struct.error

_ROWS_AT_ONCE = 2**17
_TEXT_AT_ONCE = 2**25
_LONGEST_NAME = 1024
_VIEWS = {pa.StringViewArray: pa.large_string(), pa.BinaryViewArray: pa.large_binary()}

#: The way to a column: its index, and then that of a field in each struct.
Path = tuple[int, ...]


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turn any `DAMAGE` into a `ReadError`."""
    try:
        yield
    except ReadError:
        raise
    except DAMAGE as error:
        detail = printable(str(error).partition("\n")[0][:160].rstrip("."))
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
    column = batch.column(path[0])
    column.validate(full=True)
    return pc.struct_field(column, list(path[1:])) if path[1:] else column


class BatchCutter:
    """Cuts Arrow columns into slices that stay small when their text is spelt out."""

    def __init__(self, request: Request) -> None:
        self._spelt_out = Allowance(request.limits.decompressed_bytes)
        self._position = 0

    def cut(self, heading: Heading, columns: dict[int, pa.Array], count: int) -> Iterator[Records]:
        step = rows_at_once(max(map(longest_shared, columns.values())))
        for start in range(0, count, step):
            part = {
                index: _plain(column if count <= step else column.slice(start, step))
                for index, column in columns.items()
            }
            size = min(step, count - start)
            self._spelt_out.spend(max(_size(column, count <= step) for column in part.values()))
            yield Records(heading, size, part, start=self._position)
            self._position += size


def rows_at_once(longest: int) -> int:
    """How many rows stay small though each may repeat a value of this size."""
    return max(1, min(_ROWS_AT_ONCE, _TEXT_AT_ONCE // max(longest, 1)))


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


def _plain(column: pa.Array) -> pa.Array:
    """`column` with every value in its own place. Nested values stay as they are, to be refused."""
    if isinstance(column, pa.DictionaryArray):
        values = column.dictionary
        if getattr(values.type, "storage_type", values.type).num_fields:
            return pa.nulls(len(column), values.type)
        return _plain(values).take(column.indices)
    return column.cast(_VIEWS[type(column)]) if type(column) in _VIEWS else column
