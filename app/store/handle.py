"""One worker's hold on one generation of a sketch."""

import asyncio
import time
import zlib
from collections.abc import Callable, Hashable
from typing import TypeVar

from app.store.config import StoreConfig
from app.store.errors import UnavailableError
from app.store.loading.cache import Cache, Replica
from app.store.redis.formats import Record
from app.store.redis.shard import Head, Shard
from app.store.tasks import Tasks, each, fail
from app.store.values import Idempotency, Receipt, Spec
from app.store.writing.checkpoints import Folder
from app.store.writing.group_commit import Writer
from app.store.writing.payloads import FEW_UPDATES, Write, batch_write
from sketch.updates import times
from sketch.updates.batch import Batch
from sketch.windows import AnySketch

T = TypeVar("T")

_INLINE_BYTES = 2**18  # So much is combined in about the time that a thread takes to wake.


class Handle:
    """Needs no trip to the catalog: once the sketch is deleted, every step finds its keys gone."""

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
        self._newest: int | None = None
        self._waiting: list[asyncio.Future[list[Head]]] = []
        self._looking = False
        self._turn = 0
        self._warm = False

        parts = [Replica(spec, [shard], tasks, cache, self._floor) for shard in shards]
        self._total = (
            parts[0] if len(parts) == 1 else Replica(spec, shards, tasks, cache, self._floor)
        )
        self._folders = [
            Folder(spec, shard, part, config, tasks)
            for shard, part in zip(shards, parts, strict=True)
        ]
        self._writers = [
            Writer(spec, shard, folder, self._clock, config, tasks)
            for shard, folder in zip(shards, self._folders, strict=True)
        ]

    async def append(self, batch: Batch, idempotency: Idempotency | None) -> Receipt:
        """Combine the batch now, while the write before it is still in flight."""
        if len(batch) <= FEW_UPDATES or (self._warm and batch.nbytes <= _INLINE_BYTES):
            return await self.write(batch_write(self.spec, batch, idempotency))
        write = await self._tasks.in_thread(batch_write, self.spec, batch, idempotency)
        # The kernel is compiled now. Event times can spread over any number of panes.
        self._warm = batch.times is None
        return await self.write(write)

    def write(self, write: Write) -> asyncio.Future[Receipt]:
        writers = self._writers
        if write.terms.key is not None:
            # A retry must reach the shard that holds the record of its first attempt.
            return writers[zlib.crc32(write.terms.key.encode()) % len(writers)].submit(write)
        if not writers[self._turn].gathering:
            self._turn = (self._turn + 1) % len(writers)
        return writers[self._turn].submit(write)

    async def query(self, question: Callable[[AnySketch], T], memo: Hashable | None) -> T:
        asked_at = time.monotonic_ns()
        return await self._total.answer(question, memo, await self.heads(), asked_at)

    def heads(self) -> asyncio.Future[list[Head]]:
        """Every shard's head, read after this call. Callers that wait together share a reading."""
        future: asyncio.Future[list[Head]] = asyncio.get_running_loop().create_future()
        self._waiting.append(future)
        if not self._looking:
            self._looking = True
            self._tasks.spawn(self._look())
        return future

    async def maintain(self) -> list[Head]:
        """Do what keeps Redis bounded when no request prompts it."""
        heads = await each([shard.tidy() for shard in self.shards])
        self._note_newest(heads)
        for folder, head in zip(self._folders, heads, strict=True):
            await folder.maintain(head, self._floor())
        return heads

    def release(self) -> None:
        for replica in [self._total, *(folder.replica for folder in self._folders)]:
            self._cache.evict(replica)

    async def _look(self) -> None:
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
                self._note_newest(heads)
                for waiter in waiters:
                    if not waiter.done():
                        waiter.set_result(heads)
        self._looking = False

    async def _clock(self) -> int | None:
        """On an event clock, a write to any shard moves "now" for all of them."""
        window = self.spec.window
        if window is None or window.clock != "event" or len(self.shards) == 1:
            return None
        await self.heads()
        return self._newest

    def _note_newest(self, heads: list[Head]) -> None:
        if self.spec.window:
            self._newest = max((h.newest for h in heads if h.newest is not None), default=None)

    def _floor(self) -> int | None:
        """A pane that "now" has reached, whatever a shard's own head says."""
        window = self.spec.window
        if window and window.clock == "arrival":
            return window.index(times.now())
        return self._newest if len(self.shards) > 1 else None
