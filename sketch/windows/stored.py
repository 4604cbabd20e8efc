"""The windowed snapshot: pane numbers, then each pane (see docs/internals/stored-formats.md)."""

import numpy as np

from sketch.cells import state
from sketch.cells.state import State
from sketch.counters import snapshot
from sketch.errors import SettingsError, SnapshotError
from sketch.updates import times
from sketch.windows.ring import Ring
from sketch.windows.window import Window

KIND = "windows"


def dump(ring: Ring) -> bytes:
    ring.require(ring.absent)
    numbers = sorted(ring.panes)
    header = {
        "settings": ring.settings.as_dict(),
        "window": ring.window.as_dict(),
        "newest": ring.newest,
    }
    panes = [state.dump(ring.panes[number]) for number in numbers]
    return snapshot.pack(KIND, header, [np.array(numbers, "<i8").tobytes(), *panes])


def restore(envelope: snapshot.Envelope, max_bytes: int | None) -> Ring:
    """Check the snapshot's outline and its size in memory, and only then read its panes."""
    if envelope.kind != KIND:
        raise SnapshotError("this snapshot has no time window; open it with Sketch.from_bytes.")
    ring = _empty_ring(envelope)
    if not envelope.sections or len(envelope.sections[0]) != 8 * (len(envelope.sections) - 1):
        raise snapshot.malformed("it lists more or fewer panes than it holds")
    packed_numbers, *dumps = envelope.sections
    numbers, newest = np.frombuffer(packed_numbers, "<i8").tolist(), ring.newest
    kept = {number for number in numbers if newest is not None and ring.tiers.keeps(number, newest)}
    if numbers != sorted(kept):
        raise snapshot.malformed("its panes are out of order or outside its window")

    # Any query needs one set of counters, even if every pane is exact.
    needed = max(sum(state.restored_size(ring.settings, data) for data in dumps), ring.plan.nbytes)
    snapshot.require_within(needed, max_bytes, "memory unpacked", "keep fewer or smaller panes")
    for number, data in zip(numbers, dumps, strict=True):
        ring.put(number, restore_pane(ring, data))
    return ring


def restore_pane(ring: Ring, data: bytes | memoryview) -> State:
    pane = ring.empty_pane()
    state.restore(pane, data)
    return pane


def _empty_ring(envelope: snapshot.Envelope) -> Ring:
    header = envelope.header
    if header.keys() != {"settings", "window", "newest"}:
        raise snapshot.malformed("its header has the wrong fields")
    try:
        ring = Ring(envelope.settings(), Window.from_dict(header["window"]))
    except SettingsError as error:
        raise SnapshotError(f"the snapshot's window is refused: {error}") from None
    newest, index = header["newest"], ring.window.index
    if newest is not None:
        if type(newest) is not int or not index(times.EARLIEST) <= newest <= index(times.LATEST):
            raise snapshot.malformed("its newest pane is not a time")
        ring.advance(newest)
    return ring
