"""The leaf: find out where a table's source stands, copy the table if it is new, and follow it."""

import secrets
import time
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager

from psycopg import sql

from app.readers import Chunk
from app.sources.errors import OutageError, SourceError
from app.sources.postgres.catalog import DivergedError, Table, qualified
from app.sources.postgres.changes import Changes, Place
from app.sources.postgres.rows import Rows
from app.sources.postgres.server import Connection, Server, end_of_wal, lsn_text
from app.sources.postgres.slot import Slot, require_replication
from app.sources.target import Copy, Target, digest
from sketch.client import Receipt
from sketch.core import Sketch, engine_of
from sketch.updates.times import now
from sketch.windows import AnySketch, Window, WindowedSketch

_LOCK_SECONDS = 0.5


class FollowedTable:
    """One reader at a time works. Any others wait, and take over when its connection ends."""

    def __init__(self, url: str, table: str, source: str | None, follows: bool) -> None:
        self.follows = follows
        self._server, self._table, self._source = Server(url), table, source

    def run(self, target: Target) -> None:
        with self._connected(target.name) as (connection, name, source, slot):
            while not slot.try_lock():
                target.started = True
                target.progress.complain(f"another reader has the slot {slot.name}; waiting.")
                time.sleep(_LOCK_SECONDS)
            place = target.position(source, Place)
            if place and slot.exists():
                _remind(target, slot)
            table = Table(connection, name)
            if place is None and slot.exists():
                raise SourceError(
                    f'the slot {slot.name} exists, but "{target.name}" does not know it. '
                    "If it served a sketch that has been deleted, run this command with --drop "
                    "first. If it serves another service, give this one another --source."
                )
            if place is None or place.shape is None:
                if self._source is None:
                    _refuse_second_name(target, connection, table, slot)
                place = _copy(target, source, connection, table, slot)
            _require_unbroken(connection, table, slot, place)
            changes = Changes(target, source, connection, table, slot, place)
            if self.follows:
                target.progress.say(f"following {table.name}.")
            changes.send(self.follows)

    def drop(self, sketch: str) -> str:
        """Say what was dropped. The position stays, so that no second copy joins the first."""
        with self._connected(sketch) as (connection, _, _, slot):
            if not slot.try_lock():
                raise SourceError(f"a reader is using the slot {slot.name}; stop it first.")
            dropped = ["slot"] if slot.drop() else []
            if connection.execute(
                "SELECT FROM pg_publication WHERE pubname = %s", [slot.name]
            ).rowcount:
                connection.execute(f"DROP PUBLICATION {slot.name}")
                dropped.append("publication")
        if not dropped:
            return f"there is no slot or publication {slot.name}."
        return f"dropped the {' and the '.join(dropped)} {slot.name}."

    @contextmanager
    def _connected(self, sketch: str) -> Iterator[tuple[Connection, str, str, Slot]]:
        """A connection for SQL, the table's full name, the source's name and its slot."""
        with self._server.connect() as connection:
            require_replication(connection)
            name = qualified(connection, self._table)
            source = self._source or f"postgres:{connection.info.dbname}:{name}"
            with self._server.connect(replication="database") as replication:
                yield connection, name, source, Slot(replication, sketch, source)


def _refuse_second_name(target: Target, connection: Connection, table: Table, slot: Slot) -> None:
    """A table that was renamed would be a new source, and be copied on top of itself."""
    this, here = (slot.history(), digest(table.oid)), f"postgres:{connection.info.dbname}:"
    for source, place in target.places(Place).items():
        is_elsewhere = source.startswith("postgres:") and not source.startswith(here)
        if place.shape and (place.history, place.shape.table) == this and not is_elsewhere:
            raise SourceError(
                f'{table.name} is counted already, as the source "{source}"; give that --source.'
            )


def _copy(target: Target, source: str, connection: Connection, table: Table, slot: Slot) -> Place:
    """Sketch the table here, and add that in one step. A crash before it leaves nothing counted."""
    rows, say, history = Rows(target, table), target.progress.say, slot.history()
    table.require_followable()
    if table.publish(slot.name):
        say(f"created the publication {slot.name}.")
    shape = table.shape(slot.name)
    with slot.draft() as (lsn, snapshot):
        say(f"copying {table.name}.")
        copy = _sketch_of(target, _chunks(connection, snapshot, table, rows, target.step_bytes))
        place = Place(history, lsn, 0, table.shape(slot.name, shape))
        if table.was_rewritten(shape):  # To a snapshot from before that, it looks empty.
            raise OutageError(f"{table.name} was rewritten while it was being copied.")
        target.move(source, Place(history, 0, claim=secrets.token_hex(6)), None, "copying")
        slot.keep_draft()
    say(f"created the slot {slot.name}.")
    _remind(target, slot)
    target.move(source, place, copy, f"copied at LSN {lsn_text(lsn)}")
    return place


def _chunks(
    connection: Connection, snapshot: str, table: Table, rows: Rows, size: int
) -> Generator[Chunk, None, None]:
    """COPY spells values as the stream does; a cast to text would not."""
    columns = sql.SQL(", ").join(map(sql.Identifier, table.used)).as_string(connection)
    with connection.transaction(), connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        cursor.execute("SET TRANSACTION SNAPSHOT %s", [snapshot])
        with cursor.copy(f"COPY (SELECT {columns} FROM {table.name}) TO STDOUT") as copy:
            for row in copy.rows():
                rows.add([cell if cell is None else cell.encode() for cell in row], 1)
                if rows.size >= size:
                    yield rows.take()
    if rows.size:
        yield rows.take()


def _sketch_of(target: Target, chunks: Generator[Chunk, None, None]) -> Copy:
    settings, window, count, late = target.settings, target.window, 0, 0
    sketch: AnySketch = (
        WindowedSketch.of(settings, Window.from_dict(window))
        if window
        else Sketch(**settings.as_dict())
    )
    with closing(chunks):
        for chunk in map(target.timely, chunks):
            if isinstance(sketch, WindowedSketch):
                late += sketch.apply(sketch.window.admit(chunk.batch, now()))
            else:
                engine_of(sketch).apply(chunk.batch)
            count += len(chunk.batch)
            target.progress.note_rows(chunk)
            target.progress.note_copied(count)
    return Copy(sketch, Receipt(count - late, late))


def _require_unbroken(connection: Connection, table: Table, slot: Slot, place: Place) -> None:
    """The server would start a stream at its own position without a word about the gap."""
    confirmed = slot.confirmed()
    if place.history != slot.history():
        raise DivergedError(
            "this server was restored or has failed over (or is a second one, which needs a "
            "--source of its own)"
        )
    if confirmed is None:
        raise DivergedError(f"the slot {slot.name} was dropped, or has lost its WAL")
    if confirmed > place.lsn:
        raise DivergedError(
            f"the slot {slot.name} is at {lsn_text(confirmed)} and the sketch only at "
            f"{lsn_text(place.lsn)}, as after a restore from a back-up"
        )
    if place.lsn > end_of_wal(connection):
        table.condemn(slot.name, "the server has lost WAL, as when it is restored from a back-up")


def _remind(target: Target, slot: Slot) -> None:
    target.progress.reminder = (
        f"Postgres keeps WAL for the slot {slot.name} until this runs again, or runs with --drop."
    )
