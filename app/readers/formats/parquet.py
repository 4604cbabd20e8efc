"""Parquet, a bounded number of rows at a time.

`RowGroupMetaData.column` is never called here: on a damaged index it aborts the whole process.
"""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from app.readers.errors import ReadError, quote
from app.readers.formats.typed import ROWS_AT_ONCE, BatchCutter, choose_columns, refusing_damage
from app.readers.options import ReadLimits, ReadOptions
from app.readers.selection.rows import Rows
from app.readers.transport.stream import BLOCK_BYTES, Allowance, Source

_SEAM = b"\0PAR1PAR1\x15"  # The top byte of an index's size, a closing mark and an opening one.


def cut_parquet(source: Source, options: ReadOptions, limits: ReadLimits) -> Iterator[Rows]:
    """The rows of a file that can seek. Only the chosen columns are decoded."""
    with refusing_damage("Parquet"):
        _require_one_file(source)
        file = open_parquet(source)
        names = file.schema_arrow.names
        indices = choose_columns(file.schema_arrow, options)
        chosen = {role: names[index] for role, index in indices.items()}
        used = sorted(set(chosen.values()))
        for name in used:
            if names.count(name) > 1:
                raise ReadError(f"two columns are called {quote(name)}", "rename one")
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        declared = sum(max(group.total_byte_size, group.num_rows, 0) for group in groups)
        Allowance(limits.decompressed_bytes).spend(declared)
        cutter = BatchCutter(limits)
        for batch in _batches(source, file, used):
            yield from cutter.cut({role: batch.column(name) for role, name in chosen.items()})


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
    flat = [name for name in used if not file.schema_arrow.field(name).type.num_fields]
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
