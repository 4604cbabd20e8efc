"""Sketches that are built out of sight, and then take their names all at once.

A generation that has shards but no name is a *spare*. The catalog lists each one, so that any
worker can clear it away after a crash. One compare-and-set of the catalog makes the new generations
live and the old ones spare, and fails if anyone has begun to clear a new one away.
"""

import asyncio
import contextlib
from collections.abc import Iterable

from msgspec.structs import replace

from app.store.catalog import Catalog, Change, Listing, sealed
from app.store.errors import ConflictError, UnavailableError
from app.store.redis.formats import Record, token
from app.store.redis.keys import restore_key, spare_field
from app.store.redis.link import Link
from app.store.redis.shard import Shard
from app.store.values import Spec

_ALIVE_SECONDS = 30  # A restore with no heartbeat for so long has lost its worker.
_HEARTBEAT_SECONDS = 3


class Staging:
    """One restore. All its sketches have the same generation."""

    def __init__(self, link: Link, catalog: Catalog, overwrite: bool) -> None:
        self.records: dict[str, Record] = {}
        self._link = link
        self._catalog = catalog
        self._overwrite = overwrite
        self._generation = token()

    async def add(self, name: str, spec: Spec) -> list[Shard]:
        """The empty shards of the sketch that is to have `name`."""
        await self._require_free(name)
        await self._heartbeat()
        self.records[name] = record = Record(self._generation, "creating", spec.as_dict())
        await self._catalog.swap([_spare_change(name, None, record)])
        return await self._catalog.create_shards(name, record)

    async def keep_alive(self) -> None:
        while True:
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            with contextlib.suppress(UnavailableError):
                await self._heartbeat()

    async def commit(self) -> None:
        changes, retired = [], {}
        for name, record in self.records.items():
            listing = await self._require_free(name)
            stored = listing.stored
            if not (stored or listing.lost):  # A witness without a record would pass for a loss.
                await self._catalog.reserve(name, record)
                stored = sealed(name, record)
            await self._catalog.add_witness(name, record)
            changes += [
                Change(name, stored, sealed(name, replace(record, state="live"))),
                _spare_change(name, record, None),
            ]
            if listing.record:
                retired[name] = replace(listing.record, state="deleting")
                changes.append(_spare_change(name, None, retired[name]))
        if not await self._catalog.swap(changes):
            raise ConflictError(
                "one of the sketches was created or deleted during the restore, or the restore "
                "stalled and was cleared away; restore again."
            )
        self.records = {}
        # Other workers go on writing to the old generations until they find them gone.
        await _drop_spares(self._catalog, retired.items())

    async def abandon(self) -> None:
        """Clear away what was not committed. If that fails, upkeep will."""
        with contextlib.suppress(UnavailableError):
            await _drop_spares(self._catalog, self.records.items())

    async def _require_free(self, name: str) -> Listing:
        """What the catalog says of a name, which must be free unless it may be overwritten."""
        listing = await self._catalog.look_up(name)
        taken = listing.lost or (listing.record and listing.record.state == "live")
        if taken and not self._overwrite:
            raise ConflictError(
                f'sketch "{name}" exists; to overwrite it, add --replace (?replace=true).'
            )
        return listing

    async def _heartbeat(self) -> None:
        await self._link.call("SET", restore_key(self._generation), "", "EX", _ALIVE_SECONDS)


async def clear_up(link: Link, catalog: Catalog) -> None:
    """Free the spares of restores that a crash has cut short."""
    for name, record in await catalog.spares():
        wanted = record.state == "creating"
        if not (wanted and await link.call("EXISTS", restore_key(record.generation))):
            await _drop_spares(catalog, [(name, record)])


async def _drop_spares(catalog: Catalog, spares: Iterable[tuple[str, Record]]) -> None:
    for name, record in spares:
        deleting = replace(record, state="deleting")
        await catalog.swap([_spare_change(name, record, deleting)])
        # Whether or not that changed it, no commit can follow. But one may have come before.
        listing = await catalog.look_up(name)
        if listing.record and not listing.lost and listing.record.generation == record.generation:
            if listing.record.state == "live":
                continue
            await catalog.remove(name, listing)
        await catalog.drop_generation(name, record)
        await catalog.swap([_spare_change(name, deleting, None)])


def _spare_change(name: str, before: Record | None, after: Record | None) -> Change:
    """The change that lists a spare, alters its record, or takes it off the list."""
    record = before or after
    assert record is not None
    field = spare_field(name, record.generation)
    return Change(field, *(sealed(field, each) if each else b"" for each in (before, after)))
