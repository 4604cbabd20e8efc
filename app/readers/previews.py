"""A look at the top of a file, for someone about to choose its columns."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any

import pyarrow as pa

from app.readers.errors import ReadError
from app.readers.formats.arrow import Checker
from app.readers.formats.detect import ARROW_FILE, Hint, binary_format, text_format
from app.readers.formats.layout import likeliest_header, records
from app.readers.formats.lookalikes import is_table
from app.readers.formats.parquet import open_parquet
from app.readers.formats.typed import refusing_damage
from app.readers.options import ReadLimits, ReadOptions
from app.readers.transport.stream import Stream, decompressed
from app.readers.transport.text import Head, as_utf8, legible, whole_lines

_ROWS = 10
_COLUMNS = 200
_CELL_CHARACTERS = 200
_LIMITS = ReadLimits(decompressed_bytes=2**24, block_bytes=2**24)
_HEAD_BYTES = 2**18
_FIRST_RECORD = re.compile(r'\s*(?:\{\s*"updates"\s*:\s*)?\[?')
_COLUMN = re.compile(r'"(key|delta|time)s"\s*:\s*\[')
_BETWEEN = re.compile(r"[\s,]*")
_JSON = json.JSONDecoder(parse_float=str)

Cells = tuple[list[str], Iterable[Iterable[object]]]


@dataclass(frozen=True, slots=True)
class Preview:
    """Each of `columns` can be given as `key`, `delta` or `time`: with no header they are numbers.

    There are none for plain lines, or for a binary file that is cut off before it names them.
    """

    format: str
    columns: list[str]
    rows: list[list[str]]


def preview(head: bytes, options: ReadOptions | None = None, hint: str | None = None) -> Preview:
    """What `head`, the first bytes of a file, holds. It may be cut off anywhere."""
    options, hinted = options or ReadOptions(), Hint.of(hint)
    head = Stream(_until_cut(decompressed(Stream([head]), None))).read(_HEAD_BYTES)
    found = binary_format(Stream([head]), options, hinted)
    if found is not None:
        names, rows = _arrow(head) if found == "arrow" else _parquet(head)
    else:
        text = as_utf8(Stream([head]), options.encoding or hinted.encoding)
        found = text_format(text, options, hinted)
        if found in ("json", "ndjson"):
            names, rows = _json(legible(text.read(_HEAD_BYTES)))
        else:
            lines = Head(whole_lines(text, _LIMITS.line_bytes), _LIMITS.line_bytes)
            found = found or _table_or_lines(lines)
            if found == "lines":
                names, rows = [], ([line.rstrip("\r\n")] for line in lines.lines() if line.strip())
            else:
                names, rows = _table(lines, options)
    shown = [list(map(_shown, islice(row, _COLUMNS))) for row in islice(rows, _ROWS)]
    return Preview(found, [_shown(name) for name in names[:_COLUMNS]], shown)


def _until_cut(blocks: Iterable[bytes]) -> Iterator[bytes]:
    with suppress(ReadError):
        yield from blocks


def _shown(value: object) -> str:
    text = value if isinstance(value, str) else "" if value is None else str(value)
    return text[:_CELL_CHARACTERS].encode(errors="replace").decode()


def _table_or_lines(head: Head) -> str:
    try:
        return "csv" if is_table(head, wary=True, patient=True) else "lines"
    except ReadError:  # It looks like a table, and choosing a column will make it one.
        return "csv"


def _table(head: Head, options: ReadOptions) -> Cells:
    top = [readings[0] for readings in islice(records(head, options.delimiter), 3 * _ROWS)]
    if not top:
        return [], []
    model = likeliest_header(top[:-1] or top)  # The last row may be cut short.
    rows = [
        readings[0].cells
        for readings in islice(records(head, model.delimiter), 4 * _ROWS)
        if readings[0].start >= model.start
    ]
    if options.header or (
        options.header is None and not model.has_values and model.could_be_header
    ):
        return [name or str(index + 1) for index, name in enumerate(model.names)], rows[1:]
    return [str(index + 1) for index in range(len(model.cells))], rows


def _json(text: str) -> Cells:
    if re.match(r"\s*\{\s*" + _COLUMN.pattern, text):
        lists = {found[1]: _values(text, found.end()) for found in _COLUMN.finditer(text)}
        return list(lists), zip_longest(*lists.values())
    opening = _FIRST_RECORD.match(text)
    found = [one for one in _values(text, opening.end() if opening else 0) if isinstance(one, dict)]
    names = list(dict.fromkeys(name for record in found for name in record))
    return names, (map(record.get, names) for record in found)


def _values(text: str, at: int) -> list[Any]:
    """The first whole values from `at` on, whether commas or line breaks part them."""
    values: list[Any] = []
    with suppress(ValueError, RecursionError):
        while len(values) < _ROWS and (gap := _BETWEEN.match(text, at)):
            value, at = _JSON.raw_decode(text, gap.end())
            values.append(value)
    return values


def _arrow(head: bytes) -> Cells:
    names: list[str] = []
    # Most writers put a whole stream inside a file, which can then be read without its footer.
    stream = Stream([head.removeprefix(ARROW_FILE).lstrip(b"\0")])
    with suppress(ReadError), refusing_damage("Arrow"):
        reader = Checker(_LIMITS).open(stream)
        names = reader.schema.names
        for batch in reader:
            return names, _first_rows(batch)
    return names, []


def _parquet(head: bytes) -> Cells:
    """Only the names: the pages of a small file can hold any amount."""
    if not head.endswith(b"PAR1"):
        return [], []
    with refusing_damage("Parquet"):
        return open_parquet(io.BytesIO(head)).schema_arrow.names, []


def _first_rows(batch: pa.RecordBatch) -> list[tuple[object, ...]]:
    batch.validate(full=True)
    columns = [
        ["…"] * _ROWS if column.type.num_fields else column[:_ROWS].to_pylist()
        for column in batch.columns[:_COLUMNS]
    ]
    return list(zip(*columns, strict=False))[: len(batch)]
