"""A worker's copy of a sketch. It is only a cache: Redis vouches for it before every use."""

import asyncio
import contextlib
import sys
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any, TypeVar

from app.store.formats import Blob, UnreadableError
from app.store.reading import read_log, steadily
from app.store.shard import Head, Shard
from app.store.state import AnySketch, Cursor, State
from app.store.tasks import Tasks, each
from app.store.values import Spec

T = TypeVar("T")

_MEMOS = 32


class Cache:
    """Bounds a worker's replicas by unloading the least recently used, but never the latest."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._sizes: OrderedDict[Replica, int] = OrderedDict()
        self.nbytes = 0

    def touch(self, replica: "Replica") -> None:
        if replica in self._sizes:
            self._sizes.move_to_end(replica)

    def admit(self, replica: "Replica", size: int) -> None:
        self.nbytes += size - self._sizes.pop(replica, 0)
        self._sizes[replica] = size
        while self.nbytes > self._capacity and len(self._sizes) > 1:
            self.evict(next(iter(self._sizes)))

    def evict(self, replica: "Replica") -> None:
        self.nbytes -= self._sizes.pop(replica, 0)
        replica.unload()


class Replica:
    """The sum of `shards`: all of a sketch's for queries, or a single one for its checkpoints.

    `floor` gives the newest pane that the sketch is known to have reached on any shard.
    """

    def __init__(
        self,
        spec: Spec,
        shards: Sequence[Shard],
        tasks: Tasks,
        cache: Cache,
        floor: Callable[[], int | None],
    ) -> None:
        self._spec = spec
        self._shards = shards
        self._tasks = tasks
        self._cache = cache
        self._floor = floor
        self._lock = asyncio.Lock()
        self._state: State | None = None
        self._heads: list[Head] = []
        self._looked_at = 0  # When `_heads` were asked for: the state has every write before then.
        self._memos: dict[Hashable, Any] = {}
        self._memo_version: Hashable = None

    async def answer(
        self,
        question: Callable[[AnySketch], T],
        memo: Hashable | None,
        heads: list[Head],
        asked_at: int,
    ) -> T:
        """Answer as of `heads` or later. They were read after `asked_at`, a `monotonic_ns`."""
        if memo in self._memos and self._memo_version == self._version([h.link for h in heads]):
            self._cache.touch(self)
            known: T = self._memos[memo]
            return known

        async def ask(state: State, _: list[Head]) -> T:
            version = self._version([cursor.mark.link for cursor in state.cursors])
            if version != self._memo_version:
                self._memos, self._memo_version = {}, version
            memos = self._memos
            answer: T = (
                memos[memo]
                if memo in memos
                else await self._tasks.in_thread(question, state.sketch)
            )
            if memo is not None:
                memos[memo] = answer
                if len(memos) > _MEMOS:
                    del memos[next(iter(memos))]
            return answer

        return await self.use(ask, asked_at)

    async def use(
        self, work: Callable[[State, list[Head]], Awaitable[T]], since: int | None = None
    ) -> T:
        """Do `work` alone, on a state that has every write acknowledged before `since`, or now."""
        # A thread cannot be cancelled, so the lock must not be given up with the request.
        return await self._tasks.finish(self._use(work, since or time.monotonic_ns()))

    def unload(self) -> None:
        self._state, self._memos = None, {}

    async def _use(self, work: Callable[[State, list[Head]], Awaitable[T]], since: int) -> T:
        async with self._lock:
            state = self._state
            if state is None or self._looked_at <= since:
                state = await self._catch_up()
            try:
                return await work(state, self._heads)
            finally:
                self._state = state
                memos = sum(map(sys.getsizeof, self._memos.values()))
                self._cache.admit(self, state.sketch.footprint + memos)

    async def _catch_up(self) -> State:
        looked_at = time.monotonic_ns()
        heads = await each([shard.look() for shard in self._shards])
        # Taken out meanwhile, so that a failure halfway leaves nothing behind to be trusted.
        state, self._state = self._state, None
        state = await self._extend(state, heads) if state else None
        state = state or await self._rebuild(heads)
        for cursor, head in zip(state.cursors, heads, strict=True):
            cursor.forget(head.base_seq)
        await self._advance(state, heads)
        self._heads, self._looked_at = heads, looked_at
        return state

    async def _extend(self, state: State, heads: list[Head]) -> State | None:
        """Apply the logs' tails, unless one was trimmed or does not follow from the state."""
        places = list(zip(self._shards, state.cursors, heads, strict=True))
        if all(cursor.mark.seq >= head.base_seq for _, cursor, head in places):
            await self._advance(state, heads)
            with contextlib.suppress(UnreadableError):
                for shard, cursor, head in places:
                    await self._follow(state, shard, cursor, head)
                return state
        return None

    async def _rebuild(self, heads: list[Head]) -> State:
        total = await self._load(self._shards[0], heads[0])
        for shard, head in zip(self._shards[1:], heads[1:], strict=True):
            await self._tasks.in_thread(total.absorb, await self._load(shard, head))
        return total

    async def _load(self, shard: Shard, head: Head) -> State:
        fetched: dict[Blob, bytes] = {}  # Panes that a newer checkpoint keeps are not read again.

        async def read(target: Head) -> State:
            manifest = await shard.manifest()
            for blob in manifest.panes.values():
                if blob not in fetched:
                    fetched[blob] = await shard.fetch(blob)
            panes = {pane: fetched[blob] for pane, blob in manifest.panes.items()}
            state = await self._tasks.in_thread(State.restore, self._spec, manifest, panes)
            if manifest.mark.seq < target.seq:
                await self._advance(state, [target])
                await self._follow(state, shard, state.cursors[0], target)
            return state

        return await steadily(shard, head, read)

    async def _follow(self, state: State, shard: Shard, cursor: Cursor, head: Head) -> None:
        async for entries in read_log(shard, cursor.mark, head.mark):
            await self._tasks.in_thread(state.apply, cursor, entries)

    async def _advance(self, state: State, heads: list[Head]) -> None:
        """Expire panes first: the writes to come were only checked against those that remain."""
        panes = [self._floor(), *(head.newest for head in heads)]
        newest = max((pane for pane in panes if pane is not None), default=None)
        if newest is not None and (state.newest is None or newest > state.newest):
            await self._tasks.in_thread(state.advance, newest)

    def _version(self, links: list[str]) -> Hashable:
        return self._floor(), *links
