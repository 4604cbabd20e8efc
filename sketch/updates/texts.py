"""Values as text, and several columns of text as one key.

The library and the readers of files both spell values here, so they give the same data the same
keys. Stored sketches depend on the spellings, which must not change: 2024-05-17 for a date,
2024-05-17T09:30:00Z for a time, true for a boolean, 1.50 for a decimal and 7 for a whole float.
"""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketch.arrays import Mask
from sketch.errors import UpdateError
from sketch.keytext import ESCAPES
from sketch.updates import containers

_TEXT = pa.large_string()


def as_text(values: containers.Column, what: str) -> pa.Array:
    """Text is taken exactly, bytes as UTF-8 and an integer as its decimal digits."""
    if containers.is_text(values):
        return values
    if containers.is_binary(values):
        return containers.utf8(values, what)
    if containers.is_numeric(values, "iu"):
        return pa.array(values).cast(_TEXT)
    encoded = [_name(value) for value in containers.as_list(values)]
    bad = np.array([name is None for name in encoded])
    containers.refuse(bad, what, values, "is not text; give a string, UTF-8 bytes or an integer")
    return containers.utf8(pa.array(encoded, pa.large_binary()), what)


def cast(values: pa.Array) -> pa.Array:
    """An array of any type as text, with its nulls. Arrow raises if the type has no text."""
    kind = values.type
    if pa.types.is_dictionary(kind):
        return cast(values.dictionary).take(values.indices)
    if isinstance(kind, pa.UuidType):
        return pa.array([one and str(UUID(bytes=one)) for one in values.storage.to_pylist()], _TEXT)
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        return _cast_times(values)
    if pa.types.is_float64(kind):
        return _cast_floats(values)
    return values.cast(_TEXT)


def cast_column(values: Any, label: str) -> tuple[pa.Array, Mask]:
    """A column in any container as text, and which values are missing. Those become empty.

    `label` names the column in messages.
    """
    what = f"{label}: value"
    values = [values] if containers.is_single(values) else values
    try:
        column = _as_arrow(values)
    except (pa.ArrowException, OverflowError, UnicodeError):  # Objects of mixed or other types.
        objects = list(values)
        missing = containers.missing(objects)
        plain = ["" if gone else _plain(one) for one, gone in zip(objects, missing, strict=True)]
        return as_text(containers.column(plain, what), what), missing
    try:
        texts = pa.chunked_array(map(cast, column.chunks), _TEXT)
    except pa.ArrowException:
        raise UpdateError(
            f"{label} has the type {column.type}, which cannot be read as UTF-8 text; "
            "give text, numbers or booleans."
        ) from None
    return as_text(containers.column(texts.fill_null(""), what), what), containers.missing(texts)


def joined(parts: Sequence[pa.Array]) -> pa.Array:
    """Columns of text as one, such that different parts make different keys."""
    if len(parts) == 1:
        return parts[0]
    return pc.binary_join_element_wise(*map(escaped, parts), pa.scalar("\t", _TEXT))


def escaped(texts: pa.Array) -> pa.Array:
    """Each text as it is written within a key of several columns."""
    offsets, data = containers.buffers(texts)
    content = data[offsets[0] : offsets[-1]]
    for mark, written in ESCAPES:
        texts = pc.replace_substring(texts, mark, written) if ord(mark) in content else texts
    return texts.cast(_TEXT)


def _name(value: object) -> bytes | None:
    if isinstance(value, str):
        return value.encode(errors="surrogatepass")  # The UTF-8 check then refuses surrogates.
    if isinstance(value, bytes | bytearray):
        return bytes(value)
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, int | np.integer):
        return None
    return b"%d" % int(value) if int(value).bit_length() <= 256 else None


def _cast_times(values: pa.Array) -> pa.Array:
    """ISO 8601, the same whatever the unit. A time with a zone is given in UTC."""
    zone = "Z" if getattr(values.type, "tz", None) else ""
    plain = values.cast(pa.timestamp(values.type.unit)) if zone else values
    texts = pc.replace_substring(plain.cast(_TEXT), " ", "T")
    texts = pc.replace_substring_regex(texts, r"\.0+$|(\.\d*[1-9])0+$", r"\1")
    return pc.binary_join_element_wise(texts, pa.scalar(zone, _TEXT), pa.scalar("", _TEXT))


def _cast_floats(values: pa.Array) -> pa.Array:
    """One missing value makes floats of a column's integers, which must keep their spelling."""
    is_whole = pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**53))
    integers = pc.if_else(is_whole, values, None).cast(pa.int64())
    return pc.coalesce(integers.cast(_TEXT), values.cast(_TEXT))


def _as_arrow(values: Any) -> pa.ChunkedArray:
    # Polars would export a column of objects as their addresses in memory.
    if hasattr(values, "__arrow_c_stream__") and str(getattr(values, "dtype", "")) != "Object":
        return pa.chunked_array(values)
    column = values if isinstance(values, pa.Array) else pa.array(values, from_pandas=True)
    return column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])


def _plain(value: object) -> object:
    """An IP address or a UUID as its text, and anything else as it is."""
    return str(value) if isinstance(value, UUID) or hasattr(value, "packed") else value
