"""Records that are handed over piece by piece: a file that grows, messages, a database's rows."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from operator import attrgetter

import numpy as np
import pyarrow as pa

from app.readers.arrays import BYTES
from app.readers.errors import ReadError, too_long
from app.readers.formats.catalog import Hint
from app.readers.formats.inputs import Input
from app.readers.formats.lines import Parser
from app.readers.formats.tables.table import Table
from app.readers.history import History
from app.readers.options import ReadLimits, ReadOptions
from app.readers.records import Heading, Records
from app.readers.selection.chunks import Chunk
from app.readers.selection.picker import Extras
from app.readers.selection.selector import Selector
from app.readers.transport.stream import Stream, is_compressed
from app.readers.transport.text import as_utf8, whole_lines
from app.readers.wanted import Request
from sketch.arrays import Ints
from sketch.settings import Settings

_DEFAULT_LIMITS = ReadLimits()
SKIP_OR_RAISE_LIMIT = "pass over it with {skip_bad}, or raise TOPSKETCH_MAX_LINE_BYTES"


class Feed:
    """Each call gives all the updates of what it is handed, or raises `ReadError` and gives none.

    What earlier calls settled, such as the format, the header and the decimal mark, is kept.
    `hint` is a file's name, and `extras` are columns that come from outside the records.
    """

    def __init__(
        self,
        settings: Settings,
        options: ReadOptions,
        limits: ReadLimits = _DEFAULT_LIMITS,
        hint: str | None = None,
        extras: Extras | None = None,
    ) -> None:
        self._selector = Selector(settings, options, limits, extras=extras)
        self._hint, self._encoding = Hint.of(hint), options.encoding or "utf-8"
        self._parser: Parser | None = None
        self._first_line = 1
        #: Once it is open, the options that would make another `Feed` read the same format.
        self.format_options: dict[str, str] = {}

    def open(self, head: bytes) -> bool:
        """Learn the format and the header from a file's first whole lines, and count none of them.

        False if they hold no row yet.
        """
        opened = _open_text(head, self._selector.request, self._hint)
        if opened is None:
            raise ReadError(
                "only lines of uncompressed text can be read in pieces", "convert them to UTF-8"
            )
        found = opened.format
        if any(map(str.strip, opened.head.lines())) and (parser := opened.parser()):
            self._parser, self._first_line = parser, parser.line
            parser.recall(head)
            self._selector.warn(opened.warnings)
            self.format_options = {"format": found}
            if isinstance(parser, Table):
                self.format_options["delimiter"] = parser.delimiter
            return True
        return False

    def recall(self, lines: bytes) -> None:
        """Look at `lines` that were counted before, for the header that holds at their end."""
        if self._parser is not None:
            self._parser.recall(lines)

    def lines(
        self, data: bytes, line: int = 1, history: History | None = None
    ) -> tuple[Chunk, int]:
        """The updates of the whole records in `data`, and the bytes that those take.

        `data` starts with line number `line` of the file, and `open` has to be called unless that
        is 1. What was not used is to be handed over again, with what follows it. A `history`
        of change events takes the place of the feed's own.
        """
        data = data[: data.rfind(b"\n") + 1]
        if self._parser is None:
            self.open(data)
        if (parser := self._parser) is None:
            return self._selector.whole(()), 0
        request = self._selector.request
        parser.request = request._replace(history=history or request.history)
        rows = data.split(b"\n", above := max(self._first_line - line, 0))[-1]
        parser.line, parser.pending = line + above, b""
        chunk = self._selector.whole(chain.from_iterable(map(parser.parse, self._blocks(rows))))
        open_lines = parser.pending.count(b"\n")
        unused = data.rsplit(b"\n", open_lines + 1)[-open_lines - 1 : -1]
        return chunk, len(data) - sum(len(one) + 1 for one in unused)

    def values(self, values: Sequence[bytes | None], history: History | None = None) -> Chunk:
        """The updates of messages that each hold a JSON record, a change event or a line.

        A message's end always ends its record, and a line break inside it reads as a space. `None`
        is a tombstone. An error's `position` is the index of its value.
        """
        lines = {
            number: value.strip(b"\r\n").replace(b"\n", b" ") + b"\n"
            for number, value in enumerate(values, 1)
            if value is not None
        }
        request = self._selector.request
        try:
            if not self._parser and self.open(b"".join(lines.values())) and self._first_line > 1:
                self._parser, self.format_options = None, {}
                raise ReadError("messages have no header", "choose columns by their numbers")
            if (parser := self._parser) is None:
                return self._selector.whole(())
            parser.request = request._replace(history=History())
            bad = list(self._malformed(parser, lines))
            if bad and not request.options.skip_bad:
                raise bad[0]
            for error in bad:
                del lines[error.line or 0]
            parser.request = request._replace(history=history or request.history)
            chunk = self._selector.whole(self._numbered(parser, lines))
        except ReadError as error:
            raise _by_position(error) from None
        first = min(filter(None, [*bad, chunk.first_error]), key=attrgetter("line"), default=None)
        skipped = chunk.skipped + len(bad)
        return replace(chunk, skipped=skipped, first_error=first and _by_position(first))

    def _malformed(self, parser: Parser, lines: dict[int, bytes]) -> Iterator[ReadError]:
        """The messages that would run on into those after them, or stop the parser."""
        options, limit = parser.request.options, parser.request.limits.line_bytes
        gap = re.escape(self.format_options.get("delimiter", "").encode())
        closed = re.compile(rb'(?:(?:"(?:[^"]|"")*+"|[^"%b]*+)(?:%b|\n|$))*+' % (gap, gap))
        for number, line in lines.items():
            if len(line) > limit + 1:
                yield ReadError(too_long(limit).cause, SKIP_OR_RAISE_LIMIT, line=number)
            elif line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b"\0\0")):
                yield ReadError(
                    "the message is not UTF-8", "pass over it with {skip_bad}", line=number
                )
            elif options.records or (gap and b'"' in line and not closed.fullmatch(line)):
                try:
                    parser.pending = b""
                    list(parser.parse_all([line]))
                except ReadError as error:
                    yield ReadError(error.cause, error.fix, line=number)

    def _numbered(self, parser: Parser, lines: dict[int, bytes]) -> Iterator[Records]:
        numbers, parser.line, parser.pending = np.array([0, *lines]), 1, b""
        for records in parser.parse_all(self._blocks(b"".join(lines.values()))):
            records.lines = numbers[np.asarray(records.lines, np.int64)]
            yield records

    def columns(self, names: Sequence[str]) -> list[str]:
        """Which of a table's columns `rows` will read."""
        return [names[at] for at in self._selector.request.wanted.columns(Heading(tuple(names)))]

    def rows(
        self,
        columns: Mapping[str, Sequence[str | bytes | None] | pa.Array],
        signs: Sequence[int] | Ints,
    ) -> Chunk:
        """The updates of rows given by column, each added (1) or taken back (-1).

        A column is text, with `None` for no value, or an Arrow array of any plain type.
        """
        heading, cells = Heading(tuple(columns)), list(columns.values())
        records = Records(heading, len(signs), {}, start=0, signs=np.array(signs, np.int64))
        records.whole = lambda row: {name: str(one[row]) for name, one in columns.items()}
        for index in self._selector.request.wanted.columns(heading):
            one = cells[index]
            records.columns[index] = one if isinstance(one, pa.Array) else pa.array(one, BYTES)
        return self._selector.whole([records])

    def _blocks(self, lines: bytes) -> Iterable[bytes]:
        text = as_utf8(Stream([lines]), self._encoding)
        return whole_lines(text, self._selector.request.limits.line_bytes)


def is_in_lines(head: bytes, options: ReadOptions, hint: str) -> bool:
    """Whether a `Feed` can read the file that begins with `head`."""
    is_wide = (options.encoding or "").startswith(("utf-16", "utf-32"))
    if is_wide or (b"\n" not in head and b"\r" in head[:-1]):
        return False
    request = Selector(
        Settings(key_type="text", grouped=options.by is not None), options, _DEFAULT_LIMITS
    ).request
    opened = _open_text(head, request, Hint.of(hint))
    return opened is not None and opened.is_in_lines(len(head))


def _open_text(head: bytes, request: Request, hint: Hint) -> Input | None:
    """The input that begins with `head`, unless it is compressed, binary, or UTF-16 or wider."""
    raw = Stream([head])
    if is_compressed(raw) or b"\0" in head[:4]:
        return None
    opened = Input(raw, request, hint, is_complete=True)
    return opened if opened.is_text else None


def _by_position(error: ReadError) -> ReadError:
    if (line := error.line) is not None:
        error.line, error.position = None, line - 1
    return error
