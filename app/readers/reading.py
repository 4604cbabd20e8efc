"""From bytes to chunks: which stages an input goes through."""

import tempfile
from collections.abc import Callable, Iterable, Iterator

from app.readers.errors import ReadError, TooLargeError
from app.readers.formats.arrow import cut_arrow_file, cut_arrow_stream
from app.readers.formats.detect import ARROW_FILE, PARQUET, Hint, binary_format, text_format
from app.readers.formats.json_stream import JsonCutter
from app.readers.formats.layout import find_layout
from app.readers.formats.lines import cut_lines
from app.readers.formats.lookalikes import is_table, refusing_structure
from app.readers.formats.parquet import cut_parquet
from app.readers.formats.table import cut_table
from app.readers.options import ReadLimits, ReadOptions
from app.readers.selection.chunks import Chunk, encode
from app.readers.selection.conventions import Convention, settled
from app.readers.selection.dates import Dates, refusing_serials
from app.readers.selection.numbers import Numbers
from app.readers.selection.rows import Rows
from app.readers.selection.totals import Totals
from app.readers.transport.stream import (
    BLOCK_BYTES,
    Allowance,
    Source,
    Stream,
    arrivals,
    decompressed,
)
from app.readers.transport.text import Head, as_utf8, whole_lines
from app.readers.usual import read_usual
from sketch.settings import Settings
from sketch.updates.batch import Batch

_DEFAULT_LIMITS = ReadLimits()
_DEFAULT_OPTIONS = ReadOptions()


def read(
    source: Source,
    settings: Settings,
    options: ReadOptions = _DEFAULT_OPTIONS,
    limits: ReadLimits = _DEFAULT_LIMITS,
    *,
    hint: str | None = None,
) -> Iterator[Chunk]:
    """The updates of `source`, in constant memory, each as soon as its line is complete.

    `hint` is a file name or a media type. The rows before a bad one are yielded, and then
    `ReadError` is raised.
    """
    yield from _Reading(settings, options, limits, Hint.of(hint)).of_file(source)


def read_whole(
    body: bytes,
    settings: Settings,
    options: ReadOptions = _DEFAULT_OPTIONS,
    limits: ReadLimits = _DEFAULT_LIMITS,
    hint: str | None = None,
) -> Chunk:
    """All the updates of one HTTP body, or none."""
    source: Iterable[Chunk]
    if (batch := read_usual(body, settings, options, limits, hint)) is not None:
        source = [Chunk(settings, batch)]
    else:
        source = _Reading(settings, options, limits, Hint.of(hint, body=True)).of_body(body)
    chunks, count = [], 0
    for chunk in source:
        chunks.append(chunk)
        count += len(chunk.batch)
        if limits.updates is not None and count > limits.updates:
            raise TooLargeError(
                f"the body holds more updates than the limit of {limits.updates}",
                "send it in smaller parts",
            )
    if len(chunks) == 1:
        return chunks[0]
    batches = [chunk.batch for chunk in chunks]
    return Chunk(
        settings,
        Batch.concat(
            batches or [Batch.encode(settings, [], [], [] if options.needs_time else None)]
        ),
        sum(chunk.skipped for chunk in chunks),
        next((chunk.first_error for chunk in chunks if chunk.skipped), None),
    )


class _Reading:
    """One input on its way through the stages."""

    def __init__(
        self, settings: Settings, options: ReadOptions, limits: ReadLimits, hint: Hint
    ) -> None:
        self._settings, self._options, self._limits, self._hint = settings, options, limits, hint

    def of_file(self, source: Source) -> Iterator[Chunk]:
        at_rest = bool(getattr(source, "seekable", bool)())
        from_start = at_rest and source.tell() == 0
        raw = Stream(arrivals(source))
        for magic, cut in (PARQUET, cut_parquet), (ARROW_FILE, cut_arrow_file):
            if from_start and raw.starts_with(magic):
                return self._chunks(cut(source, self._options, self._limits))
        return self._of_stream(raw, at_rest=at_rest, is_body=False)

    def of_body(self, body: bytes) -> Iterator[Chunk]:
        return self._of_stream(Stream([body]), at_rest=True, is_body=True)

    def _of_stream(self, raw: Stream, *, at_rest: bool, is_body: bool) -> Iterator[Chunk]:
        """Input `at_rest` is all there, so looking ahead in it keeps nobody waiting."""
        options, limits = self._options, self._limits
        stream = decompressed(raw, limits.decompressed_bytes)
        match binary_format(stream, options, self._hint):
            case "arrow" if stream.starts_with(ARROW_FILE):
                return self._chunks(self._through_copy(stream, cut_arrow_file))
            case "arrow":
                return self._chunks(cut_arrow_stream(stream, options, limits))
            case "parquet":
                return self._chunks(self._through_copy(stream, cut_parquet))
        text = as_utf8(stream, options.encoding or self._hint.encoding)
        found = text_format(text, options, self._hint)
        if found in ("json", "ndjson"):
            return self._chunks(
                JsonCutter(
                    text,
                    self._settings,
                    options,
                    limits,
                    by_line=found == "ndjson",
                    is_body=is_body,
                )
            )
        head = Head(whole_lines(text, limits.line_bytes), limits.line_bytes)
        if found is None:
            wary, text_keys = self._hint.wary, self._settings.key_type == "text"
            table = is_table(head, wary=wary, patient=at_rest, text_keys=text_keys)
            found = "csv" if table else "lines"
        return self._of_lines(head) if found == "lines" else self._of_table(head, found)

    def _through_copy(
        self, stream: Stream, cut: Callable[[Source, ReadOptions, ReadLimits], Iterator[Rows]]
    ) -> Iterator[Rows]:
        """A format whose index comes last is read from a copy that can seek."""
        room = Allowance(self._limits.spool_bytes)
        with tempfile.SpooledTemporaryFile(4 * BLOCK_BYTES) as copy:
            for block in stream:
                room.spend(len(block))
                copy.write(block)
            yield from cut(copy, self._options, self._limits)

    def _of_lines(self, head: Head) -> Iterator[Chunk]:
        options = self._options
        if options.needs_time or (options.key, options.delta, options.time) != (None, None, None):
            raise ReadError(
                "plain lines have no columns, so no delta and no time", "set {format} to csv"
            )
        start = 1 if options.header and next(head.lines(), None) else 0
        trim = self._settings.key_type != "text"
        rows = cut_lines(head.blocks(start), start + 1, self._limits, trim=trim)
        return self._chunks(rows if options.format else refusing_structure(rows))

    def _of_table(self, head: Head, found: str) -> Iterator[Chunk]:
        settings, options = self._settings, self._options
        delimiter = options.delimiter or ("\t" if options.format == "tsv" else None)
        usual = "\t" if found == "tsv" else ","
        layout = find_layout(head, options, delimiter, usual, text_keys=settings.key_type == "text")
        if layout is None:
            return iter(())
        delimiter = layout.model.delimiter
        numbers = [Numbers("delta", options.decimal, delimiter, whole=not settings.decimals)]
        if settings.key_type == "integer":
            numbers.append(Numbers("key", options.decimal, delimiter, whole=True))
        rows = cut_table(head.blocks(layout.start), layout, self._limits)
        if len(layout.model.cells) == 1 and not layout.has_header and options.header is None:
            rows = refusing_structure(rows)
        if "time" in layout.chosen:
            rows = refusing_serials(rows)
        return self._chunks(rows, numbers, Totals() if "delta" in layout.chosen else None)

    def _chunks(
        self, rows: Iterable[Rows], numbers: Iterable[Convention] = (), totals: Totals | None = None
    ) -> Iterator[Chunk]:
        conventions = [*numbers, Dates("time", self._options.date_order)]
        return encode(
            settled(rows, conventions), self._settings, self._options, self._limits, totals
        )
