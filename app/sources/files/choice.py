"""Which reader a file needs, and under what name."""

import os
from pathlib import Path

from app.readers import ReadOptions
from app.readers.feeds import is_in_lines
from app.sources.errors import SourceError
from app.sources.files.lines import LineFile
from app.sources.files.log import Log
from app.sources.files.sender import OPENING_BYTES
from app.sources.files.whole import WholeFile
from sketch.counters.snapshot import MAGIC


def file_source(
    path: Path,
    source: str | None,
    follows: bool,
    options: ReadOptions,
    *,
    olddir: Path | None = None,
    at_end: bool = False,
) -> LineFile | WholeFile:
    """The reader for a file. A followed one may be missing now, in the middle of a rotation."""
    head = b""
    if olddir is not None and not olddir.is_dir():
        raise SourceError(f"{olddir} is not a folder; correct --olddir, or create it.")
    if path.exists() and not path.is_file():
        raise SourceError(f"{path} is not a regular file, so it has no position to keep.")
    if path.exists() or not follows:
        head = Log(path).read(0, OPENING_BYTES)
    if head.startswith(MAGIC):
        raise SourceError(f"{path} is a snapshot; send it without --source and --follow.")
    name = source if source is not None else f"file:{os.path.abspath(path)}"  # noqa: PTH100
    if is_in_lines(head, options, path.name):
        return LineFile(path, name, follows, olddir, at_end)
    if follows or at_end:
        raise SourceError(
            f"{path} cannot be followed, because it is not uncompressed text with a record on each "
            "line; send it with --source alone."
        )
    return WholeFile(path, name)
