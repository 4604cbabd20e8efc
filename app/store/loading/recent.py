"""The log entries that this worker wrote last, kept so that it need not read them back."""

import asyncio
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager

from app.store.loading.verification import Entry
from app.store.redis.formats import Mark

_BYTES_AROUND = 1024  # Ample for what Python needs to keep one entry, beside its data.
_REPLY_SECONDS = 0.02


class Recent:
    """Entries by their links, the oldest dropped beyond `capacity` bytes.

    A link stands for the whole history before it. So the way back from a head that Redis reports
    meets only what its log holds, and never an entry that a rollback or a failover has undone.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._kept: OrderedDict[str, tuple[Mark, Entry]] = OrderedDict()
        self._nbytes = 0
        self._replies: dict[str, asyncio.Future[None]] = {}

    @contextmanager
    def sending(self, link: str) -> Iterator[None]:
        """Around an append. A head with its link may overtake its reply, on another connection."""
        self._replies[link] = asyncio.get_running_loop().create_future()
        try:
            yield
        finally:
            self._replies.pop(link).set_result(None)

    def keep(self, previous: Mark, entry: Entry) -> None:
        """Note that Redis has logged `entry`, right after `previous`."""
        self._kept[entry.mark.link] = previous, entry
        self._nbytes += len(entry.data) + _BYTES_AROUND
        while self._nbytes > self._capacity:
            self._drop(next(iter(self._kept)))

    async def take(self, start: Mark, end: Mark) -> tuple[Mark, list[Entry]]:
        """The last entries of the log from `start` to `end`, and the point that they follow."""
        if reply := self._replies.get(end.link):
            await asyncio.wait([reply], timeout=_REPLY_SECONDS)
        entries = []
        while end.seq > start.seq and end.link in self._kept:
            end, entry = self._drop(end.link)
            entries.append(entry)
        return end, entries[::-1]

    def _drop(self, link: str) -> tuple[Mark, Entry]:
        previous, entry = self._kept.pop(link)
        self._nbytes -= len(entry.data) + _BYTES_AROUND
        return previous, entry
