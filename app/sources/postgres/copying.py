"""Copying a table: its rows as of one instant become a sketch, which is stored in one step."""

import secrets
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from msgspec.structs import replace
from psycopg import sql
from pyarrow import csv

from app.readers import Chunk
from app.sources.postgres.catalog import Table
from app.sources.postgres.place import Landmark, Place
from app.sources.postgres.rows import RowReader
from app.sources.postgres.server import Connection, DivergedError, UnfitError, lsn_text, messages_of
from app.sources.postgres.session import Session
from app.sources.target import Copy
from sketch.client import Receipt
from sketch.core import Sketch
from sketch.updates.times import now
from sketch.windows import WindowedSketch, inside

_BLOCK_BYTES = 2**20


def copy_table(
    session: Session, replication: Connection, table: Table, origin: Place, old: Place | None
) -> Place:
    """Make the publication and the slot, and store the table's sketch with the place of its copy.

    `origin` says which server and table these are. If the table was counted before, at the place
    `old`, the copy replaces that. A crash at any point leaves the counters as they were.
    """
    target, source, slot, say = session.target, session.source, session.slot, session.progress.say
    rows = RowReader(target, table)
    table.require_fit()
    _publish(session, table)
    shape = table.shape()
    if old and old.shape and old.shape.names not in ("", shape.names):
        raise UnfitError(
            f"the flags now choose other columns of {table.name}: {', '.join(table.used)}; "
            "count into a new sketch, and name the columns."
        )
    with slot.temporary(replication) as (lsn, snapshot):
        say(f"copying {table.name}.")
        with session.server.connect() as copier, session.guard.copying(copier):
            copy = _sketch_of(session, _chunks(copier, snapshot, table, rows), old)
        place = replace(origin, lsn=lsn, shape=table.shape(shape), landmark=Landmark(lsn))
        if table.was_rewritten(shape):  # A rewritten table looks empty to an older snapshot.
            raise DivergedError(f"{table.name} was rewritten while it was being copied")
        claim = replace(old or origin, claim=secrets.token_hex(6))
        session.note_recovering(claim, f"copying {table.name}")
        copy = target.replacing(source, copy) if old else copy
        slot.keep_temporary(replication)
    say(f"created the slot {slot.name}.")
    remind_of_slot(session)
    target.move(source, place, copy, f"copied at LSN {lsn_text(lsn)}")
    if not old and slot.is_unbounded():
        say(
            "warning: while this command is down, the slot can fill the server's disk. To limit "
            "that, run: ALTER SYSTEM SET max_slot_wal_keep_size = '10GB'; SELECT pg_reload_conf();"
        )
    return place


def remind_of_slot(session: Session) -> None:
    session.progress.reminder = (
        f"Postgres keeps WAL for the slot {session.slot.name} until this runs again, or runs with "
        "--drop."
    )


def _publish(session: Session, table: Table) -> None:
    """Create the publication, unless a sound one exists, which another role may own."""
    publication = session.publication
    if not publication.version(table.oid) or publication.obstruction():
        publication.drop()
        publication.create(table.name)
        session.progress.say(f"created the publication {publication.name}.")
    session.guard.withdrawal = None
    session.progress.reminder = f"The publication {publication.name} stays until --drop."


def _chunks(
    connection: Connection, snapshot: str, table: Table, rows: RowReader
) -> Iterator[Chunk | None]:
    """The table's updates. While it waits for more it yields None, now and then.

    COPY prints values as the stream does; a cast to text would not.
    """
    columns = sql.SQL(", ").join(map(sql.Identifier, table.used)).as_string(connection)
    query = f"SELECT {columns} FROM {table.name}"
    connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY")
    connection.execute("SET TRANSACTION SNAPSHOT %s", [snapshot])
    connection.execute(f"{query} LIMIT 0")  # Ctrl-C ends this wait for locks, but not a COPY's.
    block = bytearray()
    for line in messages_of(connection, f"COPY ({query}) TO STDOUT (FORMAT csv)"):
        if line is not None:
            block += line
        elif len(block) >= _BLOCK_BYTES:
            yield _read(rows, block, len(table.used))
            block = bytearray()
        else:
            yield None
    connection.execute("COMMIT")
    if block:
        yield _read(rows, block, len(table.used))


def _read(rows: RowReader, lines: bytearray, width: int) -> Chunk:
    """Parse whole lines of COPY's CSV, in which NULL is nothing and an empty text two quotes."""
    names = [str(number) for number in range(width)]
    # With a header first, no value can be taken for a byte-order mark.
    text = ",".join(names).encode() + b"\n" + lines
    parsed = csv.read_csv(
        pa.BufferReader(text),
        csv.ReadOptions(use_threads=False, block_size=len(text) + 1),
        csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_binary()),
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        ),
    )
    columns = [column.combine_chunks() for column in parsed.columns]
    return rows.read(columns, np.ones(len(parsed), np.int64))


def _sketch_of(session: Session, chunks: Iterator[Chunk | None], old: Place | None) -> Copy:
    target, count, late = session.target, 0, 0
    settings, window = target.settings, target.window
    sketch = WindowedSketch.of(settings, window) if window else Sketch(**settings.as_dict())
    for chunk in chunks:
        session.guard.check()
        if old and target.is_due(session.source):
            note = f"copied {count:,} rows so far; {old.divergence}"
            session.note_recovering(old, note)
        if chunk is None:
            continue
        chunk = target.skip_future_times(chunk)
        if isinstance(sketch, WindowedSketch):
            late += sketch.apply(sketch.window.admit(chunk.batch, now()))
        else:
            inside(sketch).apply(chunk.batch)
        count += len(chunk.batch)
        target.progress.note_rows(chunk)
        target.progress.note_copied(count)
    return Copy(sketch, Receipt(count - late, late))
