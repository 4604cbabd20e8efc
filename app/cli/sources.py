"""The files named on the command line, told apart by their first bytes."""

import fcntl
import io
import os
import select
import stat
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from app.cli.arguments import STANDARD_STREAM
from sketch.snapshot import MAGIC

_PIPE_BYTES = 2**20
_GATHER_SECONDS = 0.1


class Source:
    """A data file or a snapshot, to be read once."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.name = "standard input" if path == STANDARD_STREAM else path
        self._reading: io.RawIOBase | None = None
        file = self._open()
        status = os.fstat(file.fileno())
        self.size = status.st_size if stat.S_ISREG(status.st_mode) and status.st_size else None
        if self.size is None:
            self._pipe: _Pipe | None = _Pipe(file)
            self.is_snapshot = self._pipe.starts_with(MAGIC)
        else:
            # Closed until its turn: a shell pattern may name more files than can be open at once.
            with file:
                self._pipe = None
                self.is_snapshot = os.pread(file.fileno(), len(MAGIC), file.tell()) == MAGIC

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        self._reading = self._pipe or self._open()
        with io.BufferedReader(self._reading) as file:
            yield file

    @property
    def position(self) -> int:
        """The bytes read so far of a file of known size. Any thread may ask."""
        try:
            return self._reading.tell() if self._reading else 0
        except (OSError, ValueError):  # A pipe, or read to its end and closed.
            return self.size or 0

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this file's name in front of a refusal."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from error

    def _open(self) -> io.FileIO:
        if self.path == STANDARD_STREAM:
            return io.FileIO(sys.stdin.fileno(), closefd=False)
        return io.FileIO(self.path)


def open_sources(paths: Sequence[str]) -> list[Source]:
    """Look at every file before any work starts, so that a mistyped name costs no wait."""
    if paths.count(STANDARD_STREAM) > 1:
        raise ValueError("- is given twice, but standard input can be read only once.")
    return [Source(path) for path in paths]


class _Pipe(io.RawIOBase):
    """A stream that cannot seek, whose reads come back full or after a short wait.

    The readers take a short read for a trickle and make a batch of it at once. A busy pipe gives
    short reads too, and would otherwise be counted in batches too small to be fast.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self._head = b""
        self._ended = False
        self._poll = select.poll()
        self._poll.register(file, select.POLLIN)
        with suppress(AttributeError, OSError):  # Only Linux has it, and only for a real pipe.
            fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def starts_with(self, prefix: bytes) -> bool:
        """Waits for no more bytes than it takes to tell."""
        while self._head != prefix and prefix.startswith(self._head) and not self._ended:
            self._poll.poll()
            more = self._file.read(len(prefix) - len(self._head))
            self._head += more or b""
            self._ended = more == b""
        return self._head == prefix

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer)
        filled = min(len(self._head), len(view))
        view[:filled], self._head = self._head[:filled], self._head[filled:]
        deadline = time.monotonic() + _GATHER_SECONDS
        while filled < len(view) and not self._ended:
            wait = deadline - time.monotonic()
            if filled and (wait <= 0 or not self._poll.poll(1000 * wait)):
                break
            self._poll.poll()  # Another process may have made the descriptor non-blocking.
            count = self._file.readinto(view[filled:])
            filled += count or 0
            self._ended = count == 0
        return filled

    def close(self) -> None:
        self._file.close()
        super().close()
