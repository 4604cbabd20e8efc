"""The files that have had one name: which of them was being read, and which came after it."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from app.sources.files.log import Log, Mark

_UNREADABLE = ".lz4", ".lz", ".lzma", ".lzo", ".br", ".Z", ".zip", ".7z"
_ENDINGS = ".gz", ".zst", ".xz", ".bz2", *_UNREADABLE
_COMPRESSED = f"(?:{'|'.join(map(re.escape, _ENDINGS))})?"
_DATE = r"[._-]\d{4}-?\d\d-?\d\d[\d._T-]*"
_LARGEST_INDEX = 9999  # A larger number in a name is a date.


class Rotated(NamedTuple):
    """An earlier file. They sort oldest first: by their last change, and then by their names."""

    modified_ns: int
    rank: int
    path: Path
    inode: int

    @property
    def is_plain(self) -> bool:
        return self.path.suffix not in _ENDINGS


class Rotation:
    """The earlier files of the log at `path`, which lie beside it or in the folder `olddir`."""

    def __init__(self, path: Path, olddir: Path | None) -> None:
        self._path, self._olddir = path, olddir

    def find(self, mark: Mark) -> Log | None:
        """The file that `mark` is in, advanced to it: the log, renamed, copied or compressed."""
        path, pattern = self._path, re.escape(self._stem()) + ".*"
        while True:
            others = self._others(pattern, mark.inode)
            with suppress(FileNotFoundError):
                # A copy may be a little older than the last change to its original.
                older = [one for one in others if one.modified_ns < mark.modified_ns]
                inodes = {one.path: one.inode for one in [*others[len(older) :], *older[-2:]]}
                inodes |= {one.path: one.inode for one in older if one.inode == mark.inode}
                inodes |= {path: path.stat().st_ino} if path.exists() else {}
                for candidate in sorted(inodes, key=lambda each: inodes[each] != mark.inode):
                    log = Log(candidate, decompress=candidate != path)
                    if log.advance_to_mark(mark):
                        return log
                # A rotation that was under way may have hidden it.
                if _names(others) == _names(self._others(pattern, mark.inode)):
                    return None

    def successors(self, finished: Log | None, mark: Mark) -> Iterator[Log]:
        """The files after `finished`, or after that of `mark` if it is lost, ending with the log.

        They stop early if a rotation gets in the way, and are then to be asked for again.
        """
        inode = finished.status.st_ino if finished else None
        pattern = self._family(self._others("", inode))
        # Compressing may give a file a new time, but it is done to the oldest ones first.
        family = sorted(self._others(pattern, inode), key=lambda one: one.is_plain)
        if own := [index for index, one in enumerate(family) if one.inode == inode]:
            since = 0 if family[own[-1]].is_plain else mark.modified_ns
            later = [one for one in family[own[-1] + 1 :] if one.modified_ns >= since]
        else:
            later = [one for one in family if one.modified_ns > mark.modified_ns]
        with suppress(FileNotFoundError):
            for each in [*(one.path for one in later), self._path]:
                log = Log(each, decompress=each != self._path)
                if _names(family) != _names(self._others(pattern, inode)):
                    return
                # A copy of the lost file, made before its last lines were written, is counted.
                if own or each == self._path or not log.begins_as(mark):
                    yield log

    def holds(self, log: Log) -> bool:
        """Whether `log` is in one of the folders that are searched."""
        return bool(self._others("", log.status.st_ino))

    def is_readable(self, log: Log) -> bool:
        return log.path == self._path or log.path.suffix not in _UNREADABLE

    def _family(self, members: list[Rotated]) -> str:
        """The names that rotation gives: `app.log.1`, `app-2025-01-31.log`, and like `members`."""
        stem, suffix = re.escape(self._stem()), re.escape(self._path.resolve().suffix)
        shapes = [rf"{stem}{suffix}[._-]\d[\d._T-]*", f"{stem}{_DATE}{suffix}"]
        for member in members:
            if found := re.fullmatch(rf"{stem}(.*?){_COMPRESSED}", member.path.name):
                shapes.append(stem + re.sub(r"\d+", r"\\d+", re.escape(found[1])))
        return f"(?:{'|'.join(shapes)}){_COMPRESSED}"

    def _stem(self) -> str:
        """How the names of a family begin. A link may lead to the file of the day."""
        stem = self._path.resolve().stem
        return re.sub(f"{_DATE}$", "", stem) if self._path.is_symlink() else stem

    def _others(self, pattern: str, inode: int | None) -> list[Rotated]:
        """The files, other than the log, that have such a name or this inode."""
        stem, log, found = self._stem(), self._path.resolve(), {}
        for folder in {log.parent, (self._olddir or log.parent).resolve()}:
            with suppress(FileNotFoundError), os.scandir(folder) as entries:
                for entry in entries:
                    wanted = entry.inode() == inode or re.fullmatch(pattern, entry.name)
                    if wanted and entry.path != str(log) and entry.is_file(follow_symlinks=False):
                        with suppress(FileNotFoundError):
                            status, rank = entry.stat(), _rank(Path(entry), stem)
                            found[entry.path] = Rotated(
                                status.st_mtime_ns, rank, Path(entry), status.st_ino
                            )
        # While a file is being compressed, it is there twice.
        duplicates = {name + ending for name in found for ending in _ENDINGS}
        return sorted(one for name, one in found.items() if name not in duplicates)


def _rank(path: Path, stem: str) -> int:
    """Orders the names of a family oldest first: by falling index, or by rising date."""
    name = path.stem if path.suffix in _ENDINGS else path.name  # The 2 of .bz2 is no index.
    number = int("".join(re.findall(r"[0-9]", name.removeprefix(stem))) or 0)
    return -number if number <= _LARGEST_INDEX else number


def _names(files: list[Rotated]) -> set[tuple[Path, int]]:
    return {(one.path, one.inode) for one in files}
