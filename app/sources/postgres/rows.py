"""A table's rows as updates, whether they come from the copy or from the stream.

Values are read as Postgres prints them in UTC, but booleans are `true` and `false`, and NULL is an
empty value.

A row that `--skip-bad` leaves out because its time is too far ahead is not remembered. If it
changes after that time has come, its old value is subtracted all the same.
"""

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from app.readers import Chunk, ReadError
from app.readers.errors import quote
from app.sources.postgres.catalog import Table
from app.sources.postgres.server import UnfitError
from app.sources.target import Target
from sketch.arrays import Ints


class RowReader:
    """Turns a table's rows into updates. It tells the table which of its columns are `used`."""

    def __init__(self, target: Target, table: Table) -> None:
        self._feed, self._table = target.feed(), table
        try:
            table.used = self._feed.columns(table.columns)
        except ReadError as error:
            raise UnfitError(target.progress.describe(error)) from None

    def read(self, cells: Sequence[pa.Array], signs: Ints) -> Chunk:
        """`cells` has the text of each used column. A row's sign is −1 to take it back, or 1."""
        table = self._table
        # The unused columns are there to keep their numbers.
        columns = dict.fromkeys(table.columns, pa.nulls(len(signs)))
        for name, column in zip(table.used, cells, strict=True):
            columns[name] = _true_or_false(column) if name in table.booleans else column

        def located(error: ReadError) -> ReadError:
            where = table.name
            if error.position is not None:
                row = (_shown(column[error.position].as_py()) for column in cells)
                values = (f"{name}={value}" for name, value in zip(table.used, row, strict=True))
                where += f", the row with {', '.join(values)}"
            return ReadError(f"{where}: {error.cause}", error.fix)

        try:
            chunk = self._feed.rows(columns, signs)
        except ReadError as error:
            raise located(error) from None
        return replace(chunk, first_error=chunk.first_error and located(chunk.first_error))


def _true_or_false(booleans: pa.Array) -> pa.Array:
    """Booleans as JSON and Parquet write them, so that one --where fits all."""
    return pc.if_else(pc.equal(booleans, b"t"), b"true", b"false").cast(booleans.type)


def _shown(cell: bytes | None) -> str:
    return "NULL" if cell is None else quote(cell.decode(errors="replace"))
