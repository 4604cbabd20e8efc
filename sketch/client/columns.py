"""Whatever `Sketch.update` takes, as Arrow columns that mean exactly the same.

Nothing here rounds, so the service's own settings decide how a delta is kept.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from sketch.settings import Settings
from sketch.updates import containers, keys, numerals, texts, times


def plain_keys(column: containers.Column) -> pa.Array | None:
    """Integers and text travel as they are. What other keys mean depends on the key type."""
    if containers.is_text(column):
        return column
    return pa.array(column) if containers.is_numeric(column, "iu") else None


def canonical_keys(settings: Settings, column: containers.Column) -> pa.Array:
    """Any keys, checked, in the spelling that the service answers with."""
    numbers, names = keys.encode(settings, column)
    if names is not None:
        return names
    if settings.key_type == "integer":
        return pa.array(numbers[:, 0])
    return pa.array(keys.decode(settings, numbers), pa.large_string())


def table(key_column: pa.Array, deltas: Any, instants: Any, groups: Any = None) -> pa.Table:
    """A single delta, time or group stands for every key."""
    count = len(key_column)
    columns = {"key": key_column}
    if not (type(deltas) is int and deltas == 1):
        columns["delta"] = _one_each(_deltas(deltas), containers.is_single(deltas), count, "delta")
    if instants is not None:
        columns["time"] = _one_each(_times(instants), containers.is_single(instants), count, "time")
    if groups is not None:
        names = texts.as_text(containers.column(groups, "group"), "group")
        columns["group"] = _one_each(names, containers.is_single(groups), count, "group")
    return pa.table(columns)


def serialize(updates: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, updates.schema) as writer:
        writer.write_table(updates)
    return bytes(sink.getvalue())


def _deltas(values: Any) -> pa.Array:
    column = containers.column(values, "delta")
    if containers.is_text(column):
        return column
    if isinstance(column, np.ndarray) and (column.dtype.kind in "iu" or column.dtype == float):
        return pa.array(column)
    # Mixed numbers go as their digits: no Arrow type holds both 2**60 + 1 and 0.1.
    digits = containers.formatted(column, numerals.format_number)
    blank = np.diff(containers.buffers(digits)[0]) == 0
    containers.refuse(blank, "delta", column, "is not a number; write it like 3, -1.5 or 2e6")
    return digits


def _times(values: Any) -> pa.Array:
    """A time with no offset is sent with none, because it is in the window's zone."""
    stamps, local = times.read(values)
    if not local.any():
        return pa.array(stamps, pa.timestamp("ms", "UTC"))
    if local.all():
        # Not in milliseconds, which with no zone is how version 1 sent UTC.
        return pa.array(stamps * 1000, pa.timestamp("us"))
    clocks = np.datetime_as_string(stamps.astype("datetime64[ms]"))
    return pa.array(np.char.add(clocks, np.where(local, "", "Z")))


def _one_each(column: pa.Array, single: bool, count: int, what: str) -> pa.Array:
    if single:
        return pa.repeat(column[0], count)
    containers.require_one_each(len(column), count, what)
    return column
