"""The places and sizes of the parts of a Parquet file, which pyarrow takes on trust.

It inflates a page to whatever size its header claims, and ignores what the footer does not list.
"""

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa

from app.readers.formats.typed.batches import too_large
from app.readers.formats.typed.thrift import I32, I64, LIST, STRUCT, TRUE, Reader, read_struct
from app.readers.transport.stream import Allowance, Source
from app.readers.wanted import Request

Struct = dict[tuple[int, int], Any]

# Field numbers and types of parquet.thrift.
_ROW_GROUPS, _COLUMNS, _META_DATA = (4, LIST), (1, LIST), (3, STRUCT)
_VALUES, _CHUNK_BYTES, _DATA_PAGE, _DICTIONARY_PAGE = (5, I64), (7, I64), (9, I64), (11, I64)
_CODEC, _PAGE_TYPE, _INFLATED_BYTES, _STORED_BYTES = (4, I32), (1, I32), (2, I32), (3, I32)
_COUNT, _IS_COMPRESSED, _LEVEL_BYTES = (1, I32), (7, TRUE), ((5, I32), (6, I32))
# The place and the length of a column's offset index and column index, and of its Bloom filter.
_INDEXES, _BLOOM_FILTER = (((4, I64), (5, I32)), ((6, I64), (7, I32))), ((14, I64), (15, I32))
_VERSION_1, _DICTIONARY, _VERSION_2 = 0, 2, 3
# For each version of a data page, its own header and the encoding in that.
_DATA_HEADERS = {_VERSION_1: ((5, STRUCT), (2, I32)), _VERSION_2: ((8, STRUCT), (4, I32))}
_RLE, _DELTA_LENGTHS, _DELTA_PREFIXES = 3, 6, 7
_CODECS = {1: "snappy", 2: "gzip", 4: "brotli", 5: "lz4_raw", 6: "zstd", 7: "lz4_raw"}

_HEADER_BYTES = 2**8, 2**14, 2**24
# What decoding holds for each value besides its text: its levels, and a length or a number.
_BYTES_A_VALUE = 12


@dataclass
class Shared:
    """The pages of a row group whose text any number of rows can repeat, by their bytes."""

    #: For each stored column that has one.
    dictionaries: dict[int, int] = field(default_factory=dict)
    #: The largest in which a value borrows the start of the one before it.
    prefixed: int = 0
    #: The stored columns with delta-encoded text, which pyarrow cannot read as a dictionary.
    delta_encoded: set[int] = field(default_factory=set)


class Footer(NamedTuple):
    """What a file says of its row groups, and the offset at which it begins to."""

    groups: list[Struct]
    start: int

    @classmethod
    def read(cls, file: Source, request: Request) -> "Footer":
        end = file.seek(-8, io.SEEK_END)
        start = file.seek(end - int.from_bytes(file.read(4), "little"))
        fields, _ = read_struct(file.read(end - start), request.check)
        return cls(fields[_ROW_GROUPS], start)

    @property
    def covers_file(self) -> bool:
        """Whether the parts that it lists reach up to itself, so that no other file precedes."""
        columns = (column for group in self.groups for column in group[_COLUMNS])
        return any(self.start in _ends(column) for column in columns)


def _ends(column: Struct) -> list[int]:
    """Where a column's pages, indexes and Bloom filter end."""
    chunk = column.get(_META_DATA, {})
    parts = [(chunk, _BLOOM_FILTER), *((column, index) for index in _INDEXES)]
    ends = [fields.get(place, 0) + fields.get(length, 0) for fields, (place, length) in parts]
    return [*ends, _first_page(chunk) + chunk[_CHUNK_BYTES]] if chunk else ends


def _first_page(chunk: Struct) -> int:
    at: int = chunk[_DATA_PAGE]
    return chunk[_DICTIONARY_PAGE] if 0 < chunk.get(_DICTIONARY_PAGE, 0) < at else at


def check_pages(
    file: Source, footer: Footer, leaves: Mapping[int, Any], request: Request
) -> list[Shared]:
    """Hold each page of the stored columns `leaves`, and all of them together, to the limits.

    One row may hold all the elements of a row group, so a column of lists is held to them whole.
    """
    limit, inflated = request.limits.block_bytes, Allowance(request.limits.decompressed_bytes)
    groups = []
    for group in footer.groups:
        groups.append(shared := Shared())
        in_lists = 0
        for leaf, column in leaves.items():
            chunk = group[_COLUMNS][leaf][_META_DATA]
            codec = chunk.get(_CODEC)
            for header in _pages(file, chunk, inflated, request):
                size = max(header[_INFLATED_BYTES], header[_STORED_BYTES] * (not codec))
                where, encoded = _DATA_HEADERS.get(header[_PAGE_TYPE], (None, None))
                own = header[where] if where else {}
                count, encoding = max(own.get(_COUNT, 0), 0), own.get(encoded)
                is_delta = encoding in (_DELTA_LENGTHS, _DELTA_PREFIXES)
                if max(size, count * _BYTES_A_VALUE * is_delta) > limit:
                    raise too_large("a Parquet page", limit, "write smaller pages")
                if header[_PAGE_TYPE] == _DICTIONARY:
                    shared.dictionaries[leaf] = max(shared.dictionaries.get(leaf, 0), size)
                if encoding == _DELTA_PREFIXES:
                    shared.prefixed = max(shared.prefixed, size)
                if is_delta:
                    shared.delta_encoded.add(leaf)
                    values = _values(file.read(header[_STORED_BYTES]), header, own, codec, column)
                    _check_counts(Reader(values, request.check), count, encoding == _DELTA_PREFIXES)
                if column.max_repetition_level:
                    each = _BYTES_A_VALUE + column.length + size * (encoding == _DELTA_PREFIXES)
                    in_lists += size + count * each
        if in_lists > limit:
            fix = "write smaller row groups, with no delta encoding"
            raise too_large("a Parquet column of lists, once decoded,", limit, fix)
    return groups


def _pages(file: Source, chunk: Struct, inflated: Allowance, request: Request) -> Iterator[Struct]:
    """The header of each page of a column in a row group, with `file` at that page's data."""
    if chunk[_VALUES] == 0:  # It has no data page, and pyarrow reads none of the others.
        return
    at = _first_page(chunk)
    stop = at + chunk[_CHUNK_BYTES]
    while at < stop:
        header, size = _header(file, at, request)
        if min(header[_INFLATED_BYTES], header[_STORED_BYTES]) < 0:
            raise ValueError("a page has a negative size")
        inflated.spend(size + header[_INFLATED_BYTES])
        at = file.seek(at + size) + header[_STORED_BYTES]
        yield header


def _values(page: bytes, header: Struct, own: Struct, codec: int | None, column: Any) -> bytes:
    """A data page, decompressed, from the end of its repetition and definition levels."""
    is_old = header[_PAGE_TYPE] == _VERSION_1
    levels = 0 if is_old else sum(own[size] for size in _LEVEL_BYTES)
    page, size = page[levels:], header[_INFLATED_BYTES] - levels
    if codec and size and (is_old or own.get(_IS_COMPRESSED, True)):
        page = pa.decompress(page, size, _CODECS[codec], asbytes=True)
    for level, encoding in (column.max_repetition_level, 4), (column.max_definition_level, 3):
        if is_old and level:
            if own[encoding, I32] != _RLE:
                raise ValueError("a delta-encoded page has levels in an obsolete encoding")
            page = page[4 + int.from_bytes(page[:4], "little") :]
    return page


def _check_counts(values: Reader, most: int, has_prefixes: bool) -> None:
    """pyarrow decodes at once as many lengths as a page's data claims, whatever its header says."""
    for is_last in [False] * has_prefixes + [True] if values.data else []:
        block, parts, count, _ = (values.varint() for _ in range(4))
        if count > most or not 0 < parts <= block:
            raise ValueError("a page claims more values than it has")
        for done in () if is_last else range(1, count, block):
            values.varint()
            widths = values.data[values.at : values.at + parts]
            used = -(-(count - done) // (block // parts))
            values.at += parts + sum(widths[:used]) * (block // parts) // 8


def _header(file: Source, at: int, request: Request) -> tuple[Struct, int]:
    """A header does not say how long it is, and most are short."""
    for size in _HEADER_BYTES:
        file.seek(at)
        try:
            return read_struct(file.read(size), request.check)
        except IndexError:
            continue
    raise ValueError("a page's header has no end")
