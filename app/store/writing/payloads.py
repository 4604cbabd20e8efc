"""A request's write, checked and measured, and a group of them as one log entry."""

import base64
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from app.store.errors import IdempotencyError
from app.store.redis.formats import Kind
from app.store.values import Idempotency, Receipt, Spec
from sketch import windows
from sketch.counters import snapshot
from sketch.errors import MismatchError
from sketch.updates import times
from sketch.updates.batch import Batch
from sketch.windows import Window, WindowedSketch

# Lua has only doubles. Counted in units of this, every 64-bit magnitude is exact in one.
BOUND_UNIT = 2**11
# Up to this many updates are not worth combining.
FEW_UPDATES = 256


class Terms(msgspec.Struct, omit_defaults=True):
    """What lua/append.lua needs to know of one write, to deduplicate it and count what is late."""

    count: int
    key: str | None = None
    digest: str | None = None
    newest: int | None = None
    late: int = 0  # By the write's own newest time.
    panes: list[tuple[int, int]] = []  # The rest, by pane, on an event clock.


@dataclass(frozen=True, slots=True)
class Merge:
    """A snapshot to add or subtract, and its largest counter."""

    kind: Kind
    snapshot: bytes
    peak: int


@dataclass(frozen=True, slots=True)
class Write:
    change: Batch | Merge
    nbytes: int
    terms: Terms

    def receipt(self, late: int) -> Receipt:
        return Receipt(self.terms.count - late, late)

    def replay(self, record: bytes) -> Receipt:
        """The first receipt, from the record of this write's idempotency key."""
        digest, accepted, late = record.decode().split()
        if digest != self.terms.digest:
            raise IdempotencyError(
                "this Idempotency-Key was already used for a different request; "
                "give each batch a key of its own."
            )
        return Receipt(int(accepted), int(late), replayed=True)


@dataclass(frozen=True, slots=True)
class Payload:
    """The bytes of an entry, and the most that it can move a counter, in `BOUND_UNIT`s."""

    kind: Kind
    data: bytes
    gross: int


def batch_write(spec: Spec, batch: Batch, idempotency: Idempotency | None) -> Write:
    terms = _terms(len(batch), idempotency)
    if spec.window:
        batch = _timely(spec.window, spec.window.admit(batch, times.now()), terms)
    elif batch.times is not None:
        batch = batch.at(None)
    batch = batch.combined() if len(batch) > FEW_UPDATES else batch
    return Write(batch, batch.nbytes, terms)


def _timely(window: Window, batch: Batch, terms: Terms) -> Batch:
    """Note the batch's panes in `terms`, and drop what its own newest time makes late."""
    if batch.times is None or len(batch) == 0:
        return batch
    terms.newest = window.index(int(batch.times.max()))
    if window.clock == "event":
        late = window.late(batch, None)
        panes, counts = np.unique(window.grid.panes_at(batch.times[~late]), return_counts=True)
        terms.late = int(late.sum())
        terms.panes = list(zip(panes.tolist(), counts.tolist(), strict=True))
        batch = batch.take(~late) if terms.late else batch
    return batch


def merge_write(spec: Spec, data: bytes, subtract: bool, idempotency: Idempotency | None) -> Write:
    """Refuses whatever could not be applied later."""
    # The header first: a snapshot like the sketch needs no more memory than the sketch may have.
    envelope = snapshot.unpack(data)
    spec.settings.require_same(envelope.settings())
    if (envelope.kind == "windows") != (spec.window is not None):
        raise MismatchError(
            "the sketches differ in window: only one has it; build both with the same settings."
        )
    if spec.window:
        spec.window.require_same(Window.from_dict(envelope.header.get("window")))
    other, terms = windows.load(data), _terms(0, idempotency)
    terms.newest = other.newest if isinstance(other, WindowedSketch) else None
    return Write(
        Merge(Kind.SUBTRACT if subtract else Kind.ADD, data, windows.inside(other).peak()),
        len(data),
        terms,
    )


def payload(writes: Sequence[Write]) -> Payload:
    """One entry for one merge, or for any number of batches."""
    if isinstance(merge := writes[0].change, Merge):
        return Payload(merge.kind, merge.snapshot, bound_units(merge.peak))
    batch = Batch.concat([write.change for write in writes if isinstance(write.change, Batch)])
    return Payload(Kind.BATCH, batch.to_bytes(), bound_units(math.ceil(batch.gross)))


def bound_units(magnitude: int) -> int:
    return -(-magnitude // BOUND_UNIT)


def _terms(count: int, idempotency: Idempotency | None) -> Terms:
    if idempotency is None:
        return Terms(count)
    key = idempotency.key.encode(errors="surrogatepass")
    return Terms(count, _shorten(key, 12), _shorten(idempotency.digest, 6))


def _shorten(data: bytes, size: int) -> str:
    return base64.b64encode(hashlib.sha256(data).digest()[:size]).decode()
