"""One worker's hold on one generation of a sketch."""

import asyncio
import logging
import time
import zlib
from collections.abc import Callable, Hashable
from typing import TypeVar

from app.store.config import StoreConfig
from app.store.errors import UnavailableError
from app.store.loading.cache import Cache, Replica
from app.store.redis.formats import Bookmark, Record
from app.store.redis.shard import Cut, Head, Shard, clock, latest
from app.store.sources import Sources
from app.store.tasks import Tasks, each, fail
from app.store.values import Receipt, Spec
from app.store.writing.checkpoints import Checkpointer
from app.store.writing.group_commit import Writer
from app.store.writing.payloads import FEW_UPDATES, Now, Terms, Write, batch_write, merge_write
from sketch.updates import times
from sketch.updates.batch import Batch
from sketch.windows import AnySketch

T = TypeVar("T")

log = logging.getLogger("topsketch.store")

_INLINE_BYTES = 2**19  # So much is combined in about the time that a thread takes to wake.


class Handle:
    """A sketch's shards, with this worker's writers and cached copies of them.

    It never asks the catalog: once the sketch is deleted, every step finds its keys gone.
    """

    def __init__(
        self, record: Record, shards: list[Shard], config: StoreConfig, tasks: Tasks, cache: Cache
    ) -> None:
        self.record = record
        self.spec = spec = Spec.from_dict(record.spec)
        self.shards = shards
        # Set once any part is found damaged. All of it must then pass a check before the next use.
        self.suspect = False
        self.epoch: bytes | None = None
        self._tasks = tasks
        self._cache = cache
        self._newest: int | None = None  # The pane that a window had reached at the last reading.
        self._waiting: list[asyncio.Future[list[Head]]] = []  # For the next reading of the heads.
        self._is_reading = False
        self._turn = 0  # The shard that takes the next write which may go to any.
        self._may_inline = False  # Whether a small batch is combined without a thread.
        self._is_ahead_of_clock = False
        self._cuts: dict[int, Cut] = {}  # The latest, of each shard that has had sources.

        self.replicas = [Replica(spec, [shard], tasks, cache, self._floor) for shard in shards]
        self._total = (
            self.replicas[0]
            if len(shards) == 1
            else Replica(spec, shards, tasks, cache, self._floor)
        )
        self._checkpointers = [
            Checkpointer(spec, shard, part, config, tasks)
            for shard, part in zip(shards, self.replicas, strict=True)
        ]
        self._writers = [
            Writer(spec, shard, checkpointer, config, tasks, cache.recent)
            for shard, checkpointer in zip(shards, self._checkpointers, strict=True)
        ]

    async def append(self, batch: Batch, terms: Terms, summed: int | None) -> Receipt:
        """Combine the batch now, while the write before it is still in flight."""
        arguments = self.spec, batch, terms, await self._now(), summed
        if len(batch) <= FEW_UPDATES or (self._may_inline and batch.nbytes <= _INLINE_BYTES):
            return await self._write(batch_write(*arguments))
        write = await self._tasks.in_thread(batch_write, *arguments)
        if not summed:
            # The kernel is compiled now. But with event times even a small batch can take long, as
            # it may spread over any number of panes.
            self._may_inline = batch.times is None
        return await self._write(write)

    async def merge(self, snapshot: bytes, subtract: bool, terms: Terms) -> Receipt:
        arguments = self.spec, snapshot, subtract, terms, await self._now()
        return await self._write(await self._tasks.in_thread(merge_write, *arguments))

    async def sources(self, only: str | None) -> Sources:
        heads = [*await self.heads()]
        if only is None:
            return await self._sources(heads)
        cut = await self.shards[self._home(only)].cut(only)
        heads[self._home(only)] = cut.head
        return Sources(cut.bookmarks, heads)

    async def answer(
        self, question: Callable[[AnySketch, str | None], T], memo: Hashable | None
    ) -> T:
        asked_at = time.monotonic_ns()
        heads, warning = await self.heads(), None
        if any(head.sources for head in heads):
            sources = await self._sources(heads)
            if sources.heads != heads:  # The answer must be no older than what its sources say.
                heads, asked_at = [*sources.heads], time.monotonic_ns()
            warning = sources.warning
        memo = None if memo is None else (memo, warning)
        return await self._total.answer(lambda one: question(one, warning), memo, heads, asked_at)

    def heads(self) -> asyncio.Future[list[Head]]:
        """Every shard's head, read after this call. Callers that wait together share a reading."""
        future: asyncio.Future[list[Head]] = asyncio.get_running_loop().create_future()
        self._waiting.append(future)
        if not self._is_reading:
            self._is_reading = True
            self._tasks.spawn(self._read_heads())
        return future

    async def maintain(self) -> list[Head]:
        """Do what keeps Redis bounded when no request prompts it."""
        heads = await each([shard.tidy() for shard in self.shards])
        if self.spec.window:
            await self.heads()
        for checkpointer, head in zip(self._checkpointers, heads, strict=True):
            await checkpointer.maintain(head, self._floor())
        return heads

    def release(self) -> None:
        for replica in self._total, *self.replicas:
            self._cache.evict(replica)

    async def _sources(self, heads: list[Head]) -> Sources:
        """Bookmarks change only with the log, so they are read again only if that has grown."""
        heads = [*heads]
        bookmarks: dict[str, Bookmark] = {}
        for index, head in enumerate(heads):
            if head.sources:
                cut = self._cuts.get(index)
                if cut is None or cut.head.link != head.link:
                    cut = self._cuts[index] = await self.shards[index].cut()
                heads[index] = head if cut.head.link == head.link else cut.head
                bookmarks |= cut.bookmarks
        return Sources(bookmarks, heads)

    async def _read_heads(self) -> None:
        while self._waiting:
            waiters, self._waiting = self._waiting, []
            try:
                heads = await each([shard.look() for shard in self.shards])
            except Exception as error:
                fail(waiters, error)
                if isinstance(error, UnavailableError):
                    fail(self._waiting, error)
                    self._waiting = []
            else:
                self._note_time(heads)
                for waiter in waiters:
                    if not waiter.done():
                        waiter.set_result(heads)
        self._is_reading = False

    def _write(self, write: Write) -> asyncio.Future[Receipt]:
        # A write must reach the shard that holds its source, or the record of its first attempt.
        if name := write.terms.move.source if write.terms.move else write.terms.key:
            return self._writers[self._home(name)].submit(write)
        if not self._writers[self._turn].gathering:
            self._turn = (self._turn + 1) % len(self._writers)
        return self._writers[self._turn].submit(write)

    def _home(self, name: str) -> int:
        """The shard that holds the source, or the idempotency record, with this name."""
        return zlib.crc32(name.encode()) % len(self.shards)

    async def _now(self) -> Now | None:
        return Now(clock(await self.heads()), self._newest) if self.spec.window else None

    def _note_time(self, heads: list[Head]) -> None:
        """A write to any shard moves a window on for all of them, and so does an arrival clock."""
        window, now = self.spec.window, clock(heads)
        self._newest = latest(*(head.newest for head in heads))
        if window and window.clock == "arrival":
            ahead = (self._newest or 0) > window.index(now + window.lead_ms)
            if ahead and not self._is_ahead_of_clock:
                log.warning(
                    "Redis's clock has stepped back to %s, behind the window of %r. Updates are "
                    "counted in its newest pane, and none expire, until the clock catches up.",
                    times.iso(now),
                    self.shards[0].name,
                )
            self._is_ahead_of_clock = ahead
            self._newest = latest(self._newest, window.index(now))

    def _floor(self) -> int | None:
        """The pane that "now" had reached at the last look, whatever a shard's own head says."""
        return self._newest
