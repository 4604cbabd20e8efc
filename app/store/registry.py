"""The sketches that this worker has met, by name."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from app.store.catalog import Catalog, lost_record
from app.store.config import StoreConfig
from app.store.errors import DamagedError, UnknownSketchError
from app.store.handle import Handle
from app.store.loading.cache import Cache
from app.store.redis.keys import check_name
from app.store.tasks import Tasks

T = TypeVar("T")


class Registry:
    """Asks the catalog only about a name that is new here, or whose handle has just failed."""

    def __init__(self, catalog: Catalog, config: StoreConfig, tasks: Tasks) -> None:
        self.handles: dict[str, Handle] = {}
        self._catalog = catalog
        self._config = config
        self._tasks = tasks
        self._cache = Cache(config.cache_bytes)

    async def using(self, name: str, action: Callable[[Handle], Awaitable[T]]) -> T:
        """Do `action`, again if it failed only because the sketch was deleted and created anew."""
        handle = self.handles.get(name)
        if handle is None or handle.suspect:
            handle = await self.resolve(name)
        while True:
            try:
                if handle.suspect:
                    await handle.heads()
                    handle.suspect = False
                return await action(handle)
            except (DamagedError, ValueError) as error:
                handle.suspect |= isinstance(error, DamagedError)
                stale, handle = handle, await self.resolve(name)
                if handle is stale:
                    raise

    async def resolve(self, name: str) -> Handle:
        """The handle of the sketch that the catalog has under `name` now."""
        check_name(name)
        listing = await self._catalog.look_up(name)
        record, handle = listing.record, self.handles.get(name)
        if record and (record.state == "live" or listing.lost):
            if handle is None or handle.record.generation != record.generation:
                self.forget(name)
                shards = self._catalog.shards(name, record)
                handle = Handle(record, shards, self._config, self._tasks, self._cache)
                self.handles[name] = handle
            if not listing.lost:
                handle.epoch = listing.epoch
                return handle
        if listing.lost or (handle and await self._catalog.flushed(name, handle.epoch, listing)):
            if handle:
                handle.suspect = True
            raise lost_record(name)
        self.forget(name)
        raise unknown(name)

    def forget(self, name: str) -> None:
        if handle := self.handles.pop(name, None):
            handle.release()


def unknown(name: str) -> UnknownSketchError:
    return UnknownSketchError(f'there is no sketch named "{name}"; create it first.')
