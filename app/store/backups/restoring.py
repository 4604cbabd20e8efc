"""Reading a back-up into new shards, checked as it comes, one pane in memory at a time."""

from collections import deque
from collections.abc import AsyncIterator
from typing import TypeVar

import msgspec

from app.store.backups.archive import Frame, Kind, Reader, malformed
from app.store.backups.sections import (
    PaneSection,
    RecordsSection,
    Section,
    ShardSection,
    SketchSection,
    SourcesSection,
)
from app.store.backups.staging import Staging
from app.store.config import StoreConfig
from app.store.errors import BackupError, DamagedError, LimitError, UnavailableError
from app.store.limits import Usage, check_spec, largest_groups, largest_pane, too_many_sketches
from app.store.redis import scripts
from app.store.redis.formats import Blob, Manifest, UnreadableError, token
from app.store.redis.keys import check_name
from app.store.redis.shard import Shard
from app.store.tasks import Tasks
from app.store.values import Spec
from sketch import parts
from sketch.counters import snapshot
from sketch.errors import SettingsError, SketchError
from sketch.updates import times

S = TypeVar("S", bound=Section)


class _Sections:
    """A back-up that is still arriving, read with one frame of look-ahead."""

    def __init__(self, pieces: AsyncIterator[bytes]) -> None:
        self._pieces = pieces
        self._reader = Reader()
        self._frames: deque[Frame] = deque()

    async def take(self, shape: type[S]) -> S | None:
        """The next section, if it is of this shape."""
        frame = await self._take(shape.kind)
        try:
            return None if frame is None else msgspec.json.decode(frame.data, type=shape)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise malformed(error) from None

    async def data(self, size: int) -> list[bytes]:
        pieces = []
        while size > 0 and (frame := await self._take(Kind.DATA)):
            pieces.append(frame.data)
            size -= len(frame.data)
        if size:
            raise malformed("a pane does not have the size that it states")
        return pieces

    async def end(self) -> None:
        if not await self._take(Kind.END):
            raise malformed("its parts are out of order")
        async for piece in self._pieces:
            self._reader.read(piece)

    async def _take(self, kind: Kind) -> Frame | None:
        while not self._frames:
            if (piece := await anext(self._pieces, None)) is None:
                self._reader.finish()
            else:
                self._frames += self._reader.read(piece)
        return self._frames.popleft() if self._frames[0].kind == kind else None


class Restore:
    """All the sketches of one back-up, or none."""

    def __init__(
        self, pieces: AsyncIterator[bytes], staging: Staging, config: StoreConfig, tasks: Tasks
    ) -> None:
        self._sections = _Sections(pieces)
        self._staging = staging
        self._config = config
        self._tasks = tasks

    async def run(self) -> list[str]:
        """Restore them, and return their names."""
        staging = self._staging
        heartbeat = self._tasks.spawn(staging.keep_alive())
        try:
            while sketch := await self._sections.take(SketchSection):
                await self._stage(sketch.name, await self._spec(sketch))
            await self._sections.end()
            names = list(staging.records)
            await staging.commit()
            return names
        except (DamagedError, UnreadableError):
            raise UnavailableError("Redis lost part of the upload; restore again") from None
        finally:
            heartbeat.cancel()
            await self._tasks.finish(staging.abandon())

    async def _spec(self, sketch: SketchSection) -> Spec:
        check_name(sketch.name)
        if sketch.name in self._staging.records:
            raise malformed(f'it holds "{sketch.name}" twice')
        if len(self._staging.records) >= self._config.max_sketches:
            raise too_many_sketches(self._config)
        try:
            spec = Spec.from_dict(sketch.spec)
            await self._tasks.in_thread(check_spec, spec, self._config)
        except (SettingsError, LimitError) as error:
            raise BackupError(f'sketch "{sketch.name}" is refused: {error}') from None
        return spec

    async def _stage(self, name: str, spec: Spec) -> None:
        shards = await self._staging.add(name, spec)
        now = (await shards[0].look()).now
        for shard in shards:
            if not (section := await self._sections.take(ShardSection)):
                raise malformed(f'"{name}" lacks a shard')
            _check_newest(name, spec, section.newest, now)
            await self._fill(shard, spec, section)

    async def _fill(self, shard: Shard, spec: Spec, section: ShardSection) -> None:
        while some := await self._sections.take(SourcesSection):
            bookmarks = {
                name: msgspec.json.encode(bookmark).decode()
                for name, bookmark in some.sources.items()
            }
            await shard.restore({"sources": bookmarks})

        blobs: dict[int, Blob] = {}
        peak = size = 0
        while pane := await self._sections.take(PaneSection):
            is_kept = parts.is_possible(spec.settings, spec.window, section.newest, pane.index)
            if not is_kept or pane.index in blobs or pane.size > largest_pane(spec):
                raise malformed("a pane is repeated, too large, or outside its window")
            data = await self._tasks.in_thread(b"".join, await self._sections.data(pane.size))
            limit = largest_groups(spec) - size
            usage = await self._tasks.in_thread(
                _measure, spec, section.newest, pane.index, data, limit
            )
            peak, size = peak + usage.peak, size + usage.size
            blobs[pane.index] = blob = await self._tasks.in_thread(Blob.of, data)
            await shard.stage(blob, data, scripts.STAGE_WRITE)

        while found := await self._sections.take(RecordsSection):
            await shard.restore({"records": found.records, "keep_ms": found.keep_ms})

        empty = await shard.manifest()
        full = Manifest(token(), empty.mark, blobs, section.newest)
        await shard.publish(full, empty, [], spec.window)
        counts = {"updates": section.updates, "bound": Usage(peak, size).bound(spec)}
        if (await shard.restore(counts, durable=True)).checkpoint != full.id:
            raise DamagedError


def _check_newest(name: str, spec: Spec, newest: int | None, now: int) -> None:
    if newest is None:
        return
    window = spec.window
    if not (window and window.index(times.EARLIEST) <= newest <= window.index(times.LATEST)):
        raise malformed("a shard's newest pane is not a time")
    if newest > window.index(now + window.lead_ms):
        why = window.too_far_ahead(window.grid.start(newest), now)
        raise BackupError(f'sketch "{name}" is refused: its {why}')


def _measure(spec: Spec, newest: int | None, index: int, data: bytes, limit: int) -> Usage:
    """Load one part of a sketch as workers will, which proves it sound, and measure it."""
    try:
        if spec.window is None:
            spec.settings.require_same(snapshot.unpack(data).settings())
        if parts.size_of_dump(spec.settings, data) > limit:
            raise malformed("its groups are far beyond their group_memory")
        sketch = parts.restore(spec.settings, spec.window, newest, {index: data})
    except SketchError as error:
        raise malformed(error) from None
    if set(parts.indices(sketch)) - {index}:
        raise malformed("a group is in the wrong bucket")
    return Usage.of(sketch)
