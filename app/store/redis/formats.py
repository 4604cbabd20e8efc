"""The values that the store keeps in Redis. Each is sealed with a version and a checksum."""

import secrets
import struct
import zlib
from enum import IntEnum
from typing import Any, Literal, Self, TypeVar

import msgspec

from app.store.values import LagUnit, SourceState

VERSION = 1
PIECE_BYTES = 2**19  # A blob is stored in pieces of this size.

_SEAL = struct.Struct("<BBI")  # Version, kind, CRC-32.

T = TypeVar("T")


class UnreadableError(Exception):
    """Stored bytes are missing or altered. A checkpoint published meanwhile can be the cause."""


class Kind(IntEnum):
    """What a sealed value holds."""

    RECORD = 1
    MANIFEST = 2
    BATCH = 3
    # Log entries that hold a `Blob`: of a batch, or of a snapshot.
    LARGE_BATCH = 4
    ADD = 5
    SUBTRACT = 6


class Record(msgspec.Struct, frozen=True):
    """A sketch's entry in the catalog."""

    generation: str
    state: Literal["creating", "live", "deleting"]
    spec: dict[str, Any]


class Mark(msgspec.Struct, frozen=True):
    """A point in a shard's log: the entries and the KiB up to it, and the last entry's link.

    A link is drawn at random and logged once, so it stands for the whole history before it. The
    numbers alone do not: a Redis that was rolled back hands them out again.
    """

    seq: int
    offset: int
    link: str


class Blob(msgspec.Struct, frozen=True):
    """Bytes that are stored in pieces."""

    id: str
    size: int
    crc: int

    @classmethod
    def of(cls, data: bytes) -> Self:
        return cls(token(), len(data), zlib.crc32(data))

    @property
    def fields(self) -> list[str]:
        return [f"{self.id}:{start}" for start in range(0, self.size, PIECE_BYTES)]


class Manifest(msgspec.Struct, frozen=True):
    """A checkpoint: the sketch as of `mark`, a blob to a part, as `sketch.parts` numbers them."""

    id: str
    mark: Mark
    panes: dict[int, Blob] = {}
    newest: int | None = None


class Bookmark(msgspec.Struct, frozen=True, omit_defaults=True):
    """Where a source is. lua/append.lua stores it as plain JSON, and sets the fields after `loss`.

    Releases ignore the fields that they do not know, so more can be added within this version.
    """

    position: str
    note: str | None = None
    lag: float | None = None
    lag_unit: LagUnit | None = None
    state: SourceState | None = None
    #: The latest loss of data, which outlasts later moves; its time; and how many there were.
    loss: str | None = None
    lost_at: int = 0
    losses: int = 0
    moved_at: int = 0
    #: Whether nothing else had been written to the shard, as of the log's entry number `seq`.
    alone: bool = False
    seq: int = 0


def token() -> str:
    """A fresh link, generation or id."""
    return secrets.token_hex(8)


def seal(kind: Kind, payload: bytes | msgspec.Struct, place: str) -> bytes:
    """The checksum covers `place`, so a sound value in the wrong place is refused too."""
    data = payload if isinstance(payload, bytes) else msgspec.json.encode(payload)
    return _SEAL.pack(VERSION, kind, _checksum(kind, data, place)) + data


def unseal(sealed: bytes | None, place: str) -> tuple[Kind, memoryview]:
    if sealed is None or len(sealed) < _SEAL.size:
        raise UnreadableError
    version, kind, crc = _SEAL.unpack_from(sealed)
    data = memoryview(sealed)[_SEAL.size :]
    if version != VERSION or crc != _checksum(kind, data, place):
        raise UnreadableError
    return Kind(kind), data


def decode(sealed: bytes | None, place: str, shape: type[T]) -> T:
    return msgspec.json.decode(unseal(sealed, place)[1], type=shape)


def _checksum(kind: int, data: bytes | memoryview, place: str) -> int:
    return zlib.crc32(data, zlib.crc32(f"{kind} {place}".encode()))
