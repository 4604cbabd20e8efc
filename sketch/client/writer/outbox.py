"""The updates that one process has yet to deliver."""

import threading
from collections import deque

from sketch.bytesize import format_size
from sketch.client.writer.batches import JsonBatch
from sketch.client.writer.tally import Tally, WriterCounts, log
from sketch.errors import SketchError

BATCH_BYTES = 4 * 2**20
LINGER_SECONDS = 0.5

# Updates with and without times, or groups, cannot share a request.
_KINDS = (False, False), (True, False), (False, True), (True, True)
_LATE = "their times are before the window's oldest pane."


class Outbox:
    """A queue of batches within `memory` bytes, for any number of callers and one sender.

    The batch being sent stays at the head, and takes up memory, until it is settled.
    """

    def __init__(self, name: str, memory: int) -> None:
        self._name = name
        self._room = memory
        self._batch_bytes = min(BATCH_BYTES, memory // 4)
        self._full = (
            f"the writer's {format_size(memory)} were full; "
            "check that the service keeps up, or give the writer more memory."
        )
        self._filling = {kind: JsonBatch(*kind) for kind in _KINDS}
        self._queue: deque[JsonBatch] = deque()
        self._queued = self._settled = 0  # Updates, ever.
        self._tally = Tally(name)
        self._in_doubt = False  # Whether the service may have the batch at the head.
        self._closed = False
        # Re-entrant, because a signal handler or a finalizer may make an update.
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._reporting = threading.RLock()
        self._hurry = threading.Event()

    def add(self, key: bytes, delta: bytes, time: bytes, timed: bool, group: bytes | None) -> None:
        key, delta, time = b"," + key, b"," + delta, b"," + time
        kind, group = (timed, group is not None), b"" if group is None else b"," + group
        nbytes = len(key) + len(delta) + len(time) + len(group)
        # The usual way through makes no call, so no thread is switched out holding the lock.
        with self._lock:
            if self._closed or nbytes > self._room:
                self.refuse("full", self._full)
                return
            self._room -= nbytes
            batch = self._filling[kind]
            batch.groups += group
            batch.keys += key
            batch.deltas += delta
            batch.times += time
            batch.count += 1
            batch.nbytes += nbytes
            if batch.nbytes >= self._batch_bytes:
                self._seal()

    def refuse(self, cause: str, reason: str) -> None:
        """Drop an update without adding it."""
        with self._lock:
            if self._closed:
                raise SketchError(f'the writer for "{self._name}" is closed; make another.')
            self._tally.add("dropped", 1, cause, reason)

    def counts(self) -> WriterCounts:
        with self._lock:
            filling = sum(each.count for each in self._filling.values())
            pending = self._queued - self._settled + filling
            return WriterCounts(pending=pending, **self._tally.counts)

    def flush(self, timeout: float) -> bool:
        with self._lock:
            self._seal()
            self._hurry.set()
            goal = self._queued
            return self._changed.wait_for(lambda: self._settled >= goal, timeout)

    def close(self, timeout: float) -> None:
        """Take no more updates, and give up on those that are not settled within `timeout`."""
        reason = f"the writer closed after waiting {timeout:g} s for the service."
        with self._lock:
            self._closed = True
            try:
                self.flush(timeout)
            finally:
                while self._queue:
                    self.fail(self._queue[0], "closed", reason)
                self._hurry.set()
                self._changed.notify_all()
        self.report(at_once=True)

    def report(self, at_once: bool = False) -> None:
        """Log the losses. A handler may be slow, so `add` must never have to wait for this."""
        with self._reporting:  # Or the process could end between the sender's taking and logging.
            with self._lock:
                reports = self._tally.take_reports(at_once)
            for report in reports:
                log.warning("%s", report)

    # The rest is for the sender.

    @property
    def finished(self) -> bool:
        with self._lock:
            return self._closed and not self._queue

    def next(self) -> JsonBatch | None:
        """The batch to send: a full one, or whatever has come after a short wait."""
        with self._lock:
            if not self._changed.wait_for(lambda: self._queue or self._closed, LINGER_SECONDS):
                self._seal()
            self._hurry.clear()
            return self._queue[0] if self._queue else None

    def pause(self, seconds: float) -> None:
        """Wait between two attempts. A flush cuts one wait short."""
        self._hurry.wait(seconds)
        self._hurry.clear()

    def set_doubt(self, batch: JsonBatch, in_doubt: bool) -> bool:
        """Note whether the service may have the batch. False if `close` has given up on it."""
        with self._lock:
            if waiting := self._is_head(batch):
                self._in_doubt = in_doubt or batch.doubted is not None
            return waiting

    def halve(self, batch: JsonBatch) -> None:
        halves = batch.halves()
        with self._lock:
            if self._is_head(batch):
                self._queue.popleft()
                self._queue.extendleft(reversed(halves))

    def settle(self, batch: JsonBatch, accepted: int, late: int) -> None:
        """The service has answered. It passed over any other updates as bad."""
        with self._lock:
            if self._is_head(batch):
                self._tally.add("accepted", accepted)
                self._tally.add("late", late, reason=_LATE)
                self._tally.add("dropped", batch.count - accepted - late, "bad", batch.fault or "")
                self._remove_head()

    def fail(self, batch: JsonBatch, cause: str, reason: str) -> None:
        with self._lock:
            if self._is_head(batch):
                fate = "uncertain" if self._in_doubt else "dropped"
                self._tally.add(fate, batch.count, cause, reason)
                self._remove_head()

    def _is_head(self, batch: JsonBatch) -> bool:
        return bool(self._queue) and self._queue[0] is batch

    def _remove_head(self) -> None:
        batch = self._queue.popleft()
        self._room += batch.nbytes
        self._settled += batch.count
        self._in_doubt = False
        self._changed.notify_all()

    def _seal(self) -> None:
        for kind in _KINDS:
            fresh = JsonBatch(*kind)
            batch, self._filling[kind] = self._filling[kind], fresh
            if batch.count:
                self._queued += batch.count
                self._queue.append(batch)
                self._changed.notify_all()
