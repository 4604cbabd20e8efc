"""The records of a sketch with fields. Each travels as one text key: its values, joined by tabs.

They are joined as the parts of any key of several columns are. The key of a record with one field
is its value as it is.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sketch.arrays import Mask
from sketch.errors import UpdateError
from sketch.kernels import pairs
from sketch.updates import containers, frames, texts


def encode(fields: Sequence[str], records: Any) -> pa.Array:
    """The keys of a data frame, a mapping of columns or a list of mappings, or keys as they are.

    A missing value is the empty text, since its record still counts.
    """
    if _are_rows(records):
        names = [field for field in fields if any(field in row for row in records)]
        records = {name: [row.get(name) for row in records] for name in names}
    present = _column_names(records)
    if present is None:
        keys = texts.as_text(containers.column(records, "key"), "key")
        why = (
            f"is not a record of {', '.join(fields)}; give a data frame, or a mapping from each "
            "field to its column"
        )
        containers.refuse(misshapen(keys, len(fields)), "key", keys, why)
        return keys
    for field in fields:
        if field not in present:
            raise UpdateError(
                f"the records have no column {containers.quote(field)}; "
                f"give one for each of {', '.join(fields)}."
            )
    frames.require_once(fields, present)
    parts = {
        field: texts.cast_column(records[field], f"field {containers.quote(field)}")[0]
        for field in fields
    }
    lengths = [len(parts[field]) for field in fields if not containers.is_single(records[field])]
    if len(set(lengths)) > 1:
        raise UpdateError(
            f"the columns differ in length, from {min(lengths)} to {max(lengths)}; give each "
            "field one value for each record, or a single one for all."
        )
    count = lengths[0] if lengths else 1
    return texts.joined(
        [part if len(part) == count else pa.repeat(part[0], count) for part in parts.values()]
    )


def as_column(fields: Sequence[str], keys: Any) -> Any:
    """The keys given to `update` as one column, for a sketch with these fields or with none."""
    return encode(fields, keys) if fields else frames.as_column(keys, "key")


def texts_of(values: Any) -> list[str]:
    """The values that a query names, spelled as they would be in records."""
    return list(encode(["key"], {"key": values}).to_pylist())


def split(records: pa.Array, count: int) -> list[pa.Array]:
    """The `count` columns of some records. Their values are escaped."""
    if count == 1:
        return [texts.escaped(records)]
    offsets, data = containers.buffers(records)
    # In this array the values alternate with the tabs between them, so none is copied twice.
    edges = pairs.value_edges(offsets, data, count)
    spans = pa.LargeStringArray.from_buffers(len(edges) - 1, *map(pa.py_buffer, (edges, data)))
    return [spans.take(np.arange(2 * field, len(spans), 2 * count)) for field in range(count)]


def misshapen(records: pa.Array, count: int) -> Mask:
    """Which keys do not have `count` values."""
    if count == 1:
        return np.zeros(len(records), np.bool_)
    wrong: Mask = pairs.count_tabs(*containers.buffers(records)) != count - 1
    return wrong


def is_frame(records: Any) -> bool:
    """Whether these are columns or rows of named values, and not one column of keys."""
    return _column_names(records) is not None or _are_rows(records)


def _column_names(records: Any) -> list[str] | None:
    """Those of an Arrow table, a data frame or a mapping, and None for anything else."""
    names = frames.column_names(records)
    if names is None and hasattr(records, "keys") and not hasattr(records, "dtype"):
        return list(records)
    return names


def _are_rows(records: Any) -> bool:
    is_listed = isinstance(records, list | tuple) and len(records) > 0
    return is_listed and all(isinstance(row, Mapping) for row in records)
