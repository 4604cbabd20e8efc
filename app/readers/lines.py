"""Plain lines: each is a key, whole, with a delta of 1."""

from collections.abc import Iterable, Iterator

import numpy as np

from app.readers.errors import ReadError, too_long
from app.readers.options import ReadLimits
from app.readers.rows import Rows, matches
from app.readers.scanners import LF, join_lines
from app.readers.text import Head
from sketch.arrays import Ints

_HEADER = r'(?i)"?(?:key|index)"? ?[,;\t|] ?"?delta"?(?:[,;\t|].*)?'


def cut_lines(
    blocks: Iterable[bytes], line: int, limits: ReadLimits, *, trim: bool
) -> Iterator[Rows]:
    """Rows from whole lines, numbered from `line`. `trim` drops the spaces and tabs around each."""
    for block in blocks:
        data = np.frombuffer(block, np.uint8)
        ends = np.flatnonzero(data == LF)
        offsets, joined = join_lines(data, ends, trim)
        sizes = np.diff(ends, prepend=-1) - 1
        lines: Ints | range = range(line, line + len(ends))
        filled = offsets[1:] > offsets[:-1]
        if not filled.all():
            kept = np.flatnonzero(filled | (sizes > limits.line_bytes))
            lines, sizes, offsets = line + kept, sizes[kept], np.append(0, offsets[kept + 1])
        rows = Rows({}, lines)
        rows.flag(sizes > limits.line_bytes, lambda _: too_long(limits.line_bytes), fatal=True)
        rows.add_text("key", offsets, joined)
        yield rows
        line += len(ends)


def refusing_header(source: Iterable[Rows]) -> Iterator[Rows]:
    """Stop at a header near the top: a table whose title was taken for the first plain line."""
    for rows in source:
        if len(rows) and rows.lines is not None and rows.lines[0] <= Head.LINES:
            top = sum(line <= Head.LINES for line in rows.lines[: Head.LINES])
            headers = np.zeros(len(rows), np.bool_)
            headers[:top] = matches(rows.columns["key"][:top], _HEADER)
            error = ReadError("this looks like a table's header", "set {format} to csv or lines")
            rows.flag(headers, lambda _, error=error: error, fatal=True)  # type: ignore[misc]
        yield rows
