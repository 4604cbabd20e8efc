"""Parquet, a bounded number of rows at a time.

`RowGroupMetaData.column` is never called here: on a damaged index it aborts the whole process.
"""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from app.readers.errors import ReadError, quote
from app.readers.formats.typed.batches import (
    ROWS_AT_ONCE,
    BatchCutter,
    Path,
    column_at,
    describe,
    refusing_damage,
)
from app.readers.formats.typed.pages import check_pages
from app.readers.records import Records
from app.readers.transport.stream import BLOCK_BYTES, Allowance, Source
from app.readers.wanted import Request

_SEAM = b"\0PAR1PAR1\x15"  # The top byte of an index's size, a closing mark and an opening one.


def parquet_records(source: Source, request: Request) -> Iterator[Records]:
    """The records of a file that can seek. Only the chosen columns are decoded."""
    with refusing_damage("Parquet"):
        _require_one_file(source)
        file = open_parquet(source)
        heading, _ = describe(file.schema_arrow, request.limits)
        chosen = {index: heading.names[index] for index in request.wanted.columns(heading)}
        used = sorted(set(chosen.values()))
        for name in used:
            if heading.names.count(name) > 1:
                raise ReadError(f"two columns are called {quote(name)}", "rename one")
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        declared = sum(max(group.total_byte_size, group.num_rows, 0) for group in groups)
        Allowance(request.limits.decompressed_bytes).spend(declared)
        check_pages(source, _leaves(file, used), request)
        cutter, paths = BatchCutter(request), dict[str, Path]()
        for batch in _batches(source, file, used):
            if not paths:  # A batch has only the fields that were read.
                read, found = describe(batch.schema, request.limits)
                paths = dict(zip(read.names, found, strict=True))
            columns = {index: column_at(batch, paths[name]) for index, name in chosen.items()}
            yield from cutter.cut(heading, columns, batch.num_rows)


def _leaves(file: Any, used: list[str]) -> list[int]:
    """The stored columns that pyarrow reads for these names."""
    prefixes = tuple(f"{name}." for name in used)
    paths = (file.schema.column(leaf).path for leaf in range(file.metadata.num_columns))
    return [leaf for leaf, path in enumerate(paths) if f"{path}.".startswith(prefixes)]


def open_parquet(source: Source, **options: Any) -> Any:
    import pyarrow.parquet  # Slow to load, and most inputs do without.

    return pyarrow.parquet.ParquetFile(
        source,
        buffer_size=BLOCK_BYTES,
        pre_buffer=False,
        page_checksum_verification=True,
        **options,
    )


def _batches(source: Source, file: Any, used: list[str]) -> Iterator[pa.RecordBatch]:
    """Text stays in its dictionary where it can, to be spelt out a bounded slice at a time."""
    flat = [one.name for one in file.schema_arrow if one.name in used and not one.type.num_fields]
    coded = open_parquet(source, metadata=file.metadata, read_dictionary=flat)
    for group in range(file.metadata.num_row_groups):
        part = {"row_groups": [group], "columns": used, "use_threads": False}
        given = 0
        try:
            for batch in coded.iter_batches(ROWS_AT_ONCE, **part):
                yield batch
                given += len(batch)
        except OSError as error:
            if "Not yet implemented" not in str(error):  # As for pages that are delta-encoded.
                raise
            for batch in file.iter_batches(ROWS_AT_ONCE, **part):
                yield batch.slice(min(given, len(batch)))
                given = max(given - len(batch), 0)


def _require_one_file(source: Source) -> None:
    """Of files joined end to end, only as much would be read as the last one's index describes."""
    source.seek(0)
    seen = b""
    while block := source.read(BLOCK_BYTES):
        seen = seen[-len(_SEAM) :] + block
        if _SEAM in seen:
            raise ReadError("the input is several Parquet files joined", "read them one by one")
