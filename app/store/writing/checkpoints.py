"""Folding a shard's log into a new checkpoint."""

import asyncio
import contextlib
import logging
import time

from app.store.config import MIB, StoreConfig
from app.store.errors import StoreError
from app.store.loading.cache import Replica
from app.store.loading.verification import read_retrying
from app.store.redis import scripts
from app.store.redis.formats import token
from app.store.redis.shard import LEASE_SECONDS, Head, Shard, latest
from app.store.tasks import Tasks
from app.store.values import Spec
from sketch.matrices import planning

log = logging.getLogger("topsketch.store")

_REST_SECONDS = 0.1  # After a refusal or a failure.


class Checkpointer:
    """Any worker may fold a shard. A lease keeps two from doing the same work."""

    def __init__(
        self, spec: Spec, shard: Shard, replica: Replica, config: StoreConfig, tasks: Tasks
    ) -> None:
        self.replica = replica
        self._window = spec.window
        self._shard = shard
        self._tasks = tasks
        self._holder = token()
        self._max_age_ms = config.checkpoint_seconds * 1000
        self._counter_bytes = planning.plan(spec.settings).nbytes
        self._written_bytes = 0  # By this worker's latest fold.
        self._max_threshold = config.max_backlog_bytes // 4
        self._folding: asyncio.Task[None] | None = None
        self._resting_until = 0.0

    @property
    def _threshold(self) -> int:
        """At twice a checkpoint's size, writing checkpoints costs less than writing the log did."""
        worthwhile = max(2 * self._counter_bytes, 2 * self._written_bytes, MIB)
        return min(worthwhile, self._max_threshold)

    def consider(self, head: Head) -> None:
        """Start folding in the background if the log is long."""
        if head.backlog_bytes > self._threshold:
            self._start(head)

    async def maintain(self, head: Head, floor: int | None) -> None:
        """Fold if the log is long or old, or the checkpoint holds panes that have expired."""
        old = head.backlog_bytes > 0 and head.checkpoint_age_ms >= self._max_age_ms
        expired = False
        if self._window and head.oldest is not None:
            newest = latest(floor, head.newest)
            expired = newest is not None and self._window.tiers.expiry(head.oldest) <= newest
        if (old or expired or head.backlog_bytes > self._threshold) and (task := self._start(head)):
            # One at a time, so that a round over many sketches does not load them all at once.
            await asyncio.wait([task], timeout=LEASE_SECONDS)

    def _start(self, head: Head) -> asyncio.Task[None] | None:
        if self._folding or time.monotonic() < self._resting_until:
            return None
        self._folding = self._tasks.spawn(self._fold_if_leased(head))
        return self._folding

    async def _fold_if_leased(self, head: Head) -> None:
        try:
            if await self._shard.lease(self._holder, head.checkpoint):
                renewal = self._tasks.spawn(self._renew(head))
                try:
                    await self._fold(head)
                finally:
                    renewal.cancel()
                return
        except StoreError as error:
            log.debug("No checkpoint was written: %s", error)  # Requests and upkeep report these.
        except Exception:
            log.exception("Writing a checkpoint failed.")
            await asyncio.sleep(2 * LEASE_SECONDS)  # Let another worker try.
        finally:
            self._folding = None
        self._resting_until = time.monotonic() + _REST_SECONDS

    async def _renew(self, head: Head) -> None:
        with contextlib.suppress(StoreError):
            while True:
                await asyncio.sleep(LEASE_SECONDS / 3)
                await self._shard.lease(self._holder, head.checkpoint)

    async def _fold(self, head: Head) -> None:
        old = await read_retrying(self._shard, head, lambda _: self._shard.manifest())
        draft = await self.replica.use(lambda state, _: self._tasks.in_thread(state.draft, old))
        self._written_bytes = sum(blob.size for blob in draft.uploads)
        for blob, data in draft.uploads.items():
            await self._shard.stage(blob, data, scripts.STAGE_CHECKPOINT)
        await self._shard.publish(draft.manifest, old, draft.folded, self._window)
        await self._shard.tidy()
