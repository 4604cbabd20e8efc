"""The two writers. Both send from a thread, which outlives any event loop."""

import asyncio
import os
import threading
from multiprocessing.util import Finalize
from typing import Self
from weakref import WeakSet

from sketch.bytesize import parse_size
from sketch.client.session import Session, route
from sketch.client.writer.batches import encode_group, encode_key, encode_number, encode_time
from sketch.client.writer.outbox import Outbox
from sketch.client.writer.sender import Send, Sender
from sketch.client.writer.tally import WriterCounts
from sketch.errors import SettingsError

_LEAST_MEMORY = 1024


class _Writing:
    def __init__(
        self, session: Session, send: Send, name: str, memory: int | str, timeout: float
    ) -> None:
        route(name)
        self._memory = parse_size(memory, "memory")
        if self._memory < _LEAST_MEMORY:
            raise SettingsError(f'memory is {memory!r}; give the writer "1KiB" or more.')
        if not 0 <= timeout <= threading.TIMEOUT_MAX:
            raise SettingsError(f"timeout is {timeout!r}; give a number of seconds from 0.")
        self._session, self._send, self._name, self._timeout = session, send, name, timeout
        self._closed = False
        self._start_afresh()
        _writers.add(self)

    def update(
        self, key: object, delta: object = 1, time: object = None, *, group: object = None
    ) -> None:
        """Add `delta` to the key's total, soon. It never waits, and raises only once closed.

        For a window with an event clock, `time` is that of the call unless it is given. A
        grouped sketch needs `group`.
        """
        if not self._started:
            self._start_sender()
        try:
            key, delta, stamp = encode_key(key), encode_number(delta), encode_time(time)
            encoded_group = None if group is None else encode_group(group)
        except (ValueError, OverflowError) as error:
            self._outbox.refuse("unusable", f"{error}.")
        else:
            self._outbox.add(key, delta, stamp, time is not None, encoded_group)

    @property
    def counts(self) -> WriterCounts:
        """What has become of the updates that this process gave."""
        return self._outbox.counts()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._name!r})"

    def _start_afresh(self) -> None:
        """Also after a fork: what is pending is the parent's to send, and its locks may be held."""
        self._outbox = Outbox(self._name, self._memory)
        self._starting = threading.RLock()
        self._started = False
        self._at_exit: Finalize[None] | None = None
        if self._closed:
            self._outbox.close(0)

    def _start_sender(self) -> None:
        """On first use, so that a server which only makes the writer forks with no thread."""
        with self._starting:
            if not self._started and not self._closed:
                self._started = True
                # Unlike `atexit`, this runs in the children of `multiprocessing` too.
                self._at_exit = self._at_exit or Finalize(None, self._close, exitpriority=0)
                try:
                    Sender(self._session, self._send, self._name, self._outbox).start()
                except RuntimeError:  # No thread is to be had. The next update asks again.
                    self._started = False

    def _close(self) -> None:
        with self._starting:
            self._closed = True
        self._outbox.close(self._timeout)
        if self._at_exit:
            self._at_exit.cancel()


class Writer(_Writing):
    """Made by `Client.writer`. Threads may share one, and so may both sides of a fork."""

    def flush(self) -> bool:
        """Send the updates so far now. False if some are still pending after `timeout`."""
        return self._outbox.flush(self._timeout)

    def close(self) -> None:
        """Flush, and give up on whatever is still pending then."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncWriter(_Writing):
    """Made by `AsyncClient.writer`. `update` never waits, so it is not awaited."""

    async def flush(self) -> bool:
        """Send the updates so far now. False if some are still pending after `timeout`."""
        return await asyncio.to_thread(self._outbox.flush, self._timeout)

    async def aclose(self) -> None:
        """Flush, and give up on whatever is still pending then."""
        await asyncio.to_thread(self._close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()


_writers: WeakSet[_Writing] = WeakSet()


def _after_fork() -> None:
    for writer in _writers:
        writer._start_afresh()


os.register_at_fork(after_in_child=_after_fork)
