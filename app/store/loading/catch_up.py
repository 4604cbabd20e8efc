"""Bringing a cached state up to its shards' heads, reading as little as will do.

Of a window, only the open panes and those that some work has asked for are loaded. The rest are
*absent* (see `sketch.parts`), so the last hour can be answered without reading the year.
"""

import contextlib
from collections.abc import Collection, Mapping, Sequence

from app.store.loading.recent import Recent
from app.store.loading.state import Cursor, State
from app.store.loading.verification import read_log, read_retrying
from app.store.redis.formats import Blob, UnreadableError
from app.store.redis.shard import Head, Shard, latest
from app.store.tasks import Tasks, each
from app.store.values import Spec
from sketch import parts
from sketch.errors import CounterOverflowError


class _OvertakenError(Exception):
    """A pane that was to be kept has changed in a newer checkpoint."""


class Loader:
    """One catch-up. `floor` is a pane that the window has reached, whatever the heads say."""

    def __init__(
        self,
        spec: Spec,
        shards: Sequence[Shard],
        heads: Sequence[Head],
        floor: int | None,
        tasks: Tasks,
        recent: Recent,
    ) -> None:
        self._spec = spec
        self._shards = shards
        self._heads = heads
        self._tasks = tasks
        self._recent = recent
        self._newest = latest(floor, *(head.newest for head in heads))
        self._wanted: set[int] | None = set()  # None stands for all the panes.

    async def update(self, state: State | None, wanted: Collection[int] = ()) -> State:
        """A state as of the heads, or of a later checkpoint. `state` is used up.

        It has the panes that `state` had, and those that are `wanted`.
        """
        self._wanted = {*wanted}
        try:
            state = await self._reach(state)
        except CounterOverflowError:
            # The log is known to fit on top of whole panes, but may not fit in an absent one.
            self._wanted = None
            state = await self._reach(None)
        state.prune(self._heads)
        return state

    async def _reach(self, state: State | None) -> State:
        if state and latest(state.newest, self._newest) != self._newest:
            state = None  # The clock has stepped back, to panes that this state let expire.
        if state and not self._wanted and await self._extend(state):
            return state
        if state and state.newest is not None and self._wanted is not None:
            self._wanted |= state.loaded
        if state and await self._refill(state):
            return state
        state = await self._load(0, {})
        for index in range(1, len(self._shards)):
            await self._tasks.in_thread(state.absorb, await self._load(index, {}))
        return state

    def _wants(self, pane: int) -> bool:
        window, newest = self._spec.window, self._newest
        if window is None or newest is None or self._wanted is None:
            return True
        return pane in self._wanted or window.tiers.is_open(pane, newest)

    async def _extend(self, state: State) -> bool:
        """Apply the logs' tails, unless one was trimmed or does not follow from the state."""
        places = list(zip(self._shards, state.cursors, self._heads, strict=True))
        if all(cursor.mark.seq >= head.base_seq for _, cursor, head in places):
            await self._advance(state)
            with contextlib.suppress(UnreadableError):
                for shard, cursor, head in places:
                    await self._follow(state, shard, cursor, head)
                return True
        return False

    async def _refill(self, state: State) -> bool:
        """Reload a window from the checkpoints, but for the panes that it already has."""
        if state.newest is None:
            return False
        # A tail that fits only on top of a kept pane overflows here, and needs the full reload.
        with contextlib.suppress(UnreadableError, _OvertakenError, CounterOverflowError):
            manifests = await each([shard.manifest() for shard in self._shards])
            kept = await self._tasks.in_thread(state.rewind, manifests)
            for index, manifest in enumerate(manifests):
                part = await self._load(index, {pane: manifest.panes.get(pane) for pane in kept})
                await self._tasks.in_thread(state.absorb, part)
            return True
        return False

    async def _load(self, index: int, kept: Mapping[int, Blob | None]) -> State:
        """One shard's checkpoint, less the `kept` panes, and its log."""
        shard = self._shards[index]
        fetched: dict[Blob, bytes] = {}  # So that a second attempt reads only what is new.

        async def read(target: Head) -> State:
            manifest = await shard.manifest()
            if any(manifest.panes.get(pane) != blob for pane, blob in kept.items()):
                raise _OvertakenError
            panes = {}
            for pane, blob in manifest.panes.items():
                if pane not in kept and self._wants(pane):
                    panes[pane] = fetched[blob] = fetched.get(blob) or await shard.fetch(blob)
            state = await self._tasks.in_thread(
                State.restore, self._spec, manifest, panes, self._newest
            )
            parts.absent(state.sketch).update(manifest.panes.keys() - panes.keys() - kept.keys())
            await self._advance(state)
            if manifest.mark.seq < target.seq:
                await self._follow(state, shard, state.cursors[0], target)
            return state

        return await read_retrying(shard, self._heads[index], read)

    async def _follow(self, state: State, shard: Shard, cursor: Cursor, head: Head) -> None:
        unknown_to, known = await self._recent.take(cursor.mark, head.mark)
        async for entries in read_log(shard, cursor.mark, unknown_to):
            await self._tasks.in_thread(state.apply, cursor, entries)
        if known:
            await self._tasks.in_thread(state.apply, cursor, known)

    async def _advance(self, state: State) -> None:
        """Expire panes first: the writes to come were only checked against those that remain."""
        if self._newest is not None and (state.newest is None or self._newest > state.newest):
            await self._tasks.in_thread(state.advance, self._newest)
