"""One open file, how far it has been counted, and whether it still holds what was counted."""

import os
import socket
import tempfile
import time
import weakref
import zlib
from pathlib import Path
from typing import IO

import msgspec

from app.readers.transport.stream import BLOCK_BYTES, Stream, arrivals, decompressed, is_compressed
from app.sources.target import digest

HOST = digest(socket.gethostname())

_EDGE_BYTES = 4096


class Mark(msgspec.Struct, frozen=True, tag="lines/1"):
    """A place in a file. The checksums say which file, since names move and inodes are reused."""

    #: How many files were read under this name before. No two places then have one mark.
    rotations: int
    offset: int
    line: int
    #: CRC-32 of all the bytes before `offset`, and of the first few of them.
    checksum: int
    head: int
    #: The first bytes, from which the format was learnt.
    opening: int
    #: The length and CRC-32 of a last line after `offset` that was counted without its line break.
    loose: tuple[int, int] | None
    #: These only choose between files that all match, or say what to do if none does.
    inode: int
    modified_ns: int
    host: str


class Log:
    """Counted up to `offset`, where line number `line` begins."""

    def __init__(self, path: Path, *, unpack: bool = False) -> None:
        self.path = path
        self._original = path.open("rb", buffering=0)
        self._file: IO[bytes] = self._original
        weakref.finalize(self, self._original.close)
        self._start = 0
        if unpack and is_compressed(Stream([self.read(0, _EDGE_BYTES)])):
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._file.writelines(
                decompressed(Stream(arrivals(self._original)), None, lambda: None)
            )
            self._file.flush()
        self._start = self._hole()
        self.offset, self.line, self.checksum = 0, 1, 0
        self._first, self._last = self.read(0, _EDGE_BYTES), b""

    @property
    def status(self) -> os.stat_result:
        return os.fstat(self._original.fileno())

    @property
    def is_packed(self) -> bool:
        return self._file is not self._original

    @property
    def unread(self) -> int:
        return max(os.fstat(self._file.fileno()).st_size - self._start - self.offset, 0)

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

    def mark_after(self, data: bytes, rotations: int, opening: int, loose: bytes = b"") -> Mark:
        """Where `advance(data)` would lead."""
        status = self.status
        return Mark(
            rotations,
            self.offset + len(data),
            self.line + data.count(b"\n"),
            zlib.crc32(data, self.checksum),
            zlib.crc32((self._first[: self.offset] + data[:_EDGE_BYTES])[:_EDGE_BYTES]),
            opening,
            (len(loose), zlib.crc32(loose)) if loose else None,
            status.st_ino,
            status.st_mtime_ns,
            HOST,
        )

    def begins_as(self, mark: Mark) -> bool:
        return zlib.crc32(self.read(0, min(mark.offset, _EDGE_BYTES))) == mark.head

    def reach(self, mark: Mark) -> bool:
        """Advance to `mark`, and tell whether this is its file, with every byte as it was."""
        if not self.begins_as(mark) or not 0 <= mark.offset - self.offset <= self.unread:
            return False
        while data := self.peek(min(mark.offset - self.offset, BLOCK_BYTES)):
            self.advance(data)
        size, checksum = mark.loose or (0, 0)
        found = self.offset, self.checksum, zlib.crc32(self.read(self.offset, size))
        return found == (mark.offset, mark.checksum, checksum)

    def _hole(self) -> int:
        """The zeros in front of what a writer wrote at its old offset after a truncation."""
        if self.read(0, 4) != bytes(4):  # Fewer may be a character of UTF-16 or UTF-32.
            return 0
        at = 0
        while (block := self.read(at, BLOCK_BYTES)) and not block.strip(b"\0"):
            at += len(block)
        return at + len(block) - len(block.lstrip(b"\0"))
