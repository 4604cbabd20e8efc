"""Sends the next lines of an open log, each time with the mark that follows them."""

import os
from collections import deque
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from pathlib import Path

import msgspec

from app.readers import Chunk, Feed, ReadError
from app.readers.errors import too_long
from app.readers.feeds import SKIP_OR_RAISE_LIMIT
from app.sources.backlog import backlog_warning, is_backlog
from app.sources.errors import SourceError
from app.sources.files import damage
from app.sources.files.log import UNREAD, Log, Mark, Opening
from app.sources.replays import StoredHistory
from app.sources.target import Target

OPENING_BYTES = 2**16


class Step(Enum):
    """How an attempt to send a file's next records ended."""

    SENT = auto()
    NOTHING_NEW = auto()
    TRUNCATED = auto()


def replaced(path: Path, source: str, *, begins_alike: bool = False) -> SourceError:
    other_fix = " If it has only lost its end, go on with --start end." * begins_alike
    return SourceError(
        f'{path} has been replaced or changed since it was counted as the source "{source}"; '
        f"to count all of it as well, give it another --source.{other_fix}"
    )


class Sender:
    """Counts the lines of one source, whichever file they are in.

    `log` is the file that `mark` is in, or `None` if there is no mark or its file is lost.
    """

    _target: Target
    _history: StoredHistory

    def __init__(self, path: Path, source: str) -> None:
        self._path, self._source = path, source
        self.mark: Mark | None = None
        self.log: Log | None = None
        #: Whether the next lines may have been waiting since before the reader started.
        self.is_catching_up = True
        self._feed: Feed | None = None
        self._losses: deque[object] = deque(maxlen=100)

    def resume(self, target: Target, mark: Mark | None) -> None:
        """Go on from `mark`. Its file is kept if it is open, as it may have no name by now."""
        same = mark and self.mark and mark.rotations == self.mark.rotations
        self.use(
            self.log if mark and same and self.log and self.log.advance_to_mark(mark) else None
        )
        self._target, self.mark, self.is_catching_up = target, mark, True
        self._history = StoredHistory((mark or UNREAD).events)

    def use(self, log: Log | None) -> None:
        self.log, self._feed = log, None

    def note_loss(self, text: str) -> None:
        """Report a loss once, though every poll meets it until the mark has left its file."""
        if (loss := (self.mark and self.mark.rotations, text)) not in self._losses:
            self._losses.append(loss)
            self._target.note_loss(self._source, text)

    def is_current(self, log: Log) -> bool:
        try:
            return os.path.samestat(log.status, self._path.stat())
        except FileNotFoundError:
            return False

    def step(self, log: Log) -> Step:
        """Send the next whole records."""
        size, limit = self._target.step_bytes, self._target.limits.line_bytes
        while data := log.peek(size):
            broken = damage.find(data, limit)
            lines = data[: broken.start if broken else data.rfind(b"\n") + 1]
            chunk, used, opening = self._read(log, lines)
            # A header alone would not tell this file from the next, so the mark waits for a row.
            rows = len(chunk.batch) + chunk.skipped + chunk.unmatched + chunk.left_out
            is_header = not (rows or broken or len(data) == size or self._history.table.name)
            if used and (not is_header or self.log is log or self.mark is None):
                self._send(log, chunk, data[:used], opening)
                return Step.SENT
            if broken:
                return self._skip_damage(log, broken)
            if len(data) < size:
                break
            if size > limit:
                raise self.error_in(log, too_long(limit, line=log.line))
            size *= 2
        return Step.TRUNCATED if data is None else Step.NOTHING_NEW

    def _skip_damage(self, log: Log, broken: damage.Damage) -> Step:
        limit, is_long = self._target.limits.line_bytes, broken.zeros is None
        line = log.line + log.read(log.offset, broken.start).count(b"\n")
        if is_long and not self._target.options.skip_bad:
            raise self.error_in(
                log, ReadError(too_long(limit).cause, SKIP_OR_RAISE_LIMIT, line=line)
            )
        if (end := damage.end_of(broken, log)) is None:
            return Step.NOTHING_NEW
        opening = self._opening(log)
        log.advance_to(end)
        if log.offset < end:
            return Step.TRUNCATED
        self.note_loss(
            f"line {line:,} of {log.path.name} is longer than {limit:,} bytes, and is not counted."
            if is_long
            else f"{log.path.name} has zeros in place of some lines, at line {line:,}, as after a "
            "crash; those are not counted."
        )
        self.store(log, opening or Opening(0, log.offset, log.line))
        return Step.SENT

    def count_last_line(self, log: Log) -> None:
        """Count a last line that has no line break, as a file that is not followed may end so."""
        limit = self._target.limits.line_bytes
        rest = log.peek(limit + 1)
        if rest is None:
            raise replaced(self._path, self._source)
        if damage.find(rest, limit):
            self._target.progress.say(f"{log.path}: line {log.line:,} has no end, and is left out.")
            return
        if not rest.strip() or len(rest) == self._unfinished_bytes(log):
            return
        # The next run reads this line again, so it must not find the line in the history.
        counted = self._history.stored()
        chunk, used, opening = self._read(log, rest + b"\n")
        self._history = StoredHistory(counted)
        if used > len(rest):
            self._send(log, chunk, b"", opening, unfinished=rest)
        elif b"\n" in rest.strip() or log.offset:
            raise self.error_in(
                log, ReadError("a record opens here and never closes", line=log.line)
            )

    def _opening(self, log: Log) -> Opening | None:
        """The opening of `log`, if that has been counted already."""
        mark = self.mark
        if log is self.log and mark and log.offset > mark.begins[0]:
            return Opening(mark.opening, *mark.begins)
        return None

    def _read(
        self, log: Log, lines: bytes, history: StoredHistory | None = None
    ) -> tuple[Chunk, int, Opening]:
        """The updates of `lines`, the bytes that they take, and the file's opening."""
        try:
            if opening := self._opening(log):
                feed = self._feed = self._feed or self._resumed_feed(log, opening)
            else:
                size = lines.find(b"\n", OPENING_BYTES) + 1 or len(lines)
                opening = Opening(size, log.offset, log.line)
                feed = self._target.feed(self._path.name)
                feed.open(b"\n" * (log.line - 1) + lines[:size])
            return *feed.lines(lines, log.line, history or self._history), opening
        except ReadError as error:
            raise self.error_in(log, error) from None

    def _resumed_feed(self, log: Log, opening: Opening) -> Feed:
        """A feed that learns the format from the same bytes as the first one did."""
        feed, head = self._target.feed(self._path.name), log.read(opening.offset, opening.size)
        with suppress(ReadError):  # Their rows settle such things as the decimal mark.
            feed.lines(b"\n" * (opening.line - 1) + head.removesuffix(b"\n") + b"\n")
        start = 0
        while block := log.read(start, min(log.offset - start, 2 * self._target.limits.line_bytes)):
            block = block[: block.rfind(b"\n") + 1] or block
            feed.recall(block)
            start += len(block)
        return feed

    def _unfinished_bytes(self, log: Log) -> int:
        unfinished = self.mark.unfinished if self.mark and log is self.log else None
        return unfinished[0] if unfinished else 0

    def _send(
        self, log: Log, chunk: Chunk, data: bytes, opening: Opening, unfinished: bytes = b""
    ) -> None:
        mark, size = self.mark, self._unfinished_bytes(log)
        if mark and size:
            # The unfinished line is in `chunk` as it stands now, so take back its earlier count.
            line = log.read(log.offset, size) + b"\n"
            half, _, _ = self._read(log, line, StoredHistory(mark.events))
            chunk = Chunk.concat([replace(half, batch=half.batch.scaled(-1), skipped=0), chunk])
        if self.is_catching_up and len(chunk.batch):
            self.is_catching_up = False
            if is_backlog(self._target, mark.modified_ns // 10**6 if mark else 0):
                waiting = f"the lines that were waiting in {self._path}"
                self._target.progress.complain(backlog_warning(waiting, "COLUMN"))
        self.store(log, opening, chunk, data, unfinished)

    def store(
        self,
        log: Log,
        opening: Opening,
        chunk: Chunk | None = None,
        data: bytes = b"",
        unfinished: bytes = b"",
    ) -> None:
        """Count `chunk`, and move the mark to the end of `data`, which comes next in `log`."""
        rotations = self.mark.rotations + (log is not self.log) if self.mark else 0
        mark = log.mark_after(data, rotations, opening, unfinished)
        mark = msgspec.structs.replace(mark, events=self._history.stored())
        if log.was_compressed and self.mark:  # Its own time may be that of its compression.
            mark = msgspec.structs.replace(mark, modified_ns=self.mark.modified_ns)
        self._move(log, mark, chunk, log.unread - len(data) - len(unfinished))
        log.advance(data)
        if log is not self.log:
            self.use(log)

    def heartbeat(self) -> None:
        if self.mark is None:
            self._target.move(self._source, UNREAD, None, f"waiting for {self._path.name}", 0)
        else:
            self._move(self.log, self.mark, None, self.log.unread if self.log else 0)

    def _move(self, log: Log | None, mark: Mark, chunk: Chunk | None, behind: int) -> None:
        if not (log and self.is_current(log)) and self._path.exists():
            behind += self._path.stat().st_size
        last_line = mark.line if mark.unfinished else mark.line - 1
        note = f"line {last_line:,} of {(log.path if log else self._path).name}"
        self._target.move(self._source, mark, chunk, note, max(behind, 0))
        self.mark = mark

    def error_in(self, log: Log, error: ReadError) -> SourceError:
        return SourceError(f"{log.path}: {self._target.progress.describe(error)}")
