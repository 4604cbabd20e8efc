"""A cursor that reads JSON of any length, a bounded run of values at a time."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from app.readers.errors import ReadError, too_long
from app.readers.formats.json.scanners import DEPTH, END, IN_LIST, IN_OBJECT, START, find_values
from app.readers.transport.stream import Stream
from app.readers.wanted import Request
from sketch.arrays import Ints
from sketch.keytext import visible

_VALUES_AT_ONCE = 2**14
_SPACE = re.compile(rb"[ \t\r\n]{0,65536}")


class Run(NamedTuple):
    """Values in `text`, as `find_values` noted and summed them up. Lines count from `line`."""

    text: memoryview
    found: Ints
    mode: int
    line: int
    longest: int
    deepest: int
    fields: int

    @property
    def span(self) -> memoryview:
        return self.text[self.found.item(0, START) : self.found.item(-1, END)]

    @property
    def as_list(self) -> bytes:
        return b"".join((b"[", self.span, b"]"))


class Cursor:
    """`position` counts the elements of lists that were read."""

    def __init__(self, text: Stream, request: Request, line: int = 1) -> None:
        self.text, self.request = text, request
        self.line, self.position = line, 0

    def next_byte(self) -> bytes:
        """Move over spaces and byte-order marks. The byte that follows, if any."""
        while following := self.text.peek(1):
            if following in b" \t\r\n":
                self._skip_arrived_spaces()
            elif following == codecs.BOM_UTF8[:1] and self.text.starts_with(codecs.BOM_UTF8):
                self.skip(len(codecs.BOM_UTF8))
            else:
                break
        return following

    def skip(self, size: int) -> None:
        self.line += self.text.read(size).count(b"\n")

    def take(self, mark: bytes) -> bool:
        """Move over `mark`, if it comes next."""
        if found := self.next_byte() == mark:
            self.text.advance(1)
        return found

    def runs(self, mode: int, *, counted: bool = False) -> Iterator[Run]:
        """The values up to the end of the input, or of the list or object that was just opened."""
        if mode > 0 and self.take(bytes([mode])):
            return
        closed = False
        while not closed and (found := self.run(mode)):
            run, closed = found
            yield run
            self.position += counted and len(run.found)

    def run(self, mode: int) -> tuple[Run, bool] | None:
        """The next values, and whether they close their list or object. Waits only for one."""
        limit, text = self.request.limits.line_bytes, self.text
        position = self.position if mode == IN_LIST else None
        while True:
            if arrived := text.arrived():
                self.request.check()
                found = np.empty((min(len(arrived), _VALUES_AT_ONCE), DEPTH + 1), np.int64)
                data = np.frombuffer(arrived, np.uint8)
                count, used, lines, closed, *sums = find_values(data, mode, found)
                text.advance(used)
                line, self.line = self.line, self.line + lines
                if count:
                    return Run(arrived, found[:count], mode, line, *sums), closed
                if used or self._skip_arrived_spaces():
                    continue
                if len(arrived) > limit:
                    error = too_long(limit, line=self.line if self.line > 1 or mode < 0 else None)
                    error.position = position
                    raise error
            if text.pull():
                continue
            if mode > 0:
                what = "object" if mode == IN_OBJECT else "list"
                raise ReadError(
                    f"the JSON ends before its {what} is closed",
                    "look for a missing bracket or quote, or a file cut short",
                    line=self.line,
                    position=position,
                )
            if arrived:
                raise invalid("an object or a string opens here and never closes", line=self.line)
            return None

    def _skip_arrived_spaces(self) -> bool:
        skipped = False
        while spaces := self.text.skip(_SPACE):
            self.request.check()
            self.line, skipped = self.line + spaces.count(b"\n"), True
        return skipped


def invalid(detail: str, *, line: int | None = None) -> ReadError:
    """The refusal of bad syntax, in a parser's words."""
    detail = visible(detail.removesuffix(" at").removesuffix(" starting"))
    return ReadError(f"the JSON is not valid ({detail[:1].lower()}{detail[1:]})", line=line)
