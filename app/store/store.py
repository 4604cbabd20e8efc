"""The store as the service sees it."""

import contextlib
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Hashable, Sequence
from typing import Self, TypeVar

from app.store import limits
from app.store.backups.restoring import Restore
from app.store.backups.saving import back_up
from app.store.backups.staging import Staging
from app.store.catalog import Catalog
from app.store.config import StoreConfig
from app.store.errors import DamagedError, StaleError, UnknownSketchError
from app.store.handle import Handle
from app.store.redis import health
from app.store.redis.keys import check_name
from app.store.redis.link import Link
from app.store.redis.shard import clock
from app.store.registry import Registry, unknown
from app.store.sources import Sources
from app.store.tasks import Tasks
from app.store.upkeep import Upkeep
from app.store.values import Description, Idempotency, Move, Receipt, SketchHealth, Spec, Ticket
from app.store.writing.payloads import terms_of
from sketch.updates.batch import Batch
from sketch.windows import AnySketch

T = TypeVar("T")

_LOST = "lost"  # Stands for the generation of a sketch whose record cannot be read.


class Store:
    """Counts an acknowledged update exactly once, and raises rather than answer from less.

    Any number of stores may share one Redis. Each belongs to one event loop.
    """

    def __init__(self, config: StoreConfig) -> None:
        self._config = config
        self._link = Link(config)
        self._tasks = Tasks()
        self._catalog = Catalog(self._link, config)
        self._registry = Registry(self._catalog, config, self._tasks)

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, config: StoreConfig) -> AsyncIterator[Self]:
        """Connects on first use, so this succeeds while Redis is down."""
        store = cls(config)
        upkeep = Upkeep(store._link, store._catalog, store._registry, config)
        store._tasks.spawn(upkeep.maintain_forever())
        store._tasks.spawn(upkeep.scrub_forever())
        try:
            yield store
        finally:
            await store._tasks.close()
            await store._link.close()

    async def create(self, name: str, spec: Spec) -> bool:
        """Whether the sketch is new; `ConflictError` if it exists with other settings."""
        check_name(name)
        await self._tasks.in_thread(limits.check_spec, spec, self._config)
        created = await self._tasks.finish(self._catalog.create(name, spec))
        if created:
            self._registry.forget(name)
        return created

    async def delete(self, name: str, ticket: Ticket | None = None) -> None:
        """Works on a damaged sketch too. With a ticket, only on the sketch that it is for."""
        check_name(name)
        while (listing := await self._catalog.look_up(name)).record or listing.lost:
            if ticket and listing.record and ticket.generation != listing.record.generation:
                raise StaleError(
                    f'sketch "{name}" was created after this ticket was issued, and was not '
                    "deleted; to delete it, get a new ticket."
                )
            if await self._tasks.finish(self._catalog.remove(name, listing)):
                self._registry.forget(name)
                return
        handle = self._registry.handles.get(name)
        flushed = handle is not None and await self._catalog.flushed(name, handle.epoch, listing)
        if flushed:
            await self._catalog.add_tombstone(name)
        self._registry.forget(name)
        if not flushed:
            raise unknown(name)

    async def names(self) -> list[str]:
        """In order, the damaged ones included."""
        suspects = {name for name, handle in self._registry.handles.items() if handle.suspect}
        return sorted(await self._catalog.live_names() | suspects)

    async def spec(self, name: str) -> Spec:
        return (await self._registry.resolve(name)).spec

    async def generation(self, name: str) -> str:
        """What tells a sketch from others that had its name, as this worker last saw it."""

        async def known(handle: Handle) -> str:
            return handle.record.generation

        return await self._registry.using(name, known)

    async def now(self, name: str) -> int:
        """The time that a sketch goes by, in Unix milliseconds."""
        return clock(await self._registry.using(name, Handle.heads))

    async def ticket(self, name: str) -> Ticket:
        """One that no shard finds stale now. A damaged sketch gives one too, to be deleted with."""

        async def issue(handle: Handle) -> Ticket:
            heads = await handle.heads()
            time = max(clock(heads), *(head.forgotten + 1 for head in heads))
            return Ticket(handle.record.generation, time)

        try:
            return await self._registry.using(name, issue)
        except DamagedError:
            record = (await self._catalog.look_up(name)).record
            return Ticket(record.generation if record else _LOST, 0)

    async def describe(self, name: str) -> Description:
        async def count(handle: Handle) -> Description:
            return Description(
                name, handle.spec, sum(head.updates for head in await handle.heads())
            )

        try:
            return await self._registry.using(name, count)
        except DamagedError as error:
            if handle := self._registry.handles.get(name):
                return Description(name, handle.spec, None, str(error))
            raise

    async def append(
        self,
        name: str,
        read: Callable[[Spec], Awaitable[Batch]],
        idempotency: Idempotency | None = None,
        ticket: Ticket | None = None,
        move: Move | None = None,
        summed: int | None = None,
    ) -> Receipt:
        """Log the batch that `read` gives. It is called again if the sketch was created anew.

        A batch without times may hold the sums of `summed` updates, and then counts as so many.
        """

        async def write(handle: Handle) -> Receipt:
            terms = terms_of(handle.record.generation, idempotency, ticket, move)
            return await handle.append(await read(handle.spec), terms, summed)

        return await self._registry.using(name, write)

    async def merge(
        self,
        name: str,
        snapshot: bytes,
        subtract: bool,
        idempotency: Idempotency | None = None,
        ticket: Ticket | None = None,
        move: Move | None = None,
    ) -> Receipt:
        """Log a snapshot, to be added or subtracted."""

        async def write(handle: Handle) -> Receipt:
            terms = terms_of(handle.record.generation, idempotency, ticket, move)
            return await handle.merge(snapshot, subtract, terms)

        return await self._registry.using(name, write)

    async def move(
        self,
        name: str,
        move: Move,
        idempotency: Idempotency | None = None,
        ticket: Ticket | None = None,
    ) -> Receipt:
        """Move or remove a source, with no updates."""

        async def nothing(spec: Spec) -> Batch:
            return await self._tasks.in_thread(Batch.encode, spec.settings, [])

        return await self.append(name, nothing, idempotency, ticket, move)

    async def sources(self, name: str, only: str | None = None) -> Sources:
        """Where each source is, or just the one."""
        return await self._registry.using(name, lambda handle: handle.sources(only))

    async def answer(
        self,
        name: str,
        question: Callable[[AnySketch, str | None], T],
        memo: Hashable | None = None,
    ) -> T:
        """Ask, in a thread, of a sketch that holds every write acknowledged so far.

        `question` is also given a warning, if a source is stale. It must neither change nor keep
        the sketch. Its answer is reused for an equal `memo` until either of the two changes, or a
        new pane begins.
        """
        return await self._registry.using(name, lambda handle: handle.answer(question, memo))

    async def query(
        self, name: str, question: Callable[[AnySketch], T], memo: Hashable | None = None
    ) -> T:
        """Like `answer`, for a question that has no use for the warning."""
        return await self.answer(name, lambda sketch, _: question(sketch), memo)

    async def largest_snapshot(self, name: str) -> int:
        """The bytes that a snapshot for `merge` may need."""
        spec = await self.spec(name)
        return await self._tasks.in_thread(limits.largest_snapshot, spec, self._config)

    async def back_up(
        self, names: Sequence[str] = (), skip_damaged: bool = False
    ) -> AsyncGenerator[bytes, None]:
        """A file of these sketches, or of all, with every write acknowledged so far."""
        wanted = sorted(set(names)) or await self.names()
        excused = (UnknownSketchError,) * (not names) + (DamagedError,) * skip_damaged
        for name in wanted:  # One that is missing or damaged is reported before any work.
            with contextlib.suppress(*excused):
                await self._registry.using(name, Handle.heads)
        pieces = back_up(self._registry, self._tasks, wanted, excused)
        async with contextlib.aclosing(pieces):
            async for piece in pieces:
                yield piece

    async def restore(self, pieces: AsyncIterator[bytes], replace: bool = False) -> list[str]:
        """Bring back all the sketches of a back-up, or none, and return their names."""
        staging = Staging(self._link, self._catalog, replace)
        names = await Restore(pieces, staging, self._config, self._tasks).run()
        for name in names:
            self._registry.forget(name)
        return names

    async def ping(self) -> None:
        """`UnavailableError` unless every primary would acknowledge a write."""
        await health.ping(self._link)

    async def warnings(self) -> list[str]:
        """The settings of Redis that can lose acknowledged updates."""
        return await health.warnings(self._link, self._config.wait_replicas)

    async def health(self) -> list[SketchHealth]:
        found = []
        for name in await self.names():
            try:
                heads = await self._registry.using(name, Handle.heads)
            except UnknownSketchError:
                continue
            except DamagedError:
                found.append(SketchHealth(name, 0, 0, 0, damaged=True))
            else:
                updates = sum(head.updates for head in heads)
                backlog = sum(head.backlog_bytes for head in heads)
                age = max(head.checkpoint_age_ms for head in heads) / 1000
                found.append(SketchHealth(name, updates, backlog, age))
        return found
