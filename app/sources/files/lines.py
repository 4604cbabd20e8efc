"""A file of lines, read on from its stored offset, and if it is followed, through its rotations."""

import time
from pathlib import Path

from app.readers import ReadError
from app.sources.files import damage
from app.sources.files.log import HOST, UNREAD, Log, Mark, Opening
from app.sources.files.rotation import Rotation
from app.sources.files.sender import OPENING_BYTES, Sender, Step, replaced
from app.sources.loop import Reader
from app.sources.target import Target

_POLL_SECONDS = 0.2
# A writer goes on with a renamed file until it is told to open the new one.
_GRACE_SECONDS = 2.0


class LineFile(Reader):
    """With `at_end`, a source that has no position skips the lines that are there already."""

    _target: Target

    def __init__(
        self, path: Path, source: str, follows: bool, olddir: Path | None, at_end: bool
    ) -> None:
        self.follows = follows
        self._path, self._source, self._at_end = path, source, at_end
        self._rotation, self._sender = Rotation(path, olddir), Sender(path, source)

    def run(self, target: Target) -> None:
        self._target, stored = target, target.position(self._source, Mark)
        mark = None if stored == UNREAD else stored
        self._sender.resume(target, mark)
        if mark and not self._sender.log:
            self._find(mark, lossless=False)
        if stored is None and self._at_end and self._path.exists():
            self._begin_at_end(Log(self._path))
        if self.follows:
            self._follow()
        log = self._sender.log or Log(self._path)
        while self._sender.step(log) is Step.SENT:
            pass
        self._sender.count_last_line(log)
        target.create()

    def _follow(self) -> None:
        if not self._path.exists():
            self._target.progress.say(f"waiting for {self._path}, which does not exist.")
        while True:
            log, mark = self._sender.log, self._sender.mark
            step = self._sender.step(log) if log else Step.NOTHING_NEW
            if step is Step.SENT:
                if log and log.unread >= self._target.step_bytes:
                    continue
            elif log and mark and (step is Step.TRUNCATED or log.status.st_nlink == 0):
                self._find(mark, lossless=step is not Step.TRUNCATED)
                continue
            elif not self._begin_next():
                self._sender.is_catching_up = False
                if self._target.is_due(self._source):
                    self._sender.heartbeat()
            time.sleep(_POLL_SECONDS)  # It has caught up, so let some lines gather.

    def _find(self, mark: Mark, *, lossless: bool) -> None:
        """Look for the file of `mark`. If `lossless`, that was read to its end, so may be gone."""
        path = self._path
        if self.follows:
            self._sender.use(self._rotation.find(mark))
        else:
            self._sender.use(log if (log := Log(path)).advance_to_mark(mark) else None)
        if self._sender.log is not None:
            return
        # Rotation gives a file other first lines, and happens on one machine.
        if mark.offset and path.exists():
            log = Log(path)
            lost_tail = mark.host == HOST and log.has_lost_its_tail(mark)
            begins_alike = lost_tail or log.begins_as(mark)
            if (lost_tail and self.follows) or (begins_alike and self._at_end):
                self._go_on_after_lost_tail(log, mark)
                return
            if begins_alike:
                raise replaced(path, self._source, begins_alike=True)
        if mark.host != HOST or not self.follows:
            raise replaced(path, self._source)
        if not lossless:
            self._sender.note_loss(
                f"{path.name} was truncated or replaced, and no copy of it was found; "
                f"anything after its line {mark.line - 1:,} is not counted."
            )
        self._suggest_olddir()

    def _go_on_after_lost_tail(self, log: Log, mark: Mark) -> None:
        log.advance_to(damage.after_lost_tail(log, mark.offset))
        self._sender.note_loss(
            f"{log.path.name} has lost lines that were counted, as after a crash. Going on at line "
            f"{log.line:,}; any written above it since then are not counted."
        )
        size = min(mark.opening, max(log.offset - mark.begins[0], 0))
        self._sender.store(log, Opening(size, *mark.begins))

    def _begin_at_end(self, log: Log) -> None:
        start = max(log.size - self._target.limits.line_bytes, 0)
        end = start + log.read(start, log.size - start).rfind(b"\n") + 1
        head = log.read(0, min(end, OPENING_BYTES))
        size = head.rfind(b"\n") + 1
        try:
            is_open = self._target.feed(self._path.name).open(head[:size])
        except ReadError as error:
            raise self._sender.error_in(log, error) from None
        if is_open or end > size:  # Otherwise there is no row to pass over.
            log.advance_to(end)
            self._sender.store(log, Opening(size, 0, 1))

    def _begin_next(self) -> bool:
        """Take the first step in a later file. The mark stays in the old one until then."""
        log, mark = self._sender.log, self._sender.mark
        if mark is None:
            return self._path.exists() and self._sender.step(Log(self._path)) is Step.SENT
        if log and self._sender.is_current(log):
            return False
        for later in self._rotation.successors(log, mark):
            if log and log.quiet_seconds < _GRACE_SECONDS:
                break
            if log and self._sender.step(log) is not Step.NOTHING_NEW:
                break
            if not self._rotation.is_readable(later):
                self._sender.note_loss(
                    f"{later.path.name} is not counted: use gzip, zstd, xz or bzip2."
                )
            elif (step := self._sender.step(later)) is not Step.NOTHING_NEW:
                if step is Step.SENT and log:
                    self._leave(log, mark)
                return step is Step.SENT
        return False

    def _leave(self, log: Log, mark: Mark) -> None:
        if log.unread and not mark.unfinished:
            self._sender.note_loss(
                f"{self._path.name} was rotated in the middle of line {log.line:,}, "
                "which is not counted."
            )
        if log.status.st_nlink and not self._rotation.holds(log):
            self._suggest_olddir()

    def _suggest_olddir(self) -> None:
        self._target.progress.complain(
            f"if {self._path.name} is rotated into another folder, name that with --olddir."
        )
