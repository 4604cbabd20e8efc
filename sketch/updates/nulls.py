"""Leaves out the updates that lack a key, a delta, a time or a group, for `skip_nulls`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketch.arrays import Mask
from sketch.errors import UpdateError
from sketch.updates import containers, frames, records


class Kept(NamedTuple):
    """The arguments of `update` without the updates that have a null, and how many those were."""

    keys: Any
    deltas: Any
    times: Any
    groups: Any
    skipped: int


@contextmanager
def dropped(
    fields: Sequence[str], keys: Any, deltas: Any, times: Any, groups: Any
) -> Iterator[Kept]:
    """The updates that have no null, for a sketch with these `fields` or with none.

    An `UpdateError` that is raised within the block is given the positions of the caller's columns.
    """
    given = {
        "key": records.as_column(fields, keys),
        "delta": deltas,
        "time": times,
        "group": frames.as_column(groups, "group"),
    }
    columns = {
        what: containers.unwrapped(values, what)
        for what, values in given.items()
        if not containers.is_single(values)
    }
    count = len(columns["key"]) if "key" in columns else 1
    missing = np.zeros(count, np.bool_)
    for what, values in columns.items():
        containers.require_one_each(len(values), count, what)
        missing |= containers.missing(values)
    # A single value stands for all. For a time or a group, None means that there are none.
    present = [what for what in given if given[what] is not None or what in ("key", "delta")]
    missing |= containers.missing([given[what] for what in present if what not in columns]).any()
    if missing.all():
        kept = given | {what: [] for what in present}
    else:
        kept = given | {what: _filtered(values, ~missing, what) for what, values in columns.items()}
    try:
        yield Kept(kept["key"], kept["delta"], kept["time"], kept["group"], int(missing.sum()))
    except UpdateError as error:
        raise UpdateError(error.reason, np.flatnonzero(~missing)[error.positions]) from None


def _filtered(values: Any, present: Mask, what: str) -> Any:
    if isinstance(values, list):
        return [value for value, is_kept in zip(values, present.tolist(), strict=True) if is_kept]
    if not isinstance(values, np.ndarray):
        return containers.widened(values).filter(pa.array(present))
    values = values[present]
    # One missing value makes floats of pandas' integers, and a float is no text key or group.
    if what in ("key", "group") and values.dtype == np.float64 and _are_whole(values):
        return values.astype(np.int64)
    return values


def _are_whole(values: Any) -> bool:
    return bool(((values == np.floor(values)) & (np.abs(values) < 2**53)).all())
