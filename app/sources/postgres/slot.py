"""The replication slot, which keeps the WAL that is not counted yet, and the stream from it.

psycopg2 has a ready-made stream, but it confirms positions by itself whenever it believes the
client idle. Here only what the service has acknowledged may be confirmed.
"""

import re
import select
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import psycopg
from psycopg.pq import ExecStatus

from app.sources.errors import SourceError
from app.sources.postgres import pgoutput
from app.sources.postgres.server import Connection, lsn_of, lsn_text, one
from app.sources.target import digest

_DATA_HEADER_BYTES = 25
_KEEPALIVE = struct.Struct(">cQq?")
_STATUS = struct.Struct(">cQQQq?")
_POSTGRES_EPOCH = 946_684_800


class Keepalive(NamedTuple):
    """Every transaction that committed before `sent` has been sent."""

    sent: int
    wants_reply: bool


class Slot:
    """All of its work is done on the one replication connection that holds its lock.

    The publication has the same name, which needs no quoting.
    """

    def __init__(self, connection: Connection, sketch: str, source: str) -> None:
        self._connection, self._digest = connection, digest(sketch, source)
        self.name = f"topsketch_{re.sub('[^a-z0-9]', '_', sketch.lower())[:32]}_{self._digest}"
        self._draft = f"topsketch_copy_{connection.info.backend_pid}"

    def try_lock(self) -> bool:
        """A slot is taken only while it streams. This lock covers the copy too."""
        key = int(self._digest, 16)
        return bool(one(self._connection, "SELECT pg_try_advisory_lock(%s)", key)[0])

    def history(self) -> str:
        """What a failover, a recovery to a point in time or another server would change."""
        found = one(self._connection, "IDENTIFY_SYSTEM")
        return f"{found.systemid}/{found.timeline}"

    def exists(self) -> bool:
        query = "SELECT FROM pg_replication_slots WHERE slot_name = %s"
        return self._connection.execute(query, [self.name]).rowcount > 0

    def confirmed(self) -> int | None:
        """The earliest place that it can stream from; `None` if it is gone or has lost its WAL."""
        found = one(
            self._connection,
            "SELECT confirmed_flush_lsn::text FROM pg_replication_slots WHERE slot_name = %s"
            " AND plugin = 'pgoutput' AND database = current_database() AND wal_status <> 'lost'",
            self.name,
        )
        return lsn_of(found[0]) if found else None

    @contextmanager
    def draft(self) -> Iterator[tuple[int, str]]:
        """A slot that dies with its connection: its start, and a snapshot of that instant."""
        command = (
            f"CREATE_REPLICATION_SLOT {self._draft} TEMPORARY LOGICAL pgoutput EXPORT_SNAPSHOT"
        )
        made = one(self._connection, command)
        yield lsn_of(made.consistent_point), made.snapshot_name
        self._connection.execute(f"DROP_REPLICATION_SLOT {self._draft}")

    def keep_draft(self) -> None:
        self.drop()
        copy = "SELECT pg_copy_logical_replication_slot(%s, %s, false)"
        self._connection.execute(copy, [self._draft, self.name])

    def drop(self) -> bool:
        if existed := self.exists():
            self._connection.execute(f"DROP_REPLICATION_SLOT {self.name}")
        return existed

    def start(self, lsn: int) -> None:
        """Stream the transactions that commit at `lsn` or later."""
        options = f"proto_version '1', publication_names '{self.name}'"
        command = f"START_REPLICATION SLOT {self.name} LOGICAL {lsn_text(lsn)} ({options})"
        result = self._connection.pgconn.exec_(command.encode())
        if result.status != ExecStatus.COPY_BOTH:
            raise psycopg.errors.error_from_result(result)

    def receive(self, seconds: float) -> pgoutput.Event | Keepalive | None:
        """The next message, if one comes in time."""
        wire = self._connection.pgconn
        size, data = wire.get_copy_data(1)
        if size == 0 and select.select([wire.socket], [], [], seconds)[0]:
            wire.consume_input()
            size, data = wire.get_copy_data(1)
        if size < 0:
            result = wire.get_result()
            if result and result.status == ExecStatus.FATAL_ERROR:
                raise psycopg.errors.error_from_result(result)
            raise psycopg.OperationalError("the server has ended the stream")
        if size == 0:
            return None
        if (message := bytes(data)).startswith(b"k"):
            _, sent, _, wants_reply = _KEEPALIVE.unpack(message)
            return Keepalive(sent, wants_reply)
        return pgoutput.decode(message[_DATA_HEADER_BYTES:])

    def confirm(self, lsn: int, *, ask: bool = False) -> None:
        """Let the server discard what commits before `lsn`, and perhaps `ask` for a keepalive."""
        wire, now = self._connection.pgconn, round((time.time() - _POSTGRES_EPOCH) * 1e6)
        wire.put_copy_data(_STATUS.pack(b"r", lsn, lsn, lsn, now, ask))
        while wire.flush():
            select.select([], [wire.socket], [])


def require_replication(connection: Connection) -> None:
    """Refuse a server that cannot have a slot."""
    found = one(
        connection,
        "SELECT current_setting('wal_level') AS level, pg_is_in_recovery() AS standby",
    )
    if found.standby:
        raise SourceError("this server is a standby; give the address of the primary.")
    if found.level != "logical":
        raise SourceError(
            f"wal_level is {found.level}, and following a table needs logical. Run this, and then "
            "restart the server: ALTER SYSTEM SET wal_level = logical;"
        )
