"""What a sketch or a pane holds: one cell, groups or fields. Its holder need not know which."""

from typing import Protocol, Self

import pyarrow as pa

from sketch.arrays import INT64_MAX, Keys
from sketch.bytesize import format_size
from sketch.cells import stored
from sketch.cells.cell import Cell
from sketch.cells.fields.state import Fields
from sketch.cells.groups import Groups
from sketch.counters import snapshot
from sketch.engine import Engine
from sketch.errors import SketchFullError
from sketch.matrices import planning
from sketch.settings import Settings
from sketch.updates import packing
from sketch.updates.batch import Batch
from sketch.updates.singles import MAX_WAITING_BYTES


class State(Protocol):
    """A linear summary of updates. Every change is all or nothing, and none is thread-safe."""

    settings: Settings

    @property
    def bound(self) -> int:
        """No counter of the state, or of any part or sum of its parts, is larger."""

    @property
    def size(self) -> int:
        """The bytes of whatever in it grows with the number of keys or groups."""

    @property
    def footprint(self) -> int:
        """All the bytes that it holds."""

    @property
    def is_packed(self) -> bool: ...

    def cannot_overflow(self, moved: int) -> bool:
        """Whether a change that moves the totals by up to `moved` in all cannot fail."""

    def peak(self) -> int:
        """Lower `bound` as far as possible, and return it."""

    def total(self) -> int:
        """The sum of all deltas, in units."""

    def apply(self, batch: Batch) -> None: ...

    def add(self, other: Self, weight: int) -> None: ...

    def as_updates(self, weight: int) -> Batch | None:
        """The state times `weight` as updates, if it is a plain list of totals."""

    def pack(self) -> None:
        """Compress the counters, which will seldom change from now on."""

    def unpack(self) -> None: ...

    def same_counters(self, other: Self) -> bool: ...

    def copy(self, decimals: int | None = None) -> Self:
        """A copy, which reads the same units with `decimals` places if that is given."""

    def select(self, group: str | None) -> Cell:
        """The cell that answers questions about one group or, for None, about everything."""

    def listable(self) -> Keys:
        """Every key that some top could list without its name."""

    def keep_names(self, texts: pa.Array, needed: Keys) -> None:
        """Have the counters keep these names of `needed` keys ahead of other names."""


def empty(settings: Settings, exact_bytes: int) -> State:
    """An empty state. Unless it is grouped, it keeps exact totals up to `exact_bytes`."""
    if settings.grouped:
        return Groups(settings)
    if settings.fields:
        return Fields(settings, exact_bytes)
    return Cell(settings, exact_bytes) if exact_bytes else Cell.of_counters(Engine.empty(settings))


def dump(state: State) -> bytes:
    if isinstance(state, Groups):
        return stored.dump(state)
    assert isinstance(state, Cell | Fields)
    return state.dump()


def restore(state: State, data: bytes | memoryview) -> None:
    """Fill an empty state from a `dump`."""
    if isinstance(state, Groups):
        return stored.add_to(state, snapshot.unpack(data))
    if isinstance(state, Fields):
        return state.restore(snapshot.unpack(data))
    assert isinstance(state, Cell)
    return state.restore(data)


def restored_size(settings: Settings, data: bytes | memoryview) -> int:
    """About the memory that a `dump` needs once it is restored and unpacked."""
    if settings.grouped:
        return stored.size(snapshot.unpack(data))
    if not snapshot.is_snapshot(data):
        return packing.unpacked_size(data)
    return planning.plan(settings).nbytes + (len(data) if settings.key_type == "text" else 0)


def bound_for_singles(bound: int, size: int, limit: int | None) -> int:
    """The bound to give `Singles`, which lets no update wait if the bound is huge.

    An update that waits can no longer be refused, so none may wait when `size` is near `limit`.
    """
    return bound if limit is None or size + MAX_WAITING_BYTES <= limit else INT64_MAX


def check_size(before: int, after: int, limit: int, owner: str = "group_memory") -> None:
    """Refuse a change that takes a grouped sketch past its limit. Shrinking is always allowed."""
    if after > max(before, limit):
        raise SketchFullError(
            f"the groups would take {format_size(after)}, and {owner} is {format_size(limit)}, so "
            "nothing was changed; delete keys, or merge the sketch into a new one that has a "
            "larger group_memory."
        )
