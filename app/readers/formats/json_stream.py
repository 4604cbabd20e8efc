"""JSON of any length: a list, `{"updates": [...]}`, one object after another, or columns."""

import codecs
import re
from collections.abc import Generator, Iterator

import msgspec
import numpy as np

from app.readers.errors import ReadError, TooLargeError, too_long
from app.readers.formats import scanners
from app.readers.formats.json_columns import cut_columns
from app.readers.formats.json_records import UNPARSABLE, RecordReader, invalid
from app.readers.formats.scanners import BY_ELEMENT, BY_LINE, BY_VALUE, DEPTH, LINE
from app.readers.options import ReadLimits, ReadOptions
from app.readers.selection.rows import Rows
from app.readers.transport.stream import BLOCK_BYTES, Stream
from app.readers.transport.text import whole_lines
from sketch.arrays import Ints
from sketch.bytesize import format_size
from sketch.settings import Settings

_OPENING_BYTES = 4096
_RECORDS_AT_ONCE = 2**14
_SPACE = re.compile(rb"\s*")
_ENVELOPE = re.compile(rb'\{\s*"updates"\s*:\s*\[')
_COLUMNS = re.compile(rb'\{\s*"(?:keys|deltas|times)"\s*:\s*\[')
_SPREAD_OVER_LINES = re.compile(rb"[^\n]*\n\s*[^\s{]")


class JsonCutter:
    """Cuts JSON into rows, a bounded number of records at a time.

    With `by_line` the input is known to be NDJSON. A body that is one object is held to an
    update's fields, as a line of a log is not.
    """

    def __init__(
        self,
        text: Stream,
        settings: Settings,
        options: ReadOptions,
        limits: ReadLimits,
        *,
        by_line: bool,
        is_body: bool,
    ) -> None:
        self._text, self._options, self._limits = text, options, limits
        self._settings, self._by_line, self._is_body = settings, by_line, is_body
        self._lone = False
        self._line, self._position = 1, 0

    def __iter__(self) -> Iterator[Rows]:
        if self._skip_space():
            yield from self._document()
        while self._skip_space():
            if self._is_body:
                raise invalid("more follows the list of updates", line=self._line)
            yield from self._document()

    def _document(self) -> Iterator[Rows]:
        """The next list, or else all the rest of the input."""
        if self._text.starts_with(b"[{" if self._by_line else b"["):
            yield from self._list(1)
            return
        opening = self._text.peek(_OPENING_BYTES, until=b"}")
        if envelope := _ENVELOPE.match(opening):
            yield from self._list(envelope.end())
            self._close_envelope()
        elif _COLUMNS.match(opening) and self._options.key in (None, "key", "keys"):
            yield cut_columns(self._rest(), self._settings, self._options)
        elif self._by_line:
            yield from self._objects(BY_LINE)
        else:
            self._lone = self._is_body and _is_one_value(self._text.peek(self._limits.line_bytes))
            spread = self._lone or _SPREAD_OVER_LINES.match(opening)
            yield from self._objects(BY_VALUE if spread else BY_LINE)

    def _skip_space(self) -> bool:
        """Move to the next value, if there is one."""
        while True:
            if self._text.starts_with(codecs.BOM_UTF8):
                self._text.read(len(codecs.BOM_UTF8))
            if not (following := self._text.peek(1)).isspace():
                return bool(following)
            self._line += self._text.skip(_SPACE).count(b"\n")

    def _rest(self) -> bytes:
        document = self._text.read(self._limits.block_bytes + 1)
        if len(document) > self._limits.block_bytes:
            raise TooLargeError(
                f"columnar JSON is limited to {format_size(self._limits.block_bytes)}",
                "write it as NDJSON, which may be of any length",
            )
        return document

    def _list(self, opening: int) -> Iterator[Rows]:
        self._line += self._text.read(opening).count(b"\n")
        if self._skip_space() and self._text.starts_with(b"]"):
            self._text.read(1)
            return
        reader = RecordReader(self._settings, self._options, self._limits, BY_ELEMENT, strict=True)
        if not (yield from self._records(iter(self._text), BY_ELEMENT, reader)):
            raise ReadError(
                "the JSON ends before its list is closed",
                "look for a missing bracket or quote, or a file cut short",
                line=self._line,
                position=self._position,
            )

    def _close_envelope(self) -> None:
        self._skip_space()
        if self._text.starts_with(b","):
            raise ReadError(
                '"updates" must be the only field', "remove the others", line=self._line
            )
        if self._text.read(1) != b"}":
            raise invalid("expecting } after the list of updates", line=self._line)

    def _objects(self, mode: int) -> Iterator[Rows]:
        reader = RecordReader(self._settings, self._options, self._limits, mode, strict=self._lone)
        yield from self._records(whole_lines(self._text, self._limits.line_bytes), mode, reader)

    def _records(
        self, blocks: Iterator[bytes], mode: int, reader: RecordReader
    ) -> Generator[Rows, None, bool]:
        """Rows up to the end of the list or of the input. Returns whether a list was closed."""
        text = b""
        for block in blocks:
            text += block
            count = _RECORDS_AT_ONCE
            while count == _RECORDS_AT_ONCE:
                found = np.empty((min(len(text) + 1, _RECORDS_AT_ONCE), DEPTH + 1), np.int64)
                data = np.frombuffer(text, np.uint8)
                count, used, lines, closed = scanners.split_json(data, mode, found)
                if count:
                    yield self._placed(reader.rows(text, found[:count]), found[:count, LINE], mode)
                self._position += count
                self._line += lines
                text = text[used:]
                if closed:
                    self._text.unread(text)
                    return True
            limit = self._limits.line_bytes
            if len(text.lstrip()) > limit or len(text) > 2 * BLOCK_BYTES + limit:
                place = self._placed(Rows({}), np.array([self._line_of(text) - self._line]), mode)
                raise place.locate(too_long(limit), 0)
        self._line = self._line_of(text)
        if mode != BY_ELEMENT and text.strip():
            raise invalid("an object or a string opens here and never closes", line=self._line)
        return False

    def _line_of(self, record: bytes) -> int:
        return self._line + record.count(b"\n", 0, len(record) - len(record.lstrip()))

    def _placed(self, rows: Rows, lines: Ints, mode: int) -> Rows:
        rows.lines = self._line + lines
        if mode == BY_ELEMENT or self._lone:
            rows.start = self._position
        return rows


def _is_one_value(text: bytes) -> bool:
    """Whether `text` is one object, valid or not, rather than several lines of them."""
    if not re.search(rb"\}[ \t\r]*\n|\n\{", text.strip()):
        return True
    try:
        msgspec.json.decode(text, type=msgspec.Raw)
    except UNPARSABLE:
        return False
    return True
