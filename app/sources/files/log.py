"""One open file, how far it has been counted, and whether it still holds what was counted.

A file is known by its contents, so each start reads again all that was counted, to check it. A new
file that begins exactly as the old one did cannot be told from it; times in the lines rule that
out. A compressed file is first decompressed into TMPDIR.
"""

import os
import re
import socket
import tempfile
import time
import weakref
import zlib
from pathlib import Path
from typing import IO, NamedTuple

import msgspec

from app.readers import ReadError
from app.readers.transport.stream import BLOCK_BYTES, Stream, arrivals, decompressed, is_compressed
from app.sources.digests import digest
from app.sources.errors import SourceError
from app.sources.replays import Events

HOST = digest(socket.gethostname())

_EDGE_BYTES = 4096
# One line may be a header, and so may any number of comments.
_FIRST_LINES = re.compile(rb"(?:#.*\n)*+.*\n.*\n")


class Opening(NamedTuple):
    """The bytes of a file from which its format is learnt."""

    size: int
    offset: int
    line: int


class Mark(msgspec.Struct, frozen=True, omit_defaults=True, tag="lines/1"):
    """A place in a file. The checksums say which file, since names move and inodes are reused."""

    #: How many files were read under this name before. No two places then have one mark.
    rotations: int
    offset: int
    line: int
    #: CRC-32 of all the bytes before `offset`, and of the first few of them.
    checksum: int
    head: int
    #: How many bytes the format was learnt from.
    opening: int
    #: The length and CRC-32 of a last line after `offset` that was counted without its line break.
    unfinished: tuple[int, int] | None = msgspec.field(name="loose")
    #: These only choose between files that all match, or say what to do if none does.
    inode: int
    modified_ns: int
    host: str
    #: The offset and line number at which the opening begins, if the file's start was damaged.
    begins: tuple[int, int] = (0, 1)
    #: The length and CRC-32 of the first lines, by which a file that has lost its tail is known.
    first_lines: tuple[int, int] | None = msgspec.field(default=None, name="top")
    #: For Debezium's events, what those before `offset` have shown.
    events: Events | None = None


#: The position of a source that is still waiting for its first line.
UNREAD = Mark(0, 0, 1, 0, 0, 0, None, 0, 0, "")


class Log:
    """An open file. It is counted up to `offset`, where line number `line` begins."""

    def __init__(self, path: Path, *, decompress: bool = False) -> None:
        self.path = path
        self._original = path.open("rb", buffering=0)
        self._file: IO[bytes] = self._original
        weakref.finalize(self, self._original.close)
        self._start = 0
        if decompress and is_compressed(Stream([self.read(0, _EDGE_BYTES)])):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            try:
                self._file.writelines(
                    decompressed(Stream(arrivals(self._original)), None, lambda: None)
                )
            except ReadError as error:
                raise SourceError(f"{path}: {error.cause}; repair it, or move it away.") from None
            self._file.flush()
        # A writer that keeps its offset after a truncation leaves zeros in front. Fewer than four
        # may be a character of UTF-16 or UTF-32.
        self._start = self.after_zeros(0) if self.read(0, 4) == bytes(4) else 0
        self.offset, self.line, self.checksum = 0, 1, 0
        self._first, self._last = self.read(0, _EDGE_BYTES), b""

    @property
    def status(self) -> os.stat_result:
        return os.fstat(self._original.fileno())

    @property
    def was_compressed(self) -> bool:
        return self._file is not self._original

    @property
    def size(self) -> int:
        return os.fstat(self._file.fileno()).st_size - self._start

    @property
    def unread(self) -> int:
        return max(self.size - self.offset, 0)

    @property
    def quiet_seconds(self) -> float:
        return abs(time.time() - self.status.st_mtime)

    def read(self, start: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, self._start + start)

    def peek(self, size: int) -> bytes | None:
        """What comes next; `None` if the file was truncated, even if it has grown again since."""
        data = self.read(self.offset, size)
        # Checked afterwards, so that a truncation cannot slip in between the check and the read.
        edges = (0, self._first), (self.offset - len(self._last), self._last)
        return data if all(self.read(at, len(edge)) == edge for at, edge in edges) else None

    def advance(self, data: bytes) -> None:
        if self.offset < _EDGE_BYTES:
            self._first = max(self._first, (self._last + data)[:_EDGE_BYTES], key=len)
        self._last = (self._last + data[-_EDGE_BYTES:])[-_EDGE_BYTES:]
        self.offset += len(data)
        self.line += data.count(b"\n")
        self.checksum = zlib.crc32(data, self.checksum)

    def advance_to(self, offset: int) -> None:
        while data := self.peek(min(offset - self.offset, BLOCK_BYTES)):
            self.advance(data)

    def mark_after(self, data: bytes, rotations: int, opening: Opening, unfinished: bytes) -> Mark:
        """The mark that the log would have after `advance(data)`."""
        status, head = self.status, (self._first[: self.offset] + data[:_EDGE_BYTES])[:_EDGE_BYTES]
        first = _FIRST_LINES.match(head)
        return Mark(
            rotations,
            self.offset + len(data),
            self.line + data.count(b"\n"),
            zlib.crc32(data, self.checksum),
            zlib.crc32(head),
            opening.size,
            (len(unfinished), zlib.crc32(unfinished)) if unfinished else None,
            status.st_ino,
            status.st_mtime_ns,
            HOST,
            (opening.offset, opening.line),
            (first.end(), zlib.crc32(first[0])) if first else None,
        )

    def begins_as(self, mark: Mark) -> bool:
        return zlib.crc32(self.read(0, min(mark.offset, _EDGE_BYTES))) == mark.head

    def has_lost_its_tail(self, mark: Mark) -> bool:
        """Whether a file that does not reach `mark` has its inode and first lines all the same."""
        if mark.first_lines is None or self.status.st_ino != mark.inode:
            return False
        size, checksum = mark.first_lines
        return zlib.crc32(self.read(0, size)) == checksum

    def advance_to_mark(self, mark: Mark) -> bool:
        """Advance to `mark`, and tell whether this is its file, with every byte as it was."""
        if not self.begins_as(mark) or not 0 <= mark.offset - self.offset <= self.unread:
            return False
        self.advance_to(mark.offset)
        size, checksum = mark.unfinished or (0, 0)
        found = self.offset, self.checksum, zlib.crc32(self.read(self.offset, size))
        return found == (mark.offset, mark.checksum, checksum)

    def after_zeros(self, at: int) -> int:
        while (block := self.read(at, BLOCK_BYTES)) and not block.strip(b"\0"):
            at += len(block)
        return at + len(block) - len(block.lstrip(b"\0"))
