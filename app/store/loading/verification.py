"""Reading a shard's log and checkpoint, verified, while other workers replace them."""

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple, TypeVar

import msgspec

from app.store.errors import UnavailableError
from app.store.redis.formats import Blob, Kind, Mark, UnreadableError, unseal
from app.store.redis.shard import KIB, Head, Shard

T = TypeVar("T")

_PAGE_KIB = 1024  # Of one XRANGE.
RUN_BYTES = 8 * 2**20  # Of the entries applied at once: the longer, the more keys combine.
_ATTEMPTS = 20


class Entry(NamedTuple):
    """A batch or a snapshot from the log, and the blob it came from if it was stored in pieces."""

    mark: Mark
    kind: Kind
    data: bytes | memoryview
    blob: Blob | None


async def read_log(shard: Shard, start: Mark, end: Mark) -> AsyncIterator[list[Entry]]:
    """The entries after `start` up to `end`, in runs; `UnreadableError` if there is a gap."""
    run: list[Entry] = []
    at = run_start = start
    while at.seq < end.seq:
        # An entry's id begins with its offset, so a range of ids is a bound on bytes.
        first, last = f"({at.offset}-{at.seq}", min(at.offset + _PAGE_KIB, end.offset)
        page = await shard.entries(first, str(last), _PAGE_KIB)
        page = page or await shard.entries(first, str(end.offset), 1)
        if not page:
            raise UnreadableError
        for entry_id, fields in page:
            run.append(await _entry(shard, at, entry_id, fields))
            at = run[-1].mark
        if at.seq < end.seq and (at.offset - run_start.offset) * KIB >= RUN_BYTES:
            yield run
            run, run_start = [], at
    if at != end:
        raise UnreadableError
    if run:
        yield run


async def _entry(shard: Shard, previous: Mark, entry_id: bytes, fields: list[Any]) -> Entry:
    if fields[::2] != [b"after", b"link", b"body"] or fields[1] != previous.link.encode():
        raise UnreadableError
    offset, seq = map(int, entry_id.split(b"-"))
    mark = Mark(seq, offset, fields[3].decode(errors="replace"))
    kind, data = unseal(fields[5], mark.link)
    if kind == Kind.BATCH:
        return Entry(mark, kind, data, None)
    blob = msgspec.json.decode(data, type=Blob)
    return Entry(mark, kind, await shard.fetch(blob), blob)


async def read_retrying(shard: Shard, head: Head, read: Callable[[Head], Awaitable[T]]) -> T:
    """`read(head)`, repeated while new checkpoints pull its data away.

    Data that is twice unreadable under one checkpoint is corrupted, and the shard is marked so.
    """
    target, suspected = head, False
    for _ in range(_ATTEMPTS):
        try:
            return await read(target)
        except UnreadableError:
            before, head = head, await shard.look()
        if head.checkpoint != before.checkpoint:
            suspected = False  # The target stays, so that a reader cannot be outrun for ever.
        elif suspected:
            await shard.mark_damaged(head.checkpoint)
        else:
            target, suspected = head, True
    raise UnavailableError("the sketch's checkpoint changes faster than it can be read; retry")


async def scrub(shard: Shard, head: Head) -> int:
    """Verify every stored byte of a shard, and return how many there are."""

    async def read(target: Head) -> int:
        manifest = await shard.manifest()
        size = sum([len(await shard.fetch(blob)) for blob in manifest.panes.values()])
        if manifest.mark.seq < target.seq:
            async for run in read_log(shard, manifest.mark, target.mark):
                size += sum(len(entry.data) for entry in run)
        return size

    return await read_retrying(shard, head, read)
