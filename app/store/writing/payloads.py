"""A request's write, checked and measured, and a group of them as one log entry."""

import base64
import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from app.store.errors import IdempotencyError, InvalidMoveError
from app.store.limits import Usage, largest_groups
from app.store.redis.formats import Bookmark, Kind
from app.store.redis.shard import latest
from app.store.values import Idempotency, Move, Receipt, Spec, Ticket
from sketch import windows
from sketch.cells.groups import growth
from sketch.counters import snapshot
from sketch.errors import MismatchError
from sketch.updates.batch import Batch
from sketch.windows import Window, WindowedSketch

# Up to this many updates are not worth combining.
FEW_UPDATES = 256


class Now(NamedTuple):
    """Redis's time in Unix milliseconds, and the pane that a window has reached on any shard."""

    ms: int
    pane: int | None


class Step(msgspec.Struct, omit_defaults=True):
    """A `Move` as lua/append.lua reads it."""

    source: str
    start: str | None = None
    target: Bookmark | None = None


class Terms(msgspec.Struct, omit_defaults=True):
    """What lua/append.lua needs to know of one write, to apply it once and count what is late."""

    count: int
    key: str | None = None
    digest: str | None = None
    ticket: int | None = None
    move: Step | None = None
    newest: int | None = None
    late: int = 0  # By the write's own newest time.
    expiring: list[tuple[int, int]] = []  # The rest, by the newest pane that makes them late.


@dataclass(frozen=True, slots=True)
class Merge:
    """A snapshot to add or subtract, and the most that it can add to a shard's usage."""

    kind: Kind
    snapshot: bytes
    usage: Usage


@dataclass(frozen=True, slots=True)
class Write:
    change: Batch | Merge
    nbytes: int
    terms: Terms

    @property
    def claims(self) -> set[tuple[str, str]]:
        """What no other write of the same entry may touch."""
        key, move = self.terms.key, self.terms.move
        return ({("key", key)} if key else set()) | ({("source", move.source)} if move else set())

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
    """The bytes of an entry, and the most that it can add to the bound in a shard's head."""

    kind: Kind
    data: bytes
    growth: int


def terms_of(
    generation: str, idempotency: Idempotency | None, ticket: Ticket | None, move: Move | None
) -> Terms:
    """The conditions of a write to the sketch of this generation."""
    terms = Terms(0)
    if idempotency:
        key = idempotency.key.encode(errors="surrogatepass")
        terms.key, terms.digest = _shorten(key, 12), _shorten(idempotency.digest, 6)
    if move:
        terms.move = Step(move.source, move.start)
        if move.end is not None:
            unit = None if move.lag is None else move.lag_unit
            terms.move.target = Bookmark(move.end, move.note, move.lag, unit, move.state, move.loss)
    if ticket and ticket.generation != generation:
        terms.ticket = 0  # Stale on any shard, unless a restore has brought its record along.
    elif ticket and not (move and move.end):  # A position tells a retry apart however late it is.
        terms.ticket = ticket.time
    return terms


def batch_write(
    spec: Spec, batch: Batch, terms: Terms, now: Now | None, summed: int | None = None
) -> Write:
    """`now` is needed if the sketch has a window. The batch may be the sums of `summed` updates."""
    batch.require_groups(spec.settings.grouped)
    terms.count = summed or len(batch)
    if terms.count:
        _require_progress(terms.move)
    if spec.window and now:
        batch = _timely(spec.window, batch, terms, now)
    elif batch.times is not None:
        batch = batch.at(None)
    batch = batch.combined() if len(batch) > FEW_UPDATES and not summed else batch
    return Write(batch, batch.nbytes, terms)


def _timely(window: Window, batch: Batch, terms: Terms, now: Now) -> Batch:
    """Time the batch, note its expiry in `terms`, and drop what its own newest time makes late."""
    batch = window.admit(batch, _wall_ms(window, now))
    if batch.times is None or len(batch) == 0:
        return batch
    tiers, newest = window.tiers, window.index(int(batch.times.max()))
    terms.newest = latest(now.pane, newest)
    timely = tiers.timely(batch, newest)
    terms.late = len(batch) - len(timely)
    expiring: Counter[int] = Counter()
    for ms, count in _counts_by_time(timely, terms.count - terms.late):
        expiring[tiers.late_from(window.index(ms))] += count
    terms.expiring = list(expiring.items())
    return timely


def _counts_by_time(batch: Batch, count: int) -> Iterable[tuple[int, int]]:
    """`count` exceeds the batch's length if it came summed, and then it has a single time."""
    assert batch.times is not None
    if len(batch) == 1 or batch.times.strides == (0,):
        return [(int(batch.times[0]), count)]
    times, counts = np.unique(batch.times, return_counts=True)
    return zip(times.tolist(), counts.tolist(), strict=True)


def _wall_ms(window: Window, now: Now) -> int:
    """If the clock has stepped back, what arrives goes in the newest pane until it catches up."""
    if window.clock == "arrival" and now.pane is not None:
        return max(now.ms, window.grid.start(now.pane))
    return now.ms


def merge_write(spec: Spec, data: bytes, subtract: bool, terms: Terms, now: Now | None) -> Write:
    """Refuses whatever could not be applied later."""
    _require_progress(terms.move)
    # The header first: without groups, the same settings mean the same memory as the sketch's.
    envelope = snapshot.unpack(data)
    spec.settings.require_same(envelope.settings())
    if (envelope.kind == "windows") != (spec.window is not None):
        raise MismatchError(
            "the sketches differ in window: only one has it; build both with the same settings."
        )
    if spec.window:
        spec.window.require_same(Window.from_dict(envelope.header.get("window")))
    wall_ms = _wall_ms(spec.window, now) if spec.window and now else None
    max_bytes = largest_groups(spec) if spec.settings.grouped else None
    other = windows.load(data, max_bytes, wall_ms=wall_ms)
    if isinstance(other, WindowedSketch) and now:
        terms.newest = latest(now.pane, other.freeze().newest)
    return Write(
        Merge(Kind.SUBTRACT if subtract else Kind.ADD, data, Usage.of(other)),
        len(data),
        terms,
    )


def payload(spec: Spec, writes: Sequence[Write]) -> Payload:
    """One entry for one merge, or for any number of batches."""
    if isinstance(merge := writes[0].change, Merge):
        return Payload(merge.kind, merge.snapshot, merge.usage.bound(spec))
    batch = Batch.concat([write.change for write in writes if isinstance(write.change, Batch)])
    copies = len(spec.window.tiers) if spec.window else 1  # Each tier takes the updates.
    usage = Usage(
        math.ceil(batch.gross) * spec.settings.fan_out, copies * growth(spec.settings, batch)
    )
    return Payload(Kind.BATCH, batch.to_bytes(), usage.bound(spec))


def _require_progress(move: Step | None) -> None:
    if move and move.target and move.target.position == move.start:
        raise InvalidMoveError(
            "the source would stay where it is, so a repeat of this write would count again; "
            "move it to a new position."
        )


def _shorten(data: bytes, size: int) -> str:
    return base64.b64encode(hashlib.sha256(data).digest()[:size]).decode()
