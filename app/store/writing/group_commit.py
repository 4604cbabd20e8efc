"""Group commit: the writes that arrive while one is in flight share the next entry and fsync."""

import asyncio
import math
import time
from collections import deque
from typing import Any, NamedTuple

from app.store.config import StoreConfig
from app.store.errors import (
    BacklogError,
    LimitError,
    PositionError,
    StaleError,
    StoreError,
    UnavailableError,
    UnknownSourceError,
)
from app.store.limits import BOUND_UNIT, Usage
from app.store.loading.recent import Recent
from app.store.loading.state import State
from app.store.loading.verification import Entry
from app.store.redis import scripts
from app.store.redis.formats import PIECE_BYTES, Blob, Kind, Mark, seal, token
from app.store.redis.shard import KIB, Head, Reply, Shard
from app.store.tasks import Tasks, fail
from app.store.values import Receipt, Spec
from app.store.writing.checkpoints import Checkpointer
from app.store.writing.payloads import Merge, Payload, Write, payload
from sketch import parts
from sketch.arrays import INT64_MAX
from sketch.bytesize import format_size
from sketch.cells.state import check_size
from sketch.errors import CounterOverflowError, SketchFullError

_GROUP_WRITES = 1000
# A larger entry is staged in pieces first, which takes more round trips and more syncs. Redis may
# be set to refuse any value over 1 MiB.
_WHOLE_ENTRY_BYTES = 1000 * KIB
_BACK_PRESSURE_SECONDS = 2.0
_POLL_SECONDS = 0.02


class Pending(NamedTuple):
    write: Write
    receipt: asyncio.Future[Receipt]


class Writer:
    """Appends to one shard."""

    def __init__(
        self,
        spec: Spec,
        shard: Shard,
        checkpointer: Checkpointer,
        config: StoreConfig,
        tasks: Tasks,
        recent: Recent,
    ) -> None:
        self._spec = spec
        self._shard = shard
        self._checkpointer = checkpointer
        self._config = config
        self._tasks = tasks
        self._recent = recent
        self._queue: deque[Pending] = deque()
        self._draining = False
        # No step spans shards, so each keeps to its share of the limits and their sum always fits.
        self._max_counter = INT64_MAX // spec.shards
        self._max_size = spec.settings.group_memory // spec.shards

    @property
    def gathering(self) -> bool:
        """Whether a write submitted now would join others."""
        return bool(self._queue)

    def submit(self, write: Write) -> asyncio.Future[Receipt]:
        pending = Pending(write, asyncio.get_running_loop().create_future())
        self._queue.append(pending)
        if not self._draining:
            self._draining = True
            self._tasks.spawn(self._drain())
        return pending.receipt

    async def _drain(self) -> None:
        try:
            while self._queue:
                await self._settle(self._next_group())
        finally:
            self._draining = False

    def _next_group(self) -> list[Pending]:
        """The longest run of the queue that fits an entry and repeats no key or source."""
        group = [self._queue.popleft()]
        first = group[0].write
        size, claimed = first.nbytes, first.claims
        while self._queue and len(group) < _GROUP_WRITES and not isinstance(first.change, Merge):
            write = self._queue[0].write
            size += write.nbytes
            claims = write.claims
            if claims & claimed or size > PIECE_BYTES or isinstance(write.change, Merge):
                break
            claimed |= claims
            group.append(self._queue.popleft())
        return group

    async def _settle(self, group: list[Pending]) -> None:
        """Give every write of `group` its receipt or its error."""
        try:
            while group:
                group = await self._commit(group)
        except Exception as error:
            fail((pending.receipt for pending in group), error)
            if isinstance(error, UnavailableError | BacklogError):
                # Those behind, none of them sent, would each wait out a timeout of their own.
                refusal = (
                    error if isinstance(error, BacklogError) else UnavailableError(error.cause)
                )
                fail((pending.receipt for pending in self._queue), refusal)
                self._queue.clear()

    async def _commit(self, group: list[Pending]) -> list[Pending]:
        """Try `group` as one entry, and return the writes that are still to be tried."""
        reply = await self._append([pending.write for pending in group])
        if reply.status == "bound":
            # One of them may not fit, and must not take the others with it.
            for pending in group:
                await self._settle([pending])
            return []
        if reply.status == "keys":
            fail((p.receipt for p in group if p.write.terms.key), self._too_many_keys())
            return [pending for pending in group if not pending.write.terms.key]
        unsettled = []
        for pending, detail in zip(group, reply.details, strict=True):
            if detail is None:
                unsettled.append(pending)
            elif not pending.receipt.done():
                write = pending.write
                try:
                    ok = reply.status == "ok"
                    receipt = write.receipt(detail) if ok else self._replay_or_raise(write, *detail)
                except StoreError as error:
                    pending.receipt.set_exception(error)
                else:
                    pending.receipt.set_result(receipt)
        return unsettled

    def _replay_or_raise(self, write: Write, reason: bytes, found: bytes) -> Receipt:
        """The first receipt of a write that is a repeat. Any other objection is raised."""
        source = write.terms.move.source if write.terms.move else ""
        match reason:
            case b"repeated":
                return write.replay(found)
            case b"elsewhere":
                raise PositionError(source, found.decode() or None)
            case b"unknown":
                raise UnknownSourceError(f"the sketch has no source named {source!r}.")
            case b"crowded":
                raise LimitError(
                    f"the limit of {self._config.max_sources} sources is reached; "
                    "remove one, or raise TOPSKETCH_MAX_SOURCES."
                )
        raise StaleError(
            "since this write's ticket was issued, the sketch was created anew or idempotency keys "
            "have expired, so it was not applied now; unless an earlier attempt got no answer, "
            "send it with a new ticket."
        )

    async def _append(self, writes: list[Write]) -> Reply:
        large = writes[0].nbytes > PIECE_BYTES
        given = self._spec, writes
        entry = await self._tasks.in_thread(payload, *given) if large else payload(*given)
        link, weight = token(), len(entry.data) // KIB + 1
        request = {
            "link": link,
            "writes": [write.terms for write in writes],
            "weight": weight,
            "growth": entry.growth,
            "pieces": [],
            "max_bound": self._max_counter // BOUND_UNIT,
            "max_backlog": max(self._config.max_backlog_bytes // KIB, 1),
            "max_keys": self._config.max_idempotency_keys,
            "max_sources": self._config.max_sources,
            "keep_ms": math.ceil(self._config.idempotency_seconds * 1000),
        }
        kind, blob = entry.kind, None
        if kind != Kind.BATCH or len(entry.data) > _WHOLE_ENTRY_BYTES:
            kind = Kind.LARGE_BATCH if kind == Kind.BATCH else kind
            blob = await self._tasks.in_thread(Blob.of, entry.data)
            await self._shard.stage(blob, entry.data, scripts.STAGE_WRITE)
            request["pieces"] = blob.fields
        try:
            with self._recent.sending(link):
                reply = await self._append_when_it_fits(
                    request, seal(kind, blob or entry.data, link), entry
                )
        except (BacklogError, CounterOverflowError, SketchFullError):
            if blob:
                await self._shard.discard(blob)
            raise
        if reply.status == "ok":
            before = Mark(reply.head.seq - 1, reply.head.offset - weight, reply.after.decode())
            self._recent.keep(before, Entry(reply.head.mark, kind, entry.data, blob))
        elif blob:
            await self._shard.discard(blob)
        return reply

    async def _append_when_it_fits(
        self, request: dict[str, Any], body: bytes, entry: Payload
    ) -> Reply:
        """Append, waiting briefly for room in the log, and proving near the limit that it fits."""
        deadline = time.monotonic() + _BACK_PRESSURE_SECONDS
        while True:
            reply = await self._shard.append(request, body)
            self._checkpointer.consider(reply.head)
            if reply.status in ("ok", "objected", "keys"):
                return reply
            if reply.status == "backlog":
                if time.monotonic() > deadline:
                    raise self._too_much_backlog()
                await asyncio.sleep(_POLL_SECONDS)
            elif len(request["writes"]) > 1:
                return reply
            else:
                request |= await self._prove(entry)

    async def _prove(self, entry: Payload) -> dict[str, Any]:
        """Apply `entry` to a copy of the shard, for the true usage that it leads to."""

        async def measure(state: State, heads: list[Head]) -> dict[str, Any]:
            [head] = heads
            if state.cursors[0].mark != head.mark:
                return {"proof": None}  # A newer checkpoint was loaded, whose bound is not known.
            trial = Entry(head.mark, entry.kind, entry.data, None)
            usage = await self._tasks.in_thread(self._usage_with, state, trial)
            proof = {"mark": head.mark, "bound": head.bound, "peak": usage.bound(self._spec)}
            # The proof left out the panes that have expired here, so every reader must.
            return {"proof": proof, "newest": state.newest}

        return await self._checkpointer.replica.use(measure)

    def _usage_with(self, state: State, entry: Entry) -> Usage:
        """Raises if `entry` would take the shard past a limit."""
        usage = Usage.of(state.with_entry(entry))
        if usage.peak > self._max_counter:
            raise CounterOverflowError(
                f"a counter would overflow one shard's limit of ±{self._max_counter}, so "
                "nothing was changed; count in larger units, or use fewer shards."
            )
        share = "one shard's share of " * (self._spec.shards > 1)
        check_size(parts.size(state.sketch), usage.size, self._max_size, f"{share}group_memory")
        return usage

    def _too_much_backlog(self) -> BacklogError:
        return BacklogError(
            "updates arrive faster than they are applied, and "
            f"{format_size(self._config.max_backlog_bytes)} are waiting; "
            "retry shortly, or add shards and workers."
        )

    def _too_many_keys(self) -> BacklogError:
        return BacklogError(
            f"{self._config.max_idempotency_keys} idempotency keys were used within "
            f"{self._config.idempotency_seconds:g} s; retry shortly and send larger batches, "
            "or raise TOPSKETCH_MAX_IDEMPOTENCY_KEYS."
        )
