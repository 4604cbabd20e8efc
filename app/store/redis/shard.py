"""One shard's keys in Redis, and the steps that read and change them."""

import io
import itertools
import zlib
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Any, NamedTuple

import msgspec

from app.store.config import StoreConfig
from app.store.errors import DamagedError, UnavailableError
from app.store.redis import scripts
from app.store.redis.formats import (
    PIECE_BYTES,
    Blob,
    Bookmark,
    Kind,
    Manifest,
    Mark,
    UnreadableError,
    decode,
    seal,
    token,
)
from app.store.redis.keys import shard_keys
from app.store.redis.link import Link
from app.store.redis.scripts import Script
from app.store.tasks import each
from sketch.windows import Window

KIB = 1024
LEASE_SECONDS = 3

_PIECES_AT_ONCE = 4  # Those that arrive together share one sync of the disk.
# A piece that nothing refers to is freed after this long, in case its writer has died. Those of a
# large blob are kept longer, as it takes longer to upload.
_LOOSE_MS, _LOOSE_MS_PER_PIECE = 120_000, 250
_VERSION_1_KEEP_SECONDS = 600  # How long version 1 kept an idempotency record by default.
_RECORDS_AT_ONCE = 1000
_ADVICE = "restore it from a back-up with --replace, or delete it"


class Head(NamedTuple):
    """A shard's state at one instant; lua/prelude.lua has checked that its keys agree with it."""

    seq: int
    offset: int
    link: str
    base_seq: int
    base_offset: int
    checkpoint: str
    updates: int
    bound: int
    era: int
    checkpoint_age_ms: int
    newest: int | None  # The newest pane that was written to.
    oldest: int | None  # The pane of the checkpoint that expires first.
    now: int  # The clock of the shard's server, in Unix milliseconds.
    forgotten: int  # The time of the latest ticket whose idempotency record has expired.
    sources: int

    @property
    def mark(self) -> Mark:
        return Mark(self.seq, self.offset, self.link)

    @property
    def backlog_bytes(self) -> int:
        return (self.offset - self.base_offset) * KIB


def clock(heads: Sequence[Head]) -> int:
    """A sketch's one clock is its first shard's, because the nodes of a cluster may disagree."""
    return heads[0].now


def latest(*panes: int | None) -> int | None:
    return max((pane for pane in panes if pane is not None), default=None)


class Cut(NamedTuple):
    """A shard's head and its sources' bookmarks, read at one instant."""

    head: Head
    bookmarks: dict[str, Bookmark]
    last_version_1_record: bytes


class Reply(NamedTuple):
    status: str
    head: Head
    details: Any = None
    after: bytes = b""  # The link before an entry that was just appended.


class Seen(msgspec.Struct, frozen=True):
    """The furthest point that this worker knows Redis to have promised. Every step verifies it."""

    era: int
    mark: Mark


class Shard:
    """Every step raises `DamagedError` rather than work on keys that are lost or rolled back."""

    def __init__(
        self, link: Link, config: StoreConfig, name: str, generation: str, index: int, shards: int
    ) -> None:
        self.name = name
        self.index = index
        self.keys = shard_keys(name, generation, index, shards)
        self._link = link
        self._config = config
        self._title = f'sketch "{name}"' + (f", shard {index}," if shards > 1 else "")
        self._seen: Seen | None = None
        self._version_1_keep_ms = int(
            1000 * max(config.idempotency_seconds, _VERSION_1_KEEP_SECONDS)
        )

    async def create(self) -> None:
        empty = Manifest(token(), Mark(0, 0, token()))
        request = {"link": empty.mark.link, "checkpoint": empty.id}
        await self._step(scripts.CREATE, request, self._sealed(empty), durable=True)

    async def drop(self) -> None:
        await self._link.call("UNLINK", *self.keys, durable=True)

    async def look(self) -> Head:
        return (await self._step(scripts.LOOK, {})).head

    async def append(self, request: dict[str, Any], body: bytes) -> Reply:
        return await self._step(scripts.APPEND, request, body, durable=True)

    async def stage(self, blob: Blob, data: bytes, script: Script) -> None:
        """Upload a blob, to be named by a log entry or a manifest soon."""
        fields = blob.fields
        ttl_ms = _LOOSE_MS + _LOOSE_MS_PER_PIECE * len(fields)

        async def upload(index: int) -> None:
            piece = data[index * PIECE_BYTES : (index + 1) * PIECE_BYTES]
            await self._step(script, {"field": fields[index], "ttl_ms": ttl_ms}, piece)

        for start in range(0, len(fields), _PIECES_AT_ONCE):
            stop = min(start + _PIECES_AT_ONCE, len(fields))
            await each([upload(index) for index in range(start, stop)])

    async def discard(self, blob: Blob) -> None:
        await self._step(scripts.DISCARD, {"pieces": blob.fields})

    async def lease(self, holder: str, replaces: str) -> bool:
        """Take or renew the right to replace a checkpoint, and tell whether that succeeded."""
        request = {"holder": holder, "replaces": replaces, "ttl_ms": LEASE_SECONDS * 1000}
        return (await self._step(scripts.LEASE, request)).status == "ok"

    async def publish(
        self, new: Manifest, old: Manifest, folded: Iterable[Blob], window: Window | None
    ) -> None:
        """Replace `old`, if it is still the checkpoint, and let go of the `folded` blobs."""
        before, after = set(old.panes.values()), set(new.panes.values())
        request = {
            "checkpoint": new.id,
            "replaces": old.id,
            "mark": new.mark,
            "pieces": _fields(after - before),
            "retired": _fields([*(before - after), *folded]),
            "oldest": min(new.panes, key=window.tiers.expiry, default=None) if window else None,
            "newest": new.newest,
        }
        await self._step(scripts.PUBLISH, request, self._sealed(new))

    async def tidy(self) -> Head:
        """Free the pieces that nothing refers to, and the idempotency records that have expired."""
        request = {"version_1_keep_ms": self._version_1_keep_ms}
        while (reply := await self._step(scripts.TIDY, request)).status == "more":
            pass
        return reply.head

    async def mark_damaged(self, checkpoint: str) -> None:
        """Mark the shard as corrupted, unless `checkpoint` has been replaced."""
        await self._step(scripts.MARK_DAMAGED, {"checkpoint": checkpoint, "damage": "corrupted"})

    async def manifest(self) -> Manifest:
        sealed = await self._link.call("HGET", self.keys.pieces, "manifest")
        return decode(sealed, self.keys.pieces, Manifest)

    async def cut(self, source: str | None = None) -> Cut:
        """The head, with the bookmark of one source or else of all."""
        reply = await self._step(scripts.CUT, {"source": source})
        positions, last = reply.details
        return Cut(reply.head, _bookmarks(positions, reply.head), last)

    async def records(self, cut: Cut) -> AsyncIterator[tuple[int, dict[str, str]]]:
        """The idempotency records of the writes up to `cut`, by the milliseconds left to them."""
        async for deadlines in self._deadlines(cut):
            remaining = iter(deadlines)
            while keys := list(itertools.islice(remaining, _RECORDS_AT_ONCE)):
                found = await self._link.call("HMGET", self.keys.receipts, *keys)
                now = (await self.look()).now
                # Once it is due, a key may have been used again, by a write after the cut.
                pairs = zip(keys, found, strict=True)
                if kept := {k: each.decode() for k, each in pairs if each and deadlines[k] > now}:
                    yield max(map(deadlines.__getitem__, kept)) - now, kept
        await self.look()  # So that a shard that is gone does not pass for one without records.

    async def restore(self, request: dict[str, Any], *, durable: bool = False) -> Head:
        """Store part of what a back-up holds beside the counters (see lua/restore.lua)."""
        return (await self._step(scripts.RESTORE, request, durable=durable)).head

    async def fetch(self, blob: Blob) -> bytes:
        data, crc = io.BytesIO(), 0  # Joining the pieces at the end would hold up the event loop.
        for field in blob.fields:
            piece = await self._link.call("HGET", self.keys.pieces, field)
            if piece is None:
                raise UnreadableError
            data.write(piece)
            crc = zlib.crc32(piece, crc)
        if crc != blob.crc:
            raise UnreadableError
        return data.getvalue()

    async def entries(self, first: str, last: str, count: int) -> Sequence[Any]:
        found: list[Any] = await self._link.call(
            "XRANGE", self.keys.log, first, last, "COUNT", count
        )
        return found

    async def _deadlines(self, cut: Cut) -> AsyncIterator[dict[str, int]]:
        """When each record up to `cut` is due, a page at a time."""
        cursor = None
        while cursor != b"0":
            cursor, flat = await self._link.call(
                "ZSCAN", self.keys.deadlines, cursor or 0, "COUNT", 250
            )
            yield {
                key: int(float(due))
                for group, due in zip(flat[::2], flat[1::2], strict=True)
                if (words := group.decode().split()) and int(words[1]) <= cut.head.seq
                for key in words[2:]
            }
        first, last = b"-", cut.last_version_1_record
        while page := await self._link.call("XRANGE", self.keys.expiry, first, last, "COUNT", 250):
            yield {
                key: int(entry_id.split(b"-")[0]) + self._version_1_keep_ms
                for entry_id, (_, keys) in page
                for key in keys.decode().split()
            }
            first = b"(" + page[-1][0]

    def _sealed(self, manifest: Manifest) -> bytes:
        return seal(Kind.MANIFEST, manifest, self.keys.pieces)

    async def _step(
        self, script: Script, request: dict[str, Any], *data: bytes, durable: bool = False
    ) -> Reply:
        # JSON's null is a true value in Lua, so what is None is left out.
        fields = {k: v for k, v in (request | {"seen": self._seen}).items() if v is not None}
        status, found, *details = await self._link.run(
            script, self.keys, msgspec.json.encode(fields), *data, durable=durable
        )
        if status in (b"missing", b"damaged"):
            raise DamagedError(
                f"{self._title} is damaged: {self._diagnosis(status, found.decode())}."
            )
        if status == b"swept":
            raise UnavailableError("the upload to Redis took too long; nothing was changed")
        head = Head._make(field.decode() if type(field) is bytes else field for field in found)
        # With replicas awaited, a failover may rightly drop what they have not confirmed.
        if not self._config.wait_replicas or (durable and status in (b"ok", b"objected")):
            self._remember(head)
        return Reply(status.decode(), head, *details)

    def _remember(self, head: Head) -> None:
        seen = self._seen
        if seen is None or (head.era, head.seq) > (seen.era, seen.mark.seq):
            self._seen = Seen(head.era, head.mark)

    def _diagnosis(self, status: bytes, what: str) -> str:
        if status == b"missing":
            return f"Redis has lost or altered its {what}; {_ADVICE}"
        if what == "rolled back":
            return (
                "Redis was rolled back and has lost acknowledged updates; to go on without them, "
                f"run HDEL '{self.keys.head}' damage in Redis"
            )
        return f"its checkpoint or log is corrupted; {_ADVICE}"


def _fields(blobs: Iterable[Blob]) -> list[str]:
    return [field for blob in blobs for field in blob.fields]


def _bookmarks(flat: Sequence[Any], head: Head) -> dict[str, Bookmark]:
    """Decode bookmarks. `alone` is brought up to `head`, and `seq` is 0 as after a restore."""
    found = {}
    for name, stored in zip(flat[::2], flat[1::2], strict=True):
        if stored:
            bookmark = msgspec.json.decode(stored, type=Bookmark)
            alone = bookmark.alone and bookmark.seq == head.seq
            found[name.decode()] = msgspec.structs.replace(bookmark, alone=alone, seq=0)
    return found
