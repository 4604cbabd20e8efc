"""Which sketches exist.

A record and its shards may be on different servers, so neither creating nor deleting is one step.
The record's state says which is under way, and any worker can clear up after a crash. Shard keys
hold the record's generation, so that no step, however late, touches a later sketch of that name.

Each record has a second copy, its *witness*, in a key of its own. A witness without its record
shows that Redis has lost the record, and that the sketch was not deleted.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import asdict
from typing import NamedTuple

from msgspec.structs import replace

from app.store.config import StoreConfig
from app.store.errors import ConflictError, DamagedError
from app.store.limits import too_many_sketches
from app.store.redis import scripts
from app.store.redis.formats import Kind, Record, UnreadableError, decode, seal, token
from app.store.redis.keys import CATALOG, is_name, tombstone_key, witness_key
from app.store.redis.link import Link
from app.store.redis.shard import Shard
from app.store.tasks import each
from app.store.values import Spec

_EPOCH = ":epoch"  # A field of the catalog that no sketch can be named.
_TOMBSTONE_SECONDS = 3600  # Every running worker has looked long before this.


class Listing(NamedTuple):
    """What the catalog says of a name. If `lost`, the record is the witness's copy, if any."""

    stored: bytes
    record: Record | None
    epoch: bytes | None
    lost: bool = False


class Change(NamedTuple):
    """A compare-and-set of one field of the catalog. Empty bytes stand for no record."""

    field: str
    expected: bytes
    stored: bytes


def lost_record(name: str) -> DamagedError:
    return DamagedError(
        f'sketch "{name}" is damaged: its record in Redis is lost, altered or from a later '
        "release; restore it from a back-up with --replace, or delete it and create it again."
    )


class Catalog:
    def __init__(self, link: Link, config: StoreConfig) -> None:
        self._link = link
        self._config = config

    async def names(self) -> set[str]:
        """Every name with a record, in whatever state."""
        return set(await self._records())

    async def live_names(self) -> set[str]:
        records = await self._records()
        return {name for name, record in records.items() if not record or record.state == "live"}

    async def look_up(self, name: str) -> Listing:
        listing = await self._listing(name)
        if listing.record:
            return listing
        copies = await self._link.call("HVALS", witness_key(name))
        if not copies and not listing.stored:
            return listing
        # A witness exists only while its record does, but both may have come or gone meanwhile.
        if (again := await self._listing(name)) != listing:
            return await self.look_up(name) if again.record is None else again
        if copies != await self._link.call("HVALS", witness_key(name)):
            return await self.look_up(name)
        return listing._replace(record=_read(name, copies[0]) if copies else None, lost=True)

    def shards(self, name: str, record: Record) -> list[Shard]:
        count = record.spec["shards"]
        return [
            Shard(self._link, self._config, name, record.generation, index, count)
            for index in range(count)
        ]

    async def create(self, name: str, spec: Spec) -> bool:
        """Whether the sketch is new; `ConflictError` if it exists with other settings."""
        deadline = time.monotonic() + self._config.timeout_seconds
        while True:
            listing = await self.look_up(name)
            if listing.lost:
                raise lost_record(name)
            if listing.record is None:
                if await self._build(name, Record(token(), "creating", spec.as_dict())):
                    return True
            elif listing.record.state == "live":
                _require_same(name, Spec.from_dict(listing.record.spec), spec)
                await self._swap(name, listing.stored, listing.stored)  # To await the replicas.
                return False
            elif listing.record.state == "creating" and time.monotonic() < deadline:
                await asyncio.sleep(0.02)
            else:
                await self.remove(name, listing)
                deadline = time.monotonic() + self._config.timeout_seconds

    async def remove(self, name: str, listing: Listing) -> bool:
        """Free a name and its keys, unless its record has changed since `listing`."""
        stored = listing.stored
        if listing.record:
            stored = sealed(name, replace(listing.record, state="deleting"))
            if not await self._swap(name, listing.stored, stored):
                return False
            await self.drop_generation(name, listing.record)
        else:
            await self._link.call("UNLINK", witness_key(name), durable=True)
        await self._swap(name, stored, b"")
        return True

    async def flushed(self, name: str, epoch: bytes | None, listing: Listing) -> bool:
        """Whether a sketch last seen in `epoch` went with the catalog, and has no tombstone."""
        gone = listing.record is None and epoch not in (None, listing.epoch)
        return gone and not await self._link.call("EXISTS", tombstone_key(name))

    async def add_tombstone(self, name: str) -> None:
        """Delete a flushed sketch. Only workers remember it, and they have to be told."""
        key = tombstone_key(name)
        await self._link.call("SET", key, "", "EX", _TOMBSTONE_SECONDS, durable=True)

    async def spares(self) -> list[tuple[str, Record]]:
        """The generations that a restore is building or has replaced, each with its name."""
        found = [(field, _read(field, stored)) async for field, stored in self._scan(":*:*")]
        return [(field.split(":")[1], record) for field, record in found if record]

    async def reserve(self, name: str, record: Record) -> bool:
        """Take a name, if it is free."""
        arguments = self._config.max_sketches, token(), name, b"", sealed(name, record)
        outcome: bytes = await self._link.run(scripts.RESERVE, [CATALOG], *arguments, durable=True)
        if outcome == b"full":
            raise too_many_sketches(self._config)
        return outcome == b"ok"

    async def create_shards(self, name: str, record: Record) -> list[Shard]:
        shards = self.shards(name, record)
        await each([shard.create() for shard in shards])
        return shards

    async def add_witness(self, name: str, record: Record) -> None:
        copy = sealed(name, record)
        await self._link.call("HSET", witness_key(name), record.generation, copy, durable=True)

    async def drop_generation(self, name: str, record: Record) -> None:
        await each([shard.drop() for shard in self.shards(name, record)])
        await self._link.call("HDEL", witness_key(name), record.generation, durable=True)

    async def swap(self, changes: Sequence[Change]) -> bool:
        """Make all the changes, unless one of the fields is not as expected."""
        words = [word for change in changes for word in change]
        outcome: bytes = await self._link.run(
            scripts.SWAP, [CATALOG], "", token(), *words, durable=True
        )
        return outcome == b"ok"

    async def _build(self, name: str, record: Record) -> bool:
        if not await self.reserve(name, record):
            return False
        await self.create_shards(name, record)
        await self.add_witness(name, record)
        live = replace(record, state="live")
        if await self._swap(name, sealed(name, record), sealed(name, live)):
            return True
        await self.drop_generation(name, record)  # Another worker took this one for dead.
        return False

    async def _swap(self, name: str, expected: bytes, stored: bytes) -> bool:
        return await self.swap([Change(name, expected, stored)])

    async def _listing(self, name: str) -> Listing:
        stored, epoch = await self._link.call("HMGET", CATALOG, name, _EPOCH)
        return Listing(stored or b"", _read(name, stored), epoch)

    async def _records(self) -> dict[str, Record | None]:
        return {
            name: _read(name, stored) async for name, stored in self._scan("*") if is_name(name)
        }

    async def _scan(self, pattern: str) -> AsyncIterator[tuple[str, bytes]]:
        cursor = None
        while cursor != b"0":
            cursor, flat = await self._link.call(
                "HSCAN", CATALOG, cursor or 0, "MATCH", pattern, "COUNT", 200
            )
            for field, stored in zip(flat[::2], flat[1::2], strict=True):
                yield field.decode(errors="replace"), stored


def sealed(name: str, record: Record) -> bytes:
    return seal(Kind.RECORD, record, name)


def _read(name: str, stored: bytes | None) -> Record | None:
    with contextlib.suppress(UnreadableError):
        return decode(stored, name, Record)
    return None


def _require_same(name: str, existing: Spec, wanted: Spec) -> None:
    if existing == wanted:
        return
    ours, theirs = (asdict(spec.settings) | spec.as_dict() for spec in (existing, wanted))
    setting = next(key for key in ours if ours[key] != theirs[key])
    raise ConflictError(
        f'sketch "{name}" exists with {setting} {ours[setting]!r}, not {theirs[setting]!r}; '
        "delete it first, or choose another name."
    )
