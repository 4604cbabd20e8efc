"""The files that have had one name: which of them was being read, and which came after it."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from app.sources.files.log import Log, Mark

_ENDINGS = ".gz", ".zst"
_PACKED = f"(?:{'|'.join(map(re.escape, _ENDINGS))})?"
_DATE = r"[._-]\d{4}-?\d\d-?\d\d[\d._T-]*"
_LARGEST_INDEX = 9999  # A larger number in a name is a date.


class Rotated(NamedTuple):
    """They sort oldest first: by their last change, and within one tick of that by their names."""

    modified_ns: int
    rank: int
    path: Path
    inode: int

    @property
    def is_plain(self) -> bool:
        return self.path.suffix not in _ENDINGS


def find(path: Path, mark: Mark) -> Log | None:
    """The file that `mark` is in, advanced to it: at `path`, or renamed, copied or compressed."""
    pattern = re.escape(_stem(path)) + ".*"
    while True:
        beside = _beside(path, pattern, mark.inode)
        with suppress(FileNotFoundError):
            # A copy may be a little older than the last change to its original.
            older = [one for one in beside if one.modified_ns < mark.modified_ns]
            inodes = {one.path: one.inode for one in [*beside[len(older) :], *older[-2:]]}
            inodes |= {one.path: one.inode for one in older if one.inode == mark.inode}
            inodes |= {path: path.stat().st_ino} if path.exists() else {}
            for candidate in sorted(inodes, key=lambda each: inodes[each] != mark.inode):
                log = Log(candidate, unpack=candidate != path)
                if log.reach(mark):
                    return log
            # A rotation that was under way may have hidden it.
            if _names(beside) == _names(_beside(path, pattern, mark.inode)):
                return None


def successors(path: Path, finished: Log | None, mark: Mark) -> Iterator[Log]:
    """The files after `finished`, or after that of `mark` if it is lost, ending with `path`.

    They stop early if a rotation gets in the way, and are then to be asked for again.
    """
    inode = finished.status.st_ino if finished else None
    pattern = _family(path, _beside(path, "", inode))
    # Compressing may give a file a new time, but it is done to the oldest ones first.
    family = sorted(_beside(path, pattern, inode), key=lambda one: one.is_plain)
    if own := [index for index, one in enumerate(family) if one.inode == inode]:
        since = 0 if family[own[-1]].is_plain else mark.modified_ns
        later = [one for one in family[own[-1] + 1 :] if one.modified_ns >= since]
    else:
        later = [one for one in family if one.modified_ns > mark.modified_ns]
    with suppress(FileNotFoundError):
        for each in [*(one.path for one in later), path]:
            log = Log(each, unpack=each != path)
            if _names(family) != _names(_beside(path, pattern, inode)):
                return
            # A copy of the lost file, made before its last lines were written, has been counted.
            if own or each == path or not log.begins_as(mark):
                yield log


def _family(path: Path, members: list[Rotated]) -> str:
    """The names that rotation gives: `app.log.1`, `app-2025-01-31.log`, and those of `members`."""
    stem, suffix = re.escape(_stem(path)), re.escape(path.resolve().suffix)
    shapes = [rf"{stem}{suffix}[._-]\d[\d._T-]*", f"{stem}{_DATE}{suffix}"]
    for member in members:
        if found := re.fullmatch(rf"{stem}(.*?){_PACKED}", member.path.name):
            shapes.append(stem + re.sub(r"\d+", r"\\d+", re.escape(found[1])))
    return f"(?:{'|'.join(shapes)}){_PACKED}"


def _stem(path: Path) -> str:
    """How the names of a family begin. A link may lead to the file of the day."""
    stem = path.resolve().stem
    return re.sub(f"{_DATE}$", "", stem) if path.is_symlink() else stem


def _beside(path: Path, pattern: str, inode: int | None) -> list[Rotated]:
    """The other files in the folder of `path` that have such a name or this inode."""
    stem, path, found = _stem(path), path.resolve(), {}
    with suppress(FileNotFoundError), os.scandir(path.parent) as entries:
        for entry in entries:
            wanted = entry.inode() == inode or re.fullmatch(pattern, entry.name)
            if wanted and entry.name != path.name and entry.is_file(follow_symlinks=False):
                with suppress(FileNotFoundError):
                    status, rank = entry.stat(), _rank(entry.name.removeprefix(stem))
                    found[entry.name] = Rotated(
                        status.st_mtime_ns, rank, Path(entry), status.st_ino
                    )
    # While a file is being compressed, it is there twice.
    twins = {name + ending for name in found for ending in _ENDINGS}
    return sorted(one for name, one in found.items() if name not in twins)


def _rank(ending: str) -> int:
    number = int("".join(re.findall(r"[0-9]", ending)) or 0)
    return -number if number <= _LARGEST_INDEX else number


def _names(files: list[Rotated]) -> set[tuple[Path, int]]:
    return {(one.path, one.inode) for one in files}
