"""The back-up file, as a run of frames. docs/internals/stored-formats.md lays it out.

Each frame ends in a checksum of the whole file so far. So a frame is verified before it is used,
in little memory, and none can be left out, repeated or moved.
"""

import hashlib
import struct
from enum import IntEnum
from typing import NamedTuple

from app.store.errors import BackupError

MAGIC = b"\x89TSB\r\n\x1a\n"
VERSION = 1

_PREAMBLE = struct.Struct("<8sI")
_HEADER = struct.Struct("<BI")  # Kind, length.
_CHECKSUM_BYTES = 16
_MAX_FRAME_BYTES = 2**20
_FIX = "use another copy, or back up again"


class Kind(IntEnum):
    """What a frame holds. The first five hold the JSON of a section (see sections.py)."""

    SKETCH = 1
    SHARD = 2
    SOURCES = 3
    PANE = 4
    RECORDS = 5
    DATA = 6
    END = 7
    FAILURE = 8  # In place of the rest: why the service could not go on.


class Frame(NamedTuple):
    kind: int
    data: bytes = b""


class Writer:
    def __init__(self) -> None:
        self._checksum = hashlib.sha256()
        self._preamble = _PREAMBLE.pack(MAGIC, VERSION)

    def write(self, frame: Frame) -> bytes:
        """The next bytes of the file."""
        assert len(frame.data) <= _MAX_FRAME_BYTES
        data = self._preamble + _HEADER.pack(frame.kind, len(frame.data)) + frame.data
        self._preamble = b""
        self._checksum.update(data)
        return data + self._checksum.digest()[:_CHECKSUM_BYTES]


class Reader:
    def __init__(self) -> None:
        self._checksum = hashlib.sha256()
        self._pending = bytearray()
        self._verified = 0
        self._ended = False

    def read(self, data: bytes) -> list[Frame]:
        """The frames that the next bytes of the file complete."""
        self._pending += data
        if not self._verified:
            self._read_preamble()
        frames = []
        while self._verified and not self._ended and (frame := self._read_frame()):
            if frame.kind == Kind.FAILURE:
                reason = frame.data.decode(errors="replace")
                raise BackupError(f"the service could not finish this back-up: {reason}")
            self._ended = frame.kind == Kind.END
            frames.append(frame)
        if self._ended and self._pending:
            raise BackupError(
                f"the back-up goes on past its end at byte {self._verified:,}; {_FIX}."
            )
        return frames

    def finish(self) -> None:
        """There are no more bytes."""
        if not self._ended:
            size = self._verified + len(self._pending)
            raise BackupError(f"the back-up is cut short at byte {size:,}; {_FIX}.")

    def _read_preamble(self) -> None:
        if not MAGIC.startswith(self._pending[: len(MAGIC)]):
            raise BackupError(
                "this is not a topsketch back-up; give a file that `topsketch backup` wrote, "
                "uncompressed. A snapshot goes in with `topsketch send`."
            )
        if len(self._pending) >= _PREAMBLE.size:
            if (version := _PREAMBLE.unpack_from(self._pending)[1]) > VERSION:
                raise BackupError(
                    f"the back-up has format version {version}, newer than this release's "
                    f"{VERSION}; upgrade topsketch."
                )
            self._checksum.update(self._pending[: _PREAMBLE.size])
            self._advance(_PREAMBLE.size)

    def _read_frame(self) -> Frame | None:
        if len(self._pending) < _HEADER.size:
            return None
        kind, length = _HEADER.unpack_from(self._pending)
        if length > _MAX_FRAME_BYTES:
            raise self._damaged()
        end = _HEADER.size + length
        if len(self._pending) < end + _CHECKSUM_BYTES:
            return None
        data = bytes(self._pending[:end])
        self._checksum.update(data)
        if not self._checksum.digest().startswith(self._pending[end : end + _CHECKSUM_BYTES]):
            raise self._damaged()
        self._advance(end + _CHECKSUM_BYTES)
        return Frame(kind, data[_HEADER.size :])

    def _advance(self, size: int) -> None:
        del self._pending[:size]
        self._verified += size

    def _damaged(self) -> BackupError:
        return BackupError(
            f"the back-up fails its checksum after byte {self._verified:,}, so it is damaged; "
            f"{_FIX}."
        )


def malformed(cause: object) -> BackupError:
    """The error for frames that pass their checksums but that topsketch did not write."""
    return BackupError(f"the back-up is malformed ({cause}); {_FIX}.")
