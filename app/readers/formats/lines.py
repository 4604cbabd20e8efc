"""Plain lines: each is a key, whole, with a delta of 1."""

from collections.abc import Iterable, Iterator

import numpy as np

from app.readers.errors import too_long
from app.readers.formats.scanners import join_lines, room_with_words, with_words
from app.readers.options import ReadLimits
from app.readers.selection.rows import Rows

_LINES_AT_ONCE = 2**18


def cut_lines(
    blocks: Iterable[bytes], line: int, limits: ReadLimits, *, trim: bool
) -> Iterator[Rows]:
    """Rows from whole lines, numbered from `line`. `trim` drops the spaces and tabs around each."""
    for block in blocks:
        data, words = with_words(block)
        while len(data):
            joined, joined_words = room_with_words(len(data))
            offsets = np.empty(min(len(data), _LINES_AT_ONCE) + 1, np.int64)
            numbers = np.empty(len(offsets) - 1, np.int64)
            count, used, lines = join_lines(data, words, trim, joined_words, offsets, numbers)
            rows = Rows({}, range(line, line + count) if count == lines else line + numbers[:count])
            if used > limits.line_bytes:
                long = offsets[1 : count + 1] - offsets[:count] > limits.line_bytes
                rows.flag(long, lambda _: too_long(limits.line_bytes), fatal=True)
            rows.add_text("key", offsets[: count + 1], joined[: offsets[count]])
            yield rows
            data, words, line = data[used:], words[used:], line + lines
