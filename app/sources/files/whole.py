"""A file that can be read only from its start: compressed, Parquet, Arrow or a JSON document."""

import zlib
from pathlib import Path
from typing import IO

import msgspec
from msgspec.structs import replace

from app.readers import Chunk, ReadError, read
from app.readers.transport.stream import BLOCK_BYTES
from app.sources.digests import digest
from app.sources.errors import SourceError
from app.sources.files.sender import replaced
from app.sources.loop import Reader
from app.sources.target import Target

_UPDATE_BYTES = 16


class Count(msgspec.Struct, frozen=True, tag="whole/1"):
    """The first `updates` of a file whose first `size` bytes have this CRC-32."""

    size: int
    checksum: int
    updates: int
    complete: bool
    #: A digest of the last of them, which may have been made of half a line.
    last: str | None = None


class WholeFile(Reader):
    """Reads it all again, and passes over the updates that have been counted."""

    follows = False

    def __init__(self, path: Path, source: str) -> None:
        self._path, self._source = path, source

    def run(self, target: Target) -> None:
        counted = target.position(self._source, Count) or Count(0, 0, 0, complete=False)
        with self._path.open("rb") as file:
            checksum = _checksum(file, counted.size, 0)
            if (file.tell(), checksum) != (counted.size, counted.checksum):
                raise replaced(self._path, self._source)
            checksum = _checksum(file, self._path.stat().st_size - counted.size, checksum)
            if not (counted.complete and file.tell() == counted.size):
                try:
                    at = Count(file.tell(), checksum, counted.updates, False, counted.last)
                    self._send(target, file, at)
                except ReadError as error:
                    raise SourceError(f"{self._path}: {target.progress.describe(error)}") from None

    def _send(self, target: Target, file: IO[bytes], at: Count) -> None:
        file.seek(0)
        seen, step = 0, target.step_bytes // _UPDATE_BYTES
        for chunk in read(
            file, target.settings, target.options, target.limits, hint=self._path.name
        ):
            first, seen = seen, seen + len(chunk.batch)
            if first >= at.updates:
                target.progress.note_rows(chunk)
            elif at.updates <= seen and at.last not in (None, _digest(chunk, at.updates - first)):
                raise self._changed(at)
            while at.updates < seen:
                start = at.updates - first
                part = Chunk(chunk.settings, chunk.batch.take(slice(start, start + step)))
                count = len(part.batch)
                at = replace(at, updates=at.updates + count, last=_digest(part, count))
                self._move(target, at, part, max(at.size - file.tell(), 0))
        if seen < at.updates:
            raise self._changed(at)
        self._move(target, replace(at, complete=True), None, 0)

    def _changed(self, at: Count) -> SourceError:
        return SourceError(
            f"{self._path}: update {at.updates:,} is not what was counted. Give the same flags as "
            "before; or, if its line was only half written then, count into a new sketch."
        )

    def _move(self, target: Target, at: Count, chunk: Chunk | None, behind: int) -> None:
        target.move(self._source, at, chunk, f"update {at.updates:,} of {self._path.name}", behind)


def _digest(chunk: Chunk, number: int) -> str:
    """The digest of one of the chunk's updates, counting from 1."""
    one = chunk.batch.take([number - 1])
    return digest([part.tolist() for part in (one.keys, one.deltas, one.times) if part is not None])


def _checksum(file: IO[bytes], size: int, checksum: int) -> int:
    """`checksum`, carried on over the next `size` bytes."""
    while size > 0 and (block := file.read(min(size, BLOCK_BYTES))):
        size, checksum = size - len(block), zlib.crc32(block, checksum)
    return checksum
