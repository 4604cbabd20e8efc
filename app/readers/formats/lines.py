"""Text that is read line by line, and the simplest such format: a key on each line."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import (
    BYTES,
    TEXT,
    first,
    matches,
    only_blanks,
    sizes,
    without,
)
from app.readers.errors import ReadError, too_long
from app.readers.records import Heading, Records
from app.readers.transport.text import Head
from app.readers.wanted import Request
from sketch.arrays import Ints

LINE = "line"

_LINES_AT_ONCE = 2**18
_PLAIN = Heading((LINE,))
_OUT_OF_PLACE = {
    r'(?i)"?(?:key|index)"? ?[,;\t|] ?"?delta"?(?:[,;\t|].*)?': (
        "this looks like a table's header, below a line that was taken for a key",
        "remove what is above it, or set {format} to lines to count whole lines",
    ),
    r"""[\s\[{]*["'](?:keys?|deltas?|updates)["']\s*:.*""": (
        "this looks like JSON, with single quotes or with other text before it",
        "give the JSON alone, or set {format} to lines to count whole lines",
    ),
}


class Cutter(ABC):
    """Cuts blocks of whole lines into records. The next block begins with line number `line`.

    `pending` is the start of a record that goes on in the next block, and `line` is then its line.
    """

    def __init__(self, request: Request, line: int = 1) -> None:
        self.request = request
        self.line = line
        self.pending = b""

    @abstractmethod
    def cut(self, block: bytes) -> Iterator[Records]: ...

    def cut_all(self, blocks: Iterable[bytes]) -> Iterator[Records]:
        for block in blocks:
            yield from self.cut(block)
        if self.pending:
            raise self.unfinished()

    def recall(self, block: bytes) -> None:  # noqa: B027
        """Take note of a header in lines that are not to be cut. Most formats have only one."""

    def unfinished(self) -> ReadError:
        """The refusal of an input that ends with a record `pending`."""
        return ReadError("a record opens here and never closes", line=self.line)


class ByLine(Cutter):
    """For the formats in which a record is a line. Blank lines are passed over."""

    keeps_blanks = False

    @abstractmethod
    def records(self, lines: pa.Array, numbers: Ints) -> Iterator[Records]:
        """The records in one or more `lines`: bytes, without their ends."""

    def cut(self, block: bytes) -> Iterator[Records]:
        ends = line_ends(block)
        offsets = np.zeros(len(ends) + 1, np.int64)
        np.subtract(ends, np.arange(1, len(ends) + 1), out=offsets[1:])
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(block.replace(b"\n", b""))]
        lines = pa.Array.from_buffers(BYTES, len(ends), buffers)
        if b"\r" in block:
            lines = pc.ascii_rtrim(lines.view(TEXT), "\r").view(BYTES)
        limit = self.request.limits.line_bytes
        long = first(sizes(lines) > limit) if len(block) > limit else None
        lines = lines[:long]
        for start in range(0, len(lines), _LINES_AT_ONCE):
            self.request.check()
            part = lines.slice(start, _LINES_AT_ONCE)
            numbers = np.arange(self.line, self.line + len(part))
            self.line += len(part)
            if (blank := (sizes(part) == 0) | only_blanks(part)).any():
                if self.keeps_blanks:
                    part = without(part, blank)
                else:
                    part, numbers = part.filter(~blank), numbers[~blank]
            if len(part):
                yield from self.records(part, numbers)
        if long is not None:
            raise too_long(limit, line=self.line)


def line_ends(block: bytes) -> Ints:
    """The offset after each line feed."""
    return np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n")) + 1


class PlainLines(ByLine):
    """Each line is a record of one column."""

    def __init__(self, request: Request, line: int) -> None:
        super().__init__(request, line)
        self.keeps_blanks = request.options.keep_empty
        request.wanted.columns(_PLAIN)

    def records(self, lines: pa.Array, numbers: Ints) -> Iterator[Records]:
        records = Records(_PLAIN, len(lines), {0: lines}, numbers)
        if self.request.options.format is None:
            refuse_structure(records)
        yield records


def refuse_structure(records: Records) -> None:
    """Stop at a header or at JSON among the first lines: what opened them was only a preamble.

    A pipe is not kept waiting for such a line, but none of the rows that came with it is counted.
    """
    if records.count and records.lines is not None and records.lines[0] <= Head.LINES:
        top = sum(line <= Head.LINES for line in records.lines[: Head.LINES])
        for pattern, message in _OUT_OF_PLACE.items():
            if (row := first(matches(records.columns[0][:top], pattern))) is not None:
                raise records.locate(ReadError(*message), row)
