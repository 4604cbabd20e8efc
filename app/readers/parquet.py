"""Parquet, a bounded number of rows at a time."""

from collections.abc import Iterator
from typing import Any

from app.readers import columns
from app.readers.errors import ReadError
from app.readers.options import ReadLimits, ReadOptions
from app.readers.rows import Rows
from app.readers.stream import BLOCK_BYTES, Allowance, Source
from app.readers.typed import ROWS_AT_ONCE, BatchCutter, refusing_damage

_SEAM = b"\0PAR1PAR1\x15"  # The top byte of an index's size, a closing mark and an opening one.


def cut_parquet(source: Source, options: ReadOptions, limits: ReadLimits) -> Iterator[Rows]:
    """The rows of a file that can seek. Only the chosen columns are read."""
    with refusing_damage("Parquet"):
        file = open_parquet(source)
        _require_one_file(file.metadata, source)
        names = file.schema_arrow.names
        chosen = {role: names[index] for role, index in columns.choose(names, options).items()}
        used = sorted(set(chosen.values()))
        for name in used:
            columns.choose(names, ReadOptions(key=name, delta=name))  # Refuses a repeated name.
        _require_small(file.metadata, used, limits)
        # Text stays in its dictionary, to be spelt out a bounded slice at a time.
        flat = [name for name in used if not file.schema_arrow.field(name).type.num_fields]
        file = open_parquet(source, metadata=file.metadata, read_dictionary=flat)
        cutter = BatchCutter(limits)
        for batch in file.iter_batches(ROWS_AT_ONCE, columns=used, use_threads=False):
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


def _require_one_file(metadata: Any, source: Source) -> None:
    """Of files joined end to end only the last index is read, which leaves the seam unclaimed."""
    last = metadata.row_group(metadata.num_row_groups - 1) if metadata.num_row_groups else None
    source.seek(max(last.column(last.num_columns - 1).data_page_offset, 0) if last else 0)
    seen = b""
    while block := source.read(BLOCK_BYTES):
        seen = seen[-len(_SEAM) :] + block
        if _SEAM in seen:
            raise ReadError("the input is several Parquet files joined", "read them one by one")


def _require_small(metadata: Any, used: list[str], limits: ReadLimits) -> None:
    """Refuse at once a file whose own account of the `used` columns passes the limit."""
    allowance = Allowance(limits.decompressed_bytes)
    if limits.decompressed_bytes is not None:
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            chunks = map(group.column, range(group.num_columns))
            sizes = [one.total_uncompressed_size for one in chunks if one.path_in_schema in used]
            allowance.spend(max(sum(sizes), group.num_rows, 0))
