"""Opens an input in its format. Files, request bodies, feeds and previews all begin here."""

import tempfile
from collections.abc import Iterator
from functools import cached_property

from app.readers.errors import ReadError, ReadWarning
from app.readers.formats import detect
from app.readers.formats.access import resembles_access_log
from app.readers.formats.catalog import (
    BY_MAGIC,
    FORMATS,
    TABLE_OPTIONS,
    FileReader,
    Hint,
    find_log,
)
from app.readers.formats.json.documents import is_by_line, json_records
from app.readers.formats.lines import LINE, Parser
from app.readers.formats.tables.layout import Dialect
from app.readers.formats.tables.lookalikes import is_table
from app.readers.formats.typed.arrow import arrow_stream_records
from app.readers.records import Records
from app.readers.transport.stream import BLOCK_BYTES, Allowance, Source, Stream
from app.readers.transport.text import Head, as_utf8, whole_lines
from app.readers.wanted import Request

# A log's first line may be cut, as by `tail -c`.
_LOG_LOOK_AHEAD = 3


class Input:
    """Decompressed bytes, whose format is chosen by the options, their first bytes, then `hint`.

    Looking ahead in an input that `is_complete` keeps nobody waiting, as it would on a pipe.
    """

    def __init__(self, stream: Stream, request: Request, hint: Hint, *, is_complete: bool) -> None:
        self._stream, self._request, self._hint = stream, request, hint
        self._is_complete = is_complete
        self._binary = self._binary_format()
        self.is_text = self._binary is None

    @cached_property
    def format(self) -> str:
        return self._binary or self._text_format or self._format_of_lines()

    @cached_property
    def text(self) -> Stream:
        return as_utf8(self._stream, self._request.options.encoding or self._hint.encoding)

    @cached_property
    def head(self) -> Head:
        limit = self._request.limits.line_bytes
        return Head(whole_lines(self.text, limit), limit)

    @property
    def warnings(self) -> list[ReadWarning]:
        """Of the options that this format has no use for. Other files of one command may have."""
        return [
            ReadWarning(
                f"the input is read as {self.format}, which has no use for the {name} option",
                f"drop {{{name}}}",
            )
            for name in self._table_options
            if name not in FORMATS[self.format].options
        ]

    def is_in_lines(self, size: int) -> bool:
        """Whether text has a record on each line, to judge by its first `size` bytes."""
        is_json = self._text_format is not None and FORMATS[self._text_format].is_json
        return not is_json or is_by_line(self.text.peek(size).lstrip(), self._request.options)

    def parser(self) -> Parser | None:
        """What parses the lines of a text from its own `line` on, unless there is no row."""
        make = FORMATS[self.format].parser
        return make(self._request, self.head) if make else None

    def records(self, file: Source | None = None, *, is_body: bool = False) -> Iterator[Records]:
        """All the records. `file` holds the same bytes as the input, and can seek."""
        request, reader = self._request, FORMATS[self.format]
        if reader.is_json:
            by_line = self.format == "ndjson"
            return json_records(self.text, request, by_line=by_line, is_body=is_body)
        if reader.read_file is None:
            parser = self.parser()
            return parser.parse_all(self.head.blocks(parser.line - 1)) if parser else iter(())
        if self.format == "arrow" and not self._stream.starts_with(detect.ARROW_FILE):
            return arrow_stream_records(self._stream, request)
        return reader.read_file(file, request) if file else self._through_copy(reader.read_file)

    @property
    def _table_options(self) -> list[str]:
        return [name for name in TABLE_OPTIONS if getattr(self._request.options, name) is not None]

    def _through_copy(self, read_file: FileReader) -> Iterator[Records]:
        """A format whose index comes last is read from a copy that can seek."""
        room = Allowance(self._request.limits.spool_bytes)
        with tempfile.SpooledTemporaryFile(4 * BLOCK_BYTES) as copy:
            for block in self._stream:
                room.spend(len(block))
                copy.write(block)
            yield from read_file(copy, self._request)

    def _binary_format(self) -> str | None:
        options = self._request.options
        shown = BY_MAGIC.get(self._stream.first_of(BY_MAGIC) or b"")
        if shown and options.format not in (None, shown):
            raise ReadError(f"the input is {shown.title()}, not {options.format}", "drop {format}")
        detect.refuse_unreadable(self._stream)
        found = options.format or shown or self._hint.format
        if found is None or not FORMATS[found].magics:
            return None
        for name in "pattern", "records", "log_format":
            if getattr(options, name) is not None:
                raise ReadError("the input is Arrow or Parquet, not text", f"drop {{{name}}}")
        return found

    @cached_property
    def _text_format(self) -> str | None:
        """The format, or `None` if it takes a closer look: a log, a table or plain lines."""
        hint = self._hint
        if declared := self._request.options.declared_format:
            return declared
        if hint.format is not None and FORMATS[hint.format].is_json:
            return hint.format
        opening = detect.opening_of(self.text)
        if detect.is_json(opening) and (hint.format is None or b'":' in opening):
            return "json"
        # Zeek's logs are often saved as .tsv.
        if hint.format is not None and not opening.startswith(detect.ZEEK):
            return hint.format
        return "json" if hint.strict and detect.is_bracketed(opening) else None

    def _format_of_lines(self) -> str:
        """Unless a column is wanted, a log is plain lines."""
        options, wanted = self._request.options, self._request.wanted
        if self._table_options:
            return "csv"
        wants_column = wanted.asked - {LINE} or options.key is not None or options.needs_time
        by_subnet = (options.prefix, options.prefix6) != (None, None)
        if wants_column or by_subnet or wanted.clues.all_columns:
            log = find_log(self.head, _LOG_LOOK_AHEAD if self._is_complete else 1)
            # The fields of logfmt have no numbers, so whoever gives one means a table.
            if log and (log[0] != "logfmt" or wanted.clues.named or not wanted.asked):
                return log[0]
        by_name_or_first = wanted.clues.named or wanted.clues.first_only
        if wants_column and by_name_or_first and resembles_access_log(self.head):
            return "access"  # It reads the columns that it can vouch for, and refuses the others.
        if wants_column:
            return "csv"
        dialect, strict = Dialect.of(self._request), self._hint.strict
        found = is_table(
            self.head, dialect, wanted.clues, strict=strict, look_ahead=self._is_complete
        )
        return "csv" if found else "lines"
