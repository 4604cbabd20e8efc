"""The snapshot of a grouped sketch, which docs/internals/stored-formats.md lays out.

Each group belongs to one *bucket*, by the fingerprint of its name. A store saves each bucket as a
snapshot of its own, so that it need write only those that have changed.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketch.arrays import Ints, Keys
from sketch.cells.cell import Cell
from sketch.cells.groups import Groups, counters_size
from sketch.counters import snapshot
from sketch.engine import Engine
from sketch.errors import CounterOverflowError
from sketch.kernels.fingerprint import fingerprints
from sketch.settings import Settings
from sketch.updates import packing
from sketch.updates.batch import Batch

KIND = "groups"
BUCKETS = 64  # What stores have saved depends on it, so it never changes.


class _Outline(NamedTuple):
    """The sections: a batch of the small groups, and each large one's name and counters."""

    settings: Settings
    small: memoryview
    large: list[tuple[memoryview, memoryview]]


def dump(groups: Groups) -> bytes:
    return _dump(groups, np.flatnonzero(groups.small.totals), groups.large)


def dump_buckets(groups: Groups, buckets: Iterable[int]) -> Iterator[bytes]:
    """A snapshot of the groups in each of these buckets."""
    of_group = _buckets(groups.directory.keys)
    of_row = np.where(groups.small.totals, of_group[groups.small.groups], BUCKETS)
    for bucket in buckets:
        large = [number for number in groups.large if of_group[number] == bucket]
        yield _dump(groups, np.flatnonzero(of_row == bucket), large)


def buckets_in_use(groups: Groups) -> list[int]:
    found = _buckets(groups.directory.keys)[groups.directory.totals != 0]
    return list(np.unique(found).tolist())


def buckets_of(settings: Settings, names: pa.Array) -> set[int]:
    """The buckets of these groups."""
    return set(np.unique(_buckets(fingerprints(names, settings.seed))).tolist())


def size(envelope: snapshot.Envelope) -> int:
    """About the size of the snapshot's groups once they are read, from its outline alone."""
    settings, small, large = _outline(envelope)
    return packing.unpacked_size(small) + len(large) * counters_size(settings)


def load(envelope: snapshot.Envelope, max_bytes: int | None) -> Groups:
    """Open a snapshot, even one that is larger than its own `group_memory`."""
    snapshot.require_within(size(envelope), max_bytes, "memory for its groups")
    groups = Groups(envelope.settings())
    add_to(groups, envelope)
    return groups


def add_to(groups: Groups, envelope: snapshot.Envelope) -> None:
    """Add a snapshot's groups. If it turns out to be malformed, some may have been added."""
    settings, small, large = _outline(envelope)
    if settings != groups.settings:
        raise snapshot.malformed("a part has other settings than the whole")
    try:
        groups.apply(Batch.from_bytes(settings, small))
        for name, data in large:
            if snapshot.unpack(data).settings() != settings.ungrouped():
                raise snapshot.malformed("a group has other settings than the sketch")
            cell = Cell.of_counters(Engine.from_bytes(data))
            groups.add_counters(str(name, "utf-8"), cell)
    except (CounterOverflowError, UnicodeError):
        raise snapshot.malformed("a total overflows, or a group's name is not UTF-8") from None


def _dump(groups: Groups, rows: Ints, large: Iterable[int]) -> bytes:
    sections = [groups.updates(rows).to_bytes()]
    for number in large:
        sections += groups.names[number].as_py().encode(), groups.large[number].dump()
    return snapshot.pack(KIND, {"settings": groups.settings.as_dict()}, sections)


def _buckets(fingerprints: Keys) -> NDArray[np.uint8]:
    return (fingerprints[:, 0] % np.uint64(BUCKETS)).astype(np.uint8)


def _outline(envelope: snapshot.Envelope) -> _Outline:
    settings, sections = envelope.settings(), envelope.sections
    if envelope.kind != KIND or not settings.grouped:
        raise snapshot.malformed("its kind does not agree with its settings")
    if len(sections) % 2 == 0:
        raise snapshot.malformed("it has the wrong number of sections")
    return _Outline(settings, sections[0], list(zip(sections[1::2], sections[2::2], strict=True)))
