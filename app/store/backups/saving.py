"""Writing a back-up of sketches that go on taking writes."""

import itertools
import tempfile
from collections.abc import AsyncGenerator, Iterable, Iterator, Sequence
from contextlib import closing, suppress

from app.store.backups.archive import Frame, Kind, Writer
from app.store.backups.sections import (
    PaneSection,
    RecordsSection,
    ShardSection,
    SketchSection,
    SourcesSection,
)
from app.store.errors import StoreError, UnavailableError
from app.store.handle import Handle
from app.store.loading.cache import Replica
from app.store.loading.state import State
from app.store.redis.formats import PIECE_BYTES
from app.store.redis.shard import Cut, Head, Shard
from app.store.registry import Registry
from app.store.tasks import Tasks
from sketch import parts

_ATTEMPTS = 50  # At reading a shard's counters and its positions as of the same entry.
_SOURCES_AT_ONCE = 64  # However their text is escaped, so many fit a frame.


class _Spool:
    """One sketch's frames, on disk, so that a slow download holds neither memory nor a lock."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._frames: list[tuple[int, int]] = []

    def extend(self, frames: Iterable[Frame]) -> None:
        for kind, data in frames:
            self._file.write(data)
            self._frames.append((kind, len(data)))

    def clear(self) -> None:
        self._file.seek(0)
        self._frames = []

    def replay(self, writer: Writer) -> Iterator[bytes]:
        self._file.seek(0)
        for kind, size in self._frames:
            yield writer.write(Frame(kind, self._file.read(size)))

    def close(self) -> None:
        with suppress(OSError):  # On a full disk, closing fails as the last write did.
            self._file.close()


async def back_up(
    registry: Registry,
    tasks: Tasks,
    names: Sequence[str],
    skipped_errors: tuple[type[StoreError], ...],
) -> AsyncGenerator[bytes, None]:
    """The file, piece by piece, without the sketches that fail with one of `skipped_errors`.

    Any other failure is raised. If the file has begun, its last frame first says why it ends.
    """
    writer, begun = Writer(), False
    try:
        for name in names:
            with closing(_Spool()) as spool:
                try:
                    await registry.using(name, lambda handle: _save(name, handle, spool, tasks))  # noqa: B023
                except skipped_errors:
                    continue
                pieces = spool.replay(writer)
                while piece := await tasks.in_thread(next, pieces, b""):
                    begun = True
                    yield piece
    except (StoreError, OSError) as error:
        failure = error if isinstance(error, StoreError) else _spool_failure(error)
        if begun:
            yield writer.write(Frame(Kind.FAILURE, str(failure).encode()))
        raise failure from None
    yield writer.write(Frame(Kind.END))


async def _save(name: str, handle: Handle, spool: _Spool, tasks: Tasks) -> None:
    spool.clear()  # The sketch may have been replaced halfway through.
    spool.extend([SketchSection(name, handle.spec.as_dict()).frame()])
    await handle.heads()  # This tells a window how far it has moved.
    for shard, replica in zip(handle.shards, handle.replicas, strict=True):
        cut = await _save_counters(shard, replica, spool, tasks)
        async for keep_ms, records in shard.records(cut):
            await tasks.in_thread(spool.extend, [RecordsSection(keep_ms, records).frame()])


async def _save_counters(shard: Shard, replica: Replica, spool: _Spool, tasks: Tasks) -> Cut:
    """Save the shard's counters, count and positions, all as of one entry of its log."""
    cut: Cut

    async def look(shard: Shard) -> Head:
        nonlocal cut
        cut = await shard.cut()
        return cut.head

    async def save(state: State, _: list[Head]) -> Cut | None:
        if state.cursors[0].mark != cut.head.mark:
            return None  # A checkpoint overtook the cut. There is less to catch up with next time.
        await tasks.in_thread(spool.extend, _frames(state, cut))
        return cut

    for _ in range(_ATTEMPTS):
        if saved := await replica.use(save, look=look):
            return saved
    raise UnavailableError("the sketch's checkpoint changes faster than it can be read; retry")


def _frames(state: State, cut: Cut) -> Iterator[Frame]:
    parts.require_all(state.sketch)
    yield ShardSection(cut.head.updates, state.newest).frame()
    sources = iter(sorted(cut.bookmarks.items()))
    while some := dict(itertools.islice(sources, _SOURCES_AT_ONCE)):
        yield SourcesSection(some).frame()
    indices = parts.indices(state.sketch)
    for index, data in zip(indices, parts.dump(state.sketch, indices), strict=True):
        yield PaneSection(index, len(data)).frame()
        for start in range(0, len(data), PIECE_BYTES):
            yield Frame(Kind.DATA, data[start : start + PIECE_BYTES])


def _spool_failure(error: OSError) -> UnavailableError:
    return UnavailableError(
        f"the service cannot keep a temporary copy of the sketch ({error.strerror}); "
        "give it a TMPDIR with room for the largest sketch"
    )
