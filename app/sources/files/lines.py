"""A file of lines, read on from its stored offset, and if it is followed, through its rotations."""

import os
import time
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from pathlib import Path

import msgspec

from app.readers import Chunk, Feed, ReadError
from app.readers.errors import too_long
from app.sources.errors import SourceError
from app.sources.files import rotation
from app.sources.files.log import HOST, Log, Mark
from app.sources.target import Target

_POLL_SECONDS = 0.2
# A writer goes on with a renamed file until it is told to open the new one.
_GRACE_SECONDS = 2.0
OPENING_BYTES = 2**16


class _Step(Enum):
    """How an attempt to send a file's next records ended."""

    SENT = auto()
    NOTHING_NEW = auto()
    TRUNCATED = auto()


def replaced(path: Path, source: str) -> SourceError:
    return SourceError(
        f'{path} has been replaced or changed since it was counted as the source "{source}"; '
        "to count all of it as well, give it another --source."
    )


class LineFile:
    """`_log` is the file that `_mark` is in, or `None` if there is no mark or its file is lost."""

    _target: Target

    def __init__(self, path: Path, source: str, follows: bool) -> None:
        self.follows = follows
        self._path, self._source = path, source
        self._mark: Mark | None = None
        self._log: Log | None = None
        self._feed: Feed | None = None

    def run(self, target: Target) -> None:
        before, mark = self._mark, target.position(self._source, Mark)
        self._target, self._mark, self._feed = target, mark, None
        # Going on with the open file spares reading it again, and it may have no name by now.
        same = mark and before and mark.rotations == before.rotations
        if mark and not (same and self._log and self._log.reach(mark)):
            self._find(mark, lossless=False)
        if self.follows:
            self._follow()
        log = self._log or Log(self._path)
        while self._step(log) is _Step.SENT:
            pass
        self._count_last_line(log)
        target.create()

    def _follow(self) -> None:
        if not self._path.exists():
            self._target.progress.say(f"waiting for {self._path}, which does not exist.")
        while True:
            log, mark = self._log, self._mark
            step = self._step(log) if log else _Step.NOTHING_NEW
            if step is _Step.SENT:
                if log and log.unread >= self._target.step_bytes:
                    continue
            elif log and mark and (step is _Step.TRUNCATED or log.status.st_nlink == 0):
                self._find(mark, lossless=step is not _Step.TRUNCATED)
                continue
            elif not self._begin_next() and self._target.is_due(self._source):
                self._show_life()
            time.sleep(_POLL_SECONDS)  # It has caught up, so let some lines gather.

    def _find(self, mark: Mark, *, lossless: bool) -> None:
        """Look for the file of `mark`. It is `lossless` if that has been read to its end."""
        path, self._feed = self._path, None
        if not self.follows:
            self._log = Log(path)
            if not self._log.reach(mark):
                raise replaced(path, self._source)
            return
        self._log = rotation.find(path, mark)
        if self._log is None:
            # Rotation gives a file other first lines, and happens on one machine.
            if (mark.offset and path.exists() and Log(path).begins_as(mark)) or mark.host != HOST:
                raise replaced(path, self._source)
            if not lossless:
                self._target.progress.say(
                    f"{path} was truncated or replaced, and there is no copy of it beside it; "
                    f"anything after its line {mark.line - 1:,} is not counted."
                )

    def _begin_next(self) -> bool:
        """Take the first step in a later file. The mark stays in the old one until then."""
        log, mark = self._log, self._mark
        if mark is None:
            return self._path.exists() and self._step(Log(self._path)) is _Step.SENT
        if log and self._is_current(log):
            return False
        for later in rotation.successors(self._path, log, mark):
            if log and log.quiet_seconds < _GRACE_SECONDS:
                break
            if log and self._step(log) is not _Step.NOTHING_NEW:
                break
            if (step := self._step(later)) is not _Step.NOTHING_NEW:
                if step is _Step.SENT and log and log.unread and not mark.loose:
                    self._target.progress.say(
                        f"{self._path} was rotated in the middle of line {log.line:,}, "
                        "which is not counted."
                    )
                return step is _Step.SENT
        return False

    def _is_current(self, log: Log) -> bool:
        try:
            return os.path.samestat(log.status, self._path.stat())
        except FileNotFoundError:
            return False

    def _step(self, log: Log) -> _Step:
        """Send the next whole records."""
        size, limit = self._target.step_bytes, self._target.limits.line_bytes
        while data := log.peek(size):
            chunk, used, opening = self._read(log, data[: data.rfind(b"\n") + 1])
            # A header alone would not tell this file from the next, so the mark waits for a row.
            rows = len(chunk.batch) + chunk.skipped + chunk.unmatched + chunk.left_out
            if used and (rows or len(data) == size or self._log is log or self._mark is None):
                self._send(log, chunk, data[:used], opening)
                return _Step.SENT
            if len(data) < size:
                break
            if size > limit:
                raise self._blame(log, too_long(limit, line=log.line))
            size *= 2
        return _Step.TRUNCATED if data is None else _Step.NOTHING_NEW

    def _count_last_line(self, log: Log) -> None:
        """A file that is not followed may be complete without a last line break."""
        rest = log.peek(log.unread)
        if rest is None:
            raise replaced(self._path, self._source)
        if not rest.strip() or len(rest) == self._loose(log):
            return
        chunk, used, opening = self._read(log, rest + b"\n")
        if used > len(rest):
            self._send(log, chunk, b"", opening, loose=rest)
        elif b"\n" in rest.strip() or log.offset:
            raise self._blame(log, ReadError("a record opens here and never closes", line=log.line))

    def _read(self, log: Log, lines: bytes) -> tuple[Chunk, int, int]:
        """The updates of `lines`, the bytes that they take, and the length of the opening."""
        try:
            if log is self._log and self._mark and log.offset:
                opening = self._mark.opening
                feed = self._feed = self._feed or self._resumed_feed(log, opening)
            else:
                opening = lines.find(b"\n", OPENING_BYTES) + 1 or len(lines)
                feed = self._target.feed(self._path.name)
                feed.open(lines[:opening])
            return *feed.lines(lines, log.line), opening
        except ReadError as error:
            raise self._blame(log, error) from None

    def _resumed_feed(self, log: Log, opening: int) -> Feed:
        """It learns from the same bytes as the first one did, and so reads the same format."""
        feed = self._target.feed(self._path.name)
        with suppress(ReadError):  # Their rows settle such things as the decimal mark.
            feed.lines(log.read(0, opening).removesuffix(b"\n") + b"\n")
        start = 0
        while block := log.read(start, min(log.offset - start, 2 * self._target.limits.line_bytes)):
            block = block[: block.rfind(b"\n") + 1] or block
            feed.recall(block)
            start += len(block)
        return feed

    def _loose(self, log: Log) -> int:
        return self._mark.loose[0] if log is self._log and self._mark and self._mark.loose else 0

    def _send(self, log: Log, chunk: Chunk, data: bytes, opening: int, loose: bytes = b"") -> None:
        if size := self._loose(log):  # That line has been read again, as it stands now.
            half, _, _ = self._read(log, log.read(log.offset, size) + b"\n")
            chunk = Chunk.concat([replace(half, batch=half.batch.scaled(-1), skipped=0), chunk])
        rotations = self._mark.rotations + (log is not self._log) if self._mark else 0
        mark = log.mark_after(data, rotations, opening, loose)
        if log.is_packed and self._mark:  # Its own time may be that of its compression.
            mark = msgspec.structs.replace(mark, modified_ns=self._mark.modified_ns)
        self._move(log, mark, chunk, log.unread - len(data) - len(loose))
        log.advance(data)
        if log is not self._log:
            self._log, self._feed = log, None

    def _show_life(self) -> None:
        if self._mark is None:
            self._target.create()
        else:
            self._move(self._log, self._mark, None, self._log.unread if self._log else 0)

    def _move(self, log: Log | None, mark: Mark, chunk: Chunk | None, behind: int) -> None:
        if not (log and self._is_current(log)) and self._path.exists():
            behind += self._path.stat().st_size
        note = (
            f"line {mark.line - (mark.loose is None):,} of {(log.path if log else self._path).name}"
        )
        self._target.move(self._source, mark, chunk, note, max(behind, 0))
        self._mark = mark

    def _blame(self, log: Log, error: ReadError) -> SourceError:
        return SourceError(f"{log.path}: {self._target.progress.describe(error)}")
