"""Text that is read line by line, and the simplest such format: a key on each line."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from app.readers.arrays import first, is_bytes, matches, one_of, spans, without
from app.readers.errors import ReadError, ReadWarning, too_long
from app.readers.records import Heading, Kind, Records
from app.readers.transport.text import Head
from app.readers.wanted import Request
from sketch.arrays import Bytes, Ints
from sketch.kernels.compiler import kernel
from sketch.kernels.spans import after_each, byte_at

LINE = "line"
CR, TAB, SPACE = b"\r\t "

LINES_AT_ONCE = 2**18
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


class Parser(ABC):
    """Parses blocks of whole lines into records. The next block begins with line number `line`.

    `pending` is the start of a record that goes on in the next block, and `line` is then its line.
    """

    def __init__(self, request: Request, line: int = 1) -> None:
        self.request = request
        self.line = line
        self.pending = b""

    @abstractmethod
    def parse(self, block: bytes) -> Iterator[Records]: ...

    def parse_all(self, blocks: Iterable[bytes]) -> Iterator[Records]:
        for block in blocks:
            yield from self.parse(block)
        if self.pending:
            raise self.unfinished()

    def recall(self, block: bytes) -> None:  # noqa: B027
        """Take note of a header in lines that are not to be parsed. Most formats have only one."""

    def unfinished(self) -> ReadError:
        """The refusal of an input that ends with a record `pending`."""
        return ReadError("a record opens here and never closes", line=self.line)


class Lines(NamedTuple):
    """Lines in `data`, without their line ends, and their `numbers`."""

    data: Bytes
    starts: Ints
    ends: Ints
    numbers: Ints

    def copied(self) -> pa.Array:
        """As bytes. A blank line is null."""
        return without(spans(self.data, self.starts, self.ends), self.starts == self.ends)


class ByLine(Parser):
    """For the formats in which a record is a line. Blank lines are passed over."""

    keeps_blanks = False

    @abstractmethod
    def records(self, found: Lines) -> Iterator[Records]:
        """The records in one or more lines."""

    def parse(self, block: bytes) -> Iterator[Records]:
        data, limit = np.frombuffer(block, np.uint8), self.request.limits.line_bytes
        starts, ends, count = _trimmed(data, breaks := line_ends(block), limit)
        for first_row in range(0, count, LINES_AT_ONCE):
            self.request.check()
            part = slice(first_row, min(first_row + LINES_AT_ONCE, count))
            numbers = np.arange(self.line, self.line + part.stop - part.start)
            self.line += len(numbers)
            columns = [starts[part], ends[part], numbers]
            if not self.keeps_blanks and not (filled := starts[part] < ends[part]).all():
                columns = [column[filled] for column in columns]
            if len(columns[0]):
                yield from self.records(Lines(data, *columns))
        if count < len(breaks):
            raise too_long(limit, line=self.line)


def note_dashes(records: Records) -> Records:
    """`records`, with the dash that a log writes for a missing value marked as such.

    As a delta, such a dash counts as 0.
    """
    for index, column in records.columns.items():
        if is_bytes(column) and (unset := one_of(column, ["-"])).any():
            records.kinds[index] = np.where(unset, Kind.UNSET, Kind.TEXT).astype(np.uint8)
    return records


def line_ends(block: bytes) -> Ints:
    """The offset after each line feed."""
    return after_each(np.frombuffer(block, np.uint8), ord("\n"))


@kernel
def _trimmed(data: Bytes, breaks: Ints, limit: int) -> tuple[Ints, Ints, int]:
    """Where each line starts and ends, and how many come before one that is too long.

    Carriage returns are left off a line's end, and a line of blanks is made empty.
    """
    starts, ends = np.empty_like(breaks), np.empty_like(breaks)
    for row in range(len(breaks)):
        start = at = breaks[row - 1] if row else 0
        end = breaks[row] - 1
        while end > start and byte_at(data, end - 1) == CR:
            end -= 1
        if end - start > limit:
            return starts, ends, row
        while at < end and byte_at(data, at) in (SPACE, TAB):
            at += 1
        starts[row], ends[row] = start, end if at < end else start
    return starts, ends, len(breaks)


class PlainLines(ByLine):
    """Each line is a record of one column."""

    def __init__(self, request: Request, line: int, warnings: Sequence[ReadWarning]) -> None:
        super().__init__(request, line)
        self.keeps_blanks, self._warnings = request.options.keep_empty, warnings
        request.wanted.columns(_PLAIN)

    def records(self, found: Lines) -> Iterator[Records]:
        records = Records(_PLAIN, len(found.numbers), {0: found.copied()}, found.numbers)
        records.warnings = self._warnings
        if self.request.options.format is None:
            refuse_structure(records)
        yield records


def refuse_structure(records: Records) -> None:
    """Stop at a table's header or at JSON among the first lines of what was taken for keys.

    A pipe is not kept waiting for such a line, but none of the rows that came with it is counted.
    """
    if records.count and records.lines is not None and records.lines[0] <= Head.LINES:
        top = sum(line <= Head.LINES for line in records.lines[: Head.LINES])
        for pattern, message in _OUT_OF_PLACE.items():
            if (row := first(matches(records.columns[0][:top], pattern))) is not None:
                raise records.locate(ReadError(*message), row)
