"""Rows split one at a time, in the few places where a table is not well formed."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from app.readers.errors import ReadError

QUOTING = 'quote the whole cell and double each " inside it, or set {quote} to none'

_QUOTED = re.compile(rb'"([^"]*+(?:""[^"]*+)*+)"')


class Quoted(bytes):
    """A cell that stood in quotes, so that its blanks count and it may be empty."""


class Split(NamedTuple):
    """The row from offset `start` to `end`. It is `stray` if text follows a closing quote."""

    start: int
    end: int
    cells: list[bytes]
    stray: bool


class Splitter:
    """In a `padded` table the spaces around a cell are not part of it."""

    def __init__(self, delimiter: str, *, padded: bool, quoting: bool) -> None:
        self.delimiter, self.padded, self.quoting = delimiter.encode(), padded, quoting
        self._opening = re.compile(b' *"' if padded else b'"')
        self._gap = re.compile(rb"\r*" if delimiter == " " else rb"[ \r]*")
        self._unquoted = re.compile(rb"[^%b\n]*" % re.escape(self.delimiter))

    def rows(self, text: bytes) -> Iterator[Split]:
        """The rows of whole lines, up to a quote that is still open at their end."""
        start = 0
        while end := text.find(b"\n", start) + 1:
            line = text[start : end - 1]
            if not self.quoting or b'"' not in line:
                row = Split(start, end, line.rstrip(b"\r").split(self.delimiter), False)
            elif (quoted := self._with_quotes(text, start, end)) is None:
                return
            else:
                row = quoted
            yield row
            start = row.end

    def value(self, cell: bytes) -> bytes | None:
        """What a cell holds, or `None` if it is empty."""
        if type(cell) is Quoted:
            return cell
        return (cell.strip(b" ") if self.padded else cell) if cell.strip(b" \t") else None

    def _with_quotes(self, text: bytes, start: int, first_end: int) -> Split | None:
        cells: list[bytes] = []
        at, stray = start, False
        while True:
            rest = at
            if opening := self._opening.match(text, at):
                if not (quoted := _QUOTED.match(text, opening.end() - 1)):
                    return None
                after = _end(self._gap, text, quoted.end())
                if text.startswith((self.delimiter, b"\n"), after):
                    cells.append(Quoted(quoted[1].replace(b'""', b'"')))
                    rest, at = -1, after
                # Tab-separated files are often written with no quoting at all.
                elif stray or self.delimiter != b"\t" or after >= first_end:
                    rest, stray = after, True
            if rest >= 0:
                end = _end(self._unquoted, text, rest)
                cells.append(text[at:end].rstrip(b"\r" if text.startswith(b"\n", end) else b""))
                at = end
            at += 1
            if text.startswith(b"\n", at - 1):
                return Split(start, at, cells, stray)


def _end(pattern: re.Pattern[bytes], text: bytes, at: int) -> int:
    found = pattern.match(text, at)
    return found.end() if found else at


def wrong_width(width: int, expected: int, model: str = "the header") -> ReadError:
    return ReadError(
        f"the row has {width} cell{'s' * int(width != 1)}, but {model} has {expected}",
        "quote cells that hold the delimiter, or pass over such rows with {skip_bad}",
    )
