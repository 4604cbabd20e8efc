"""Parquet, a bounded number of rows at a time.

`RowGroupMetaData.column` is never called here: on a damaged index it aborts the whole process.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import rows_at_once
from app.readers.errors import ReadError, quote
from app.readers.formats.typed.batches import (
    BatchSlicer,
    Path,
    column_at,
    describe,
    longest_shared,
    refusing_damage,
)
from app.readers.formats.typed.pages import Footer, check_pages
from app.readers.records import Records
from app.readers.transport.stream import BLOCK_BYTES, Allowance, Source
from app.readers.wanted import Request

_SEAM = b"\0PAR1PAR1\x15"  # The top byte of an index's size, a closing mark and an opening one.


def parquet_records(source: Source, request: Request) -> Iterator[Records]:
    """The records of a file that can seek. Only the chosen columns are decoded."""
    with refusing_damage("Parquet"):
        file = open_parquet(source)
        heading, _ = describe(file.schema_arrow, request.limits)
        footer = Footer.read(source, request)
        if not footer.covers_file:
            _require_one_file(source)
        chosen = {index: heading.names[index] for index in request.wanted.columns(heading)}
        used = sorted(set(chosen.values()))
        for name in used:
            if heading.names.count(name) > 1:
                raise ReadError(f"two columns are called {quote(name)}", "rename one")
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        declared = sum(max(group.total_byte_size, group.num_rows, 0) for group in groups)
        Allowance(request.limits.decompressed_bytes).spend(declared)
        slicer, paths = BatchSlicer(request), dict[str, Path]()
        for batch in _batches(source, file, footer, used, request):
            if not paths:  # A batch has only the fields that were read.
                read, found = describe(batch.schema, request.limits)
                paths = dict(zip(read.names, found, strict=True))
            columns = {index: column_at(batch, paths[name]) for index, name in chosen.items()}
            yield from slicer.records(heading, columns, batch.num_rows)


def _leaves(file: Any, used: list[str]) -> dict[int, Any]:
    """The stored columns that pyarrow reads for these names, by their indices."""
    return {
        leaf: file.schema.column(leaf)
        for leaf, path in enumerate(file.reader.column_paths)
        if not set(used).isdisjoint(accumulate(path, "{}.{}".format))
    }


def open_parquet(source: Source, **options: Any) -> Any:
    import pyarrow.parquet  # Slow to load, and most inputs do without.

    return pyarrow.parquet.ParquetFile(
        source,
        buffer_size=BLOCK_BYTES,
        pre_buffer=False,
        page_checksum_verification=True,
        **options,
    )


def _batches(
    source: Source, file: Any, footer: Footer, used: list[str], request: Request
) -> Iterator[pa.RecordBatch]:
    """Any number of rows can repeat a long text, so fewer are then read at once."""
    leaves = _leaves(file, used)
    shared = check_pages(source, footer, leaves, request)
    coded = open_parquet(source, metadata=file.metadata, read_dictionary=list(leaves))
    widest = max((column.length for column in leaves.values()), default=0)  # Even if null.
    # The elements of lists stay in their dictionaries, since a single row can repeat one endlessly.
    lists = {leaf for leaf, column in leaves.items() if column.max_repetition_level}
    for group, pages in enumerate(shared):
        if lists:
            if lists & pages.delta_encoded & pages.dictionaries.keys():
                raise ReadError("a list is both delta- and dictionary-encoded", "write it with one")
            in_dictionaries = list(lists & pages.dictionaries.keys())
            file = open_parquet(source, metadata=file.metadata, read_dictionary=in_dictionaries)
        longest = widest
        for leaf, size in pages.dictionaries.items():
            if leaves[leaf].physical_type == "BYTE_ARRAY" and leaf not in lists:
                longest = max(longest, _longest_entry(coded, group, leaves[leaf].path, size))
        usual = rows_at_once(longest)
        # Until it is decoded, each value of a prefixed page may be as long as the page.
        rows = max(1, min(usual, request.limits.block_bytes // max(pages.prefixed, widest, 1)))
        batches = file.iter_batches(rows, [group], used, use_threads=False)
        yield from batches if rows == usual else _joined(batches)


def _joined(small: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in small:
        held, size = [batch], batch.get_total_buffer_size()
        while size < BLOCK_BYTES and (more := next(small, None)) is not None:
            held.append(more)
            size += more.get_total_buffer_size()
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()


def _longest_entry(coded: Any, group: int, name: str, size: int) -> int:
    """A bound on the texts in a dictionary of `size` bytes, each after four for its length.

    The first row brings the whole dictionary with it. If not, what is missing may be one text.
    """
    if rows_at_once(size) == rows_at_once(0):
        return size
    with suppress(OSError):  # As for a page that is delta-encoded. Damage is met again later.
        for batch in coded.iter_batches(1, [group], [name], use_threads=False):
            column = batch.to_struct_array()
            # A dotted name may fit several columns, and then tells nothing of this one.
            while isinstance(column, pa.StructArray) and column.type.num_fields == 1:
                column = column.field(0)
            if isinstance(column, pa.DictionaryArray):
                seen = pc.sum(pc.binary_length(column.dictionary)).as_py() or 0
                return max(longest_shared(column), size - seen - 4 * len(column.dictionary))
            break
    return size


def _require_one_file(source: Source) -> None:
    """Of files joined end to end, only as much would be read as the last one's index describes."""
    source.seek(0)
    seen = b""
    while block := source.read(BLOCK_BYTES):
        seen = seen[-len(_SEAM) :] + block
        if _SEAM in seen:
            raise ReadError("the input is several Parquet files joined", "read them one by one")
