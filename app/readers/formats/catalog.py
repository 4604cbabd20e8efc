"""The table of formats: how each is recognised, and what reads it."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

from app.readers.errors import ReadError, ReadWarning, listing
from app.readers.formats.access import AccessLog, access_columns
from app.readers.formats.detect import ARROW_FILE, ARROW_MESSAGE, PARQUET
from app.readers.formats.json.documents import JsonLines
from app.readers.formats.lines import LINE, Parser, PlainLines
from app.readers.formats.logfmt import Logfmt, logfmt_columns
from app.readers.formats.patterns import Pattern
from app.readers.formats.tables.fields import FieldsLog, fields_columns
from app.readers.formats.tables.layout import Dialect, find_layout
from app.readers.formats.tables.table import Table
from app.readers.formats.typed.arrow import arrow_file_records
from app.readers.formats.typed.parquet import parquet_records
from app.readers.options import ReadOptions
from app.readers.records import Records
from app.readers.transport.stream import Source
from app.readers.transport.text import Head
from app.readers.wanted import Request

_MEDIA_TYPE = re.compile(r"((?:application|text|multipart)/[\w.+-]+)\s*(;.*)?", re.DOTALL)
_CHARSET = re.compile(r'charset="?([\w.:-]+)')
_EXTENSION = re.compile(r"\.(\w+?)(?:\.(?:gz|gzip|zst|zstd|xz|bz2))?$")

TABLE_OPTIONS = "delimiter", "header", "quote"

FileReader = Callable[[Source, Request], Iterator[Records]]


class Format(NamedTuple):
    #: For text: makes the parser of its lines. A table that has no rows needs none.
    parser: Callable[[Request, Head], Parser | None] | None = None
    #: The extensions and media types that suggest it.
    hints: str = ""
    #: Those of the `TABLE_OPTIONS` that it heeds.
    options: tuple[str, ...] = ()
    #: For a log: its columns, if it shows within the given number of first lines.
    log_columns: Callable[[Head, int], Sequence[str]] | None = None
    #: JSON may also be one large document, which is not read line by line.
    is_json: bool = False
    #: For a binary format: the bytes that it may begin with, and what reads a file that can seek.
    magics: tuple[bytes, ...] = ()
    read_file: FileReader | None = None


def _table(request: Request, head: Head, usual_delimiter: str = ",") -> Parser | None:
    dialect = Dialect.of(request, usual_delimiter)
    layout = find_layout(head, dialect, request.wanted.clues, request.options.header)
    return None if layout is None else Table(request, layout)


def _lines(request: Request, head: Head) -> Parser:
    options = request.options
    line = 2 if options.header and next(head.lines(), None) else 1
    if options.pattern is not None:
        return Pattern(request, line, options.pattern)
    if (options.needs_time and options.time is None) or request.wanted.asked - {LINE}:
        raise ReadError(
            "plain lines have no columns, so no delta and no time", "set {format} to csv"
        )
    warnings = []
    if options.format is None and (log := find_log(head, look_ahead=1)):
        cause = f"whole lines were counted, but this is a log with the columns {listing(log[1])}"
        warnings.append(ReadWarning(cause, "name one with {key}, or set {format} to lines"))
    return PlainLines(request, line, warnings)


_JSON = Format(lambda request, _: JsonLines(request), is_json=True)

# Logs are tried in this order. `options.FORMATS` repeats the names, since it must load quickly.
FORMATS = {
    "json": _JSON._replace(hints="json application/json"),
    "ndjson": _JSON._replace(
        hints="ndjson jsonl application/x-ndjson application/ndjson application/jsonl "
        "application/x-jsonlines"
    ),
    "csv": Format(_table, "csv text/csv application/csv", TABLE_OPTIONS),
    "tsv": Format(
        partial(_table, usual_delimiter="\t"), "tsv tab text/tab-separated-values", TABLE_OPTIONS
    ),
    "lines": Format(_lines, options=("header",)),
    "arrow": Format(
        hints="arrow arrows feather application/vnd.apache.arrow.stream "
        "application/vnd.apache.arrow.file",
        magics=(ARROW_FILE, ARROW_MESSAGE),
        read_file=arrow_file_records,
    ),
    "parquet": Format(
        hints="parquet pq application/vnd.apache.parquet",
        magics=(PARQUET,),
        read_file=parquet_records,
    ),
    "fields": Format(FieldsLog, options=("quote",), log_columns=fields_columns),
    "access": Format(lambda request, _: AccessLog(request), log_columns=access_columns),
    "logfmt": Format(lambda request, _: Logfmt(request), log_columns=logfmt_columns),
    "debezium": _JSON,
}
BY_MAGIC = {magic: name for name, one in FORMATS.items() for magic in one.magics}
_BY_HINT = {hint: name for name, one in FORMATS.items() for hint in one.hints.split()}


def find_log(head: Head, look_ahead: int) -> tuple[str, Sequence[str]] | None:
    """The format and the columns of a log, judged by up to `look_ahead` rows."""
    for name, one in FORMATS.items():
        if one.log_columns and (columns := one.log_columns(head, look_ahead)):
            return name, columns
    return None


class Hint(NamedTuple):
    """What a file name or a media type suggests.

    `strict` is for input bound for a service and not declared plain text. There a mistake is kept
    for good, so what resembles a table, a form or broken JSON is not counted as plain lines.
    """

    format: str | None = None
    encoding: str | None = None
    strict: bool = False

    @classmethod
    @lru_cache(maxsize=64)
    def of(cls, hint: str | None, *, body: bool = False) -> "Hint":
        hint = (hint or "").strip().lower()
        media = _MEDIA_TYPE.fullmatch(hint)
        extension = _EXTENSION.search(hint)
        named = _BY_HINT.get(extension[1]) if extension else None
        # A relative path such as text/words.txt has the shape of a media type.
        if media is None or (extension and not body and media[1] not in _BY_HINT):
            return cls(named, strict=body and not extension)
        if media[1] == "multipart/form-data":
            raise ReadError(
                "the body is a multipart form", "send the file itself, as curl --data-binary does"
            )
        charset = _CHARSET.search(media[2] or "")
        encoding = ReadOptions(encoding=charset[1]).encoding if charset else None
        return cls(_BY_HINT.get(media[1], named), encoding, strict=media[1] != "text/plain")
