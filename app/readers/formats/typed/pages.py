"""The sizes of Parquet's pages. pyarrow inflates a page to whatever size its header claims."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from app.readers.errors import TooLargeError
from app.readers.formats.typed.thrift import I32, I64, LIST, STRUCT, read_struct
from app.readers.transport.stream import Allowance, Source
from app.readers.wanted import Request
from sketch.bytesize import format_size

# Field numbers and types of parquet.thrift.
_ROW_GROUPS, _COLUMNS, _META_DATA = (4, LIST), (1, LIST), (3, STRUCT)
_VALUES, _CHUNK_BYTES, _DATA_PAGE, _DICTIONARY_PAGE = (5, I64), (7, I64), (9, I64), (11, I64)
_CODEC, _PAGE_TYPE, _INFLATED_BYTES, _STORED_BYTES = (4, I32), (1, I32), (2, I32), (3, I32)
# For each version of a data page, its own header and the encoding in that.
_ENCODINGS = ((5, STRUCT), (2, I32)), ((8, STRUCT), (4, I32))
_DICTIONARY, _DELTA_BYTE_ARRAY = 2, 7

_HEADER_BYTES = 2**8, 2**14, 2**24


@dataclass
class Shared:
    """The pages of a row group whose text any number of rows can repeat, by their bytes."""

    #: For each stored column that has one.
    dictionaries: dict[int, int] = field(default_factory=dict)
    #: The largest in which a value borrows the start of the one before it.
    prefixed: int = 0


def check_pages(file: Source, leaves: Sequence[int], request: Request) -> list[Shared]:
    """Hold each page of the stored columns `leaves`, and all of them together, to the limits."""
    limit, inflated = request.limits.block_bytes, Allowance(request.limits.decompressed_bytes)
    end = file.seek(-8, io.SEEK_END)
    file.seek(end - (size := int.from_bytes(file.read(4), "little")))
    footer, _ = read_struct(file.read(size), request.check)
    groups = []
    for group in footer[_ROW_GROUPS]:
        groups.append(shared := Shared())
        for leaf in leaves:
            chunk = group[_COLUMNS][leaf][_META_DATA]
            if chunk[_VALUES] == 0:  # It has no data page, and pyarrow reads none of the others.
                continue
            at = chunk[_DATA_PAGE]
            at = chunk[_DICTIONARY_PAGE] if 0 < chunk.get(_DICTIONARY_PAGE, 0) < at else at
            is_plain = not chunk.get(_CODEC)
            stop = at + chunk[_CHUNK_BYTES]
            while at < stop:
                header, size = _header(file, at, request)
                if min(header[_INFLATED_BYTES], header[_STORED_BYTES]) < 0:
                    raise ValueError("a page has a negative size")
                if header[_INFLATED_BYTES] > limit:
                    raise TooLargeError(
                        f"a Parquet page is larger than the limit of {format_size(limit)}",
                        "write smaller pages",
                    )
                inflated.spend(size + header[_INFLATED_BYTES])
                largest = max(header[_INFLATED_BYTES], header[_STORED_BYTES] * is_plain)
                if header.get(_PAGE_TYPE) == _DICTIONARY:
                    shared.dictionaries[leaf] = max(shared.dictionaries.get(leaf, 0), largest)
                if _DELTA_BYTE_ARRAY in (header.get(own, {}).get(it) for own, it in _ENCODINGS):
                    shared.prefixed = max(shared.prefixed, largest)
                at += size + header[_STORED_BYTES]
    return groups


def _header(file: Source, at: int, request: Request) -> tuple[dict[tuple[int, int], Any], int]:
    """A header does not say how long it is, and most are short."""
    for size in _HEADER_BYTES:
        file.seek(at)
        try:
            return read_struct(file.read(size), request.check)
        except IndexError:
            continue
    raise ValueError("a page's header has no end")
