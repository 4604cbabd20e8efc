"""From bytes to chunks: which stages an input goes through."""

import re
from collections.abc import Iterable, Iterator

import msgspec

from app.readers.arrow import cut_arrow
from app.readers.chunks import Chunk, encode
from app.readers.conventions import Convention, settled
from app.readers.dates import Dates
from app.readers.detect import Hint, binary_format, text_format
from app.readers.errors import ReadError
from app.readers.json_records import UNPARSABLE
from app.readers.json_stream import COLUMNS, JsonCutter
from app.readers.layout import find_layout, is_table
from app.readers.lines import cut_lines, refusing_header
from app.readers.numbers import Numbers
from app.readers.options import ReadLimits, ReadOptions
from app.readers.parquet import cut_parquet, cut_piped_parquet
from app.readers.rows import Rows
from app.readers.stream import Source, Stream, arrivals, decompressed
from app.readers.table import cut_table
from app.readers.text import Head, as_utf8, whole_lines
from app.readers.totals import Totals
from sketch.batch import Batch
from sketch.errors import UpdateError
from sketch.settings import Settings

_DEFAULT_LIMITS = ReadLimits()
_DEFAULT_OPTIONS = ReadOptions()
_SMALL_BODY_BYTES = 512
_JSON_HINTS = {None, "", "application/json", "application/x-www-form-urlencoded"}
_ONE_VALUE = msgspec.json.Decoder(msgspec.Raw)


def read(
    source: Source,
    settings: Settings,
    options: ReadOptions = _DEFAULT_OPTIONS,
    limits: ReadLimits = _DEFAULT_LIMITS,
    *,
    name: str = "",
    hint: str | None = None,
) -> Iterator[Chunk]:
    """The updates of `source`, in constant memory, each as soon as its line is complete.

    `hint` is a file name or a media type; `name` opens every message. The rows before a bad one
    are yielded, and then `ReadError` is raised.
    """
    try:
        for chunk in _Reading(settings, options, limits, Hint.of(hint or name)).of_file(source):
            if chunk.first_error is not None:
                chunk.first_error.source = name
            yield chunk
    except ReadError as error:
        error.source = name
        raise


def read_whole(
    body: bytes,
    settings: Settings,
    options: ReadOptions = _DEFAULT_OPTIONS,
    limits: ReadLimits = _DEFAULT_LIMITS,
    hint: str | None = None,
) -> Chunk:
    """All the updates of one HTTP body, or none."""
    if (batch := _one_update(body, settings, options, limits, hint)) is not None:
        return Chunk(settings, batch)
    chunks = list(_Reading(settings, options, limits, Hint.of(hint, body=True)).of_body(body))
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


def read_body(
    body: bytes,
    settings: Settings,
    options: ReadOptions = _DEFAULT_OPTIONS,
    limits: ReadLimits = _DEFAULT_LIMITS,
    hint: str | None = None,
) -> Batch:
    """The batch of `read_whole`."""
    return read_whole(body, settings, options, limits, hint).batch


class _Update(msgspec.Struct, forbid_unknown_fields=True):
    key: int | str
    delta: int | msgspec.UnsetType = msgspec.UNSET


_UPDATE = msgspec.json.Decoder(_Update)


def _one_update(
    body: bytes, settings: Settings, options: ReadOptions, limits: ReadLimits, hint: str | None
) -> Batch | None:
    """The commonest small body, at the least cost. The general path judges the rest."""
    most = min(_SMALL_BODY_BYTES, limits.key_bytes, limits.line_bytes)
    if len(body) > min(most, limits.decompressed_bytes or most):
        return None
    if hint not in _JSON_HINTS or options != _DEFAULT_OPTIONS:
        return None
    try:
        update = _UPDATE.decode(body)
        key, delta = update.key, update.delta
        # A repeated field would leave more quotes than the names and the key account for.
        if body.count(b'"') != 2 * (1 + isinstance(key, str) + (delta is not msgspec.UNSET)):
            return None
        key = str(key) if settings.key_type == "text" else key
        return Batch.encode(settings, key, 1 if delta is msgspec.UNSET else delta)
    except (*UNPARSABLE, UpdateError):
        return None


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
        if from_start and raw.starts_with(b"PAR1\x15"):
            return self._chunks(cut_parquet(source, self._options, self._limits))
        return self._of_stream(raw, at_rest=at_rest, is_body=False)

    def of_body(self, body: bytes) -> Iterator[Chunk]:
        return self._of_stream(Stream([body]), at_rest=True, is_body=True)

    def _of_stream(self, raw: Stream, *, at_rest: bool, is_body: bool) -> Iterator[Chunk]:
        """Input `at_rest` is all there, so looking ahead in it keeps nobody waiting."""
        options, limits = self._options, self._limits
        stream = decompressed(raw, limits.decompressed_bytes)
        match binary_format(stream, options, self._hint):
            case "arrow":
                return self._chunks(cut_arrow(stream, options, limits))
            case "parquet":
                return self._chunks(cut_piped_parquet(stream, options, limits))
        text = as_utf8(stream, options.encoding or self._hint.encoding)
        found = text_format(text, options, self._hint)
        if found in ("json", "ndjson"):
            lone = is_body and found == "json" and _is_one_object(text, limits)
            return self._chunks(
                JsonCutter(text, options, limits, by_line=found == "ndjson", lone=lone)
            )
        head = Head(whole_lines(text, limits.line_bytes), limits.line_bytes)
        if found is None:
            found = "csv" if is_table(head, wary=self._hint.wary, patient=at_rest) else "lines"
        return self._of_lines(head) if found == "lines" else self._of_table(head, found)

    def _of_lines(self, head: Head) -> Iterator[Chunk]:
        options = self._options
        if options.needs_time or (options.key, options.delta, options.time) != (None, None, None):
            raise ReadError(
                "plain lines have no columns, so no delta and no time", "set {format} to csv"
            )
        start = 1 if options.header and next(head.lines(), None) else 0
        trim = self._settings.key_type != "text"
        rows = cut_lines(head.blocks(start), start + 1, self._limits, trim=trim)
        return self._chunks(rows if options.format else refusing_header(rows))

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
        return self._chunks(rows, numbers, Totals() if "delta" in layout.chosen else None)

    def _chunks(
        self, rows: Iterable[Rows], numbers: Iterable[Convention] = (), totals: Totals | None = None
    ) -> Iterator[Chunk]:
        conventions = [*numbers, Dates("time", self._options.date_order)]
        return encode(
            settled(rows, conventions), self._settings, self._options, self._limits, totals
        )


def _is_one_object(text: Stream, limits: ReadLimits) -> bool:
    """Whether a body is a single update, which is held to its fields as a log's line is not."""
    head = text.peek(limits.line_bytes)
    if COLUMNS.match(head) or not re.match(rb'\s*\{(?!\s*"updates"\s*:\s*\[)', head):
        return False
    return not re.search(rb"\}\s*\n\s*\S|\n\{", head.strip()) or _is_valid(head)


def _is_valid(document: bytes) -> bool:
    try:
        _ONE_VALUE.decode(document)
    except UNPARSABLE:
        return False
    return True
