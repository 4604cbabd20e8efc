"""The work that no request asks for. Every worker does it; all of it is safe to repeat."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator

from app.store.backups import staging
from app.store.catalog import Catalog
from app.store.config import MIB, StoreConfig
from app.store.errors import DamagedError, UnavailableError, UnknownSketchError
from app.store.handle import Handle
from app.store.loading.verification import scrub
from app.store.redis.link import Link
from app.store.registry import Registry

log = logging.getLogger("topsketch.store")

_SECONDS_PER_SHARD = 0.01  # Rounds over many shards are spaced out, to keep their cost small.
_SCRUB_BYTES_PER_SECOND = MIB
_CREATION_ROUNDS = 30  # A creation that takes this many rounds has lost its worker.


class Upkeep:
    """Folds and tidies idle shards, verifies stored bytes, and clears up after crashes."""

    def __init__(
        self, link: Link, catalog: Catalog, registry: Registry, config: StoreConfig
    ) -> None:
        self._link = link
        self._catalog = catalog
        self._registry = registry
        self._config = config
        self._unfinished: dict[str, tuple[bytes, int]] = {}
        self._reported: dict[str, str] = {}

    async def maintain_forever(self) -> None:
        while True:
            shards = sum(len(handle.shards) for handle in self._registry.handles.values())
            await asyncio.sleep(max(self._config.upkeep_seconds, shards * _SECONDS_PER_SHARD))
            with _surviving():
                names = await self._catalog.names() | set(self._registry.handles)
                self._unfinished = {n: u for n, u in self._unfinished.items() if n in names}
                self._reported = {n: r for n, r in self._reported.items() if n in names}
                for name in sorted(names):
                    with _surviving():
                        await self._maintain(name)
                await staging.clear_up(self._link, self._catalog)

    async def scrub_forever(self) -> None:
        """A warm cache never reads its checkpoint again, so only this finds corruption."""
        while True:
            await asyncio.sleep(self._config.scrub_seconds)
            for handle in list(self._registry.handles.values()):
                for shard in handle.shards:
                    with _surviving():
                        started = time.monotonic()
                        size = await scrub(shard, await shard.look())
                        await asyncio.sleep(
                            max(size / _SCRUB_BYTES_PER_SECOND, time.monotonic() - started)
                        )

    async def _maintain(self, name: str) -> None:
        try:
            await self._registry.resolve(name)
            await self._registry.using(name, Handle.maintain)
        except UnknownSketchError:
            await self._clear_up(name)
        except DamagedError as error:
            if self._reported.get(name) != str(error):
                log.error("%s", error)
            self._reported[name] = str(error)
        else:
            self._reported.pop(name, None)

    async def _clear_up(self, name: str) -> None:
        listing = await self._catalog.look_up(name)
        if listing.record is None or listing.record.state == "live" or listing.lost:
            return
        stored, rounds = self._unfinished.get(name, (b"", 0))
        rounds = rounds + 1 if stored == listing.stored else 1
        self._unfinished[name] = listing.stored, rounds
        if listing.record.state == "deleting" or rounds >= _CREATION_ROUNDS:
            await self._catalog.remove(name, listing)


@contextlib.contextmanager
def _surviving() -> Iterator[None]:
    """One sketch's trouble, or an outage, must not end the loop."""
    try:
        yield
    except (UnavailableError, DamagedError) as error:
        log.debug("Upkeep was put off: %s", error)
    except Exception:
        log.exception("Upkeep failed.")
