"""What Arrow and Parquet have in common: columns that arrive with their types."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.errors import ReadError, printable
from app.readers.options import ReadLimits, ReadOptions
from app.readers.selection import columns
from app.readers.selection.rows import Rows
from app.readers.transport.stream import Allowance

ROWS_AT_ONCE = 2**17

_TEXT_AT_ONCE = 2**25


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turn whatever pyarrow makes of bad bytes into a `ReadError`."""
    try:
        yield
    except ReadError:
        raise
    except (
        pa.ArrowException,
        OSError,
        ValueError,
        OverflowError,
        IndexError,
        struct.error,
    ) as error:
        detail = printable(str(error).partition("\n")[0][:160].rstrip("."))
        raise ReadError(f"the input is not valid {kind} ({detail})", "write it again") from None


def choose_columns(schema: pa.Schema, options: ReadOptions) -> dict[str, int]:
    """The index in `schema` of each role that has a column."""
    chosen = columns.choose(schema.names, options)
    if columns.leaves_delta_open(schema.names, options):
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
        row = {one.name: 0 if any(test(one.type) for test in kinds) else None for one in schema}
        for name in columns.unread_amounts(row, options):
            if not name.startswith("__index_level_"):  # The row labels that pandas adds.
                raise columns.unnamed_delta(name, "column")
    return chosen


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
