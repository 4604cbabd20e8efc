"""The replication slot, which keeps the WAL that is not counted yet."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager

from app.sources.digests import digest
from app.sources.errors import OutageError
from app.sources.postgres.server import Connection, UnfitError, first_row, lsn_of, lsn_text

_RELEASE_SECONDS, _POLL_SECONDS = 5, 0.25


class Slot:
    """The slot of one source of one sketch.

    Its name needs no quoting, and is also that of the publication.
    """

    def __init__(self, connection: Connection, sketch: str, source: str) -> None:
        self._connection, self._digest = connection, digest(sketch, source)
        self.name = f"topsketch_{re.sub('[^a-z0-9]', '_', sketch.lower())[:32]}_{self._digest}"

    def lock(self, seconds: float) -> bool:
        """Become the slot's only reader for as long as the connection lasts, or return False.

        Postgres itself reserves a slot only while it streams.
        """
        return self._await("SELECT pg_try_advisory_lock(%s)", int(self._digest, 16), seconds)

    def exists(self) -> bool:
        query = "SELECT FROM pg_replication_slots WHERE slot_name = %s"
        return self._connection.execute(query, [self.name]).rowcount > 0

    def confirmed(self) -> int | None:
        """The earliest place that it can stream from; `None` if it is gone or has lost its WAL."""
        found = first_row(
            self._connection,
            "SELECT confirmed_flush_lsn::text FROM pg_replication_slots WHERE slot_name = %s"
            " AND plugin = 'pgoutput' AND database = current_database() AND wal_status <> 'lost'",
            self.name,
        )
        return lsn_of(found[0]) if found else None

    @contextmanager
    def temporary(self, replication: Connection) -> Iterator[tuple[int, str]]:
        """Create a slot that ends with its connection. Yields its LSN, and a snapshot there."""
        name = _temporary_name(replication)
        command = f"CREATE_REPLICATION_SLOT {name} TEMPORARY LOGICAL pgoutput EXPORT_SNAPSHOT"
        made = first_row(replication, command)
        yield lsn_of(made.consistent_point), made.snapshot_name
        replication.execute(f"DROP_REPLICATION_SLOT {name}")

    def keep_temporary(self, replication: Connection) -> None:
        """Replace the lasting slot by a copy of the temporary one."""
        self.drop()
        copy = "SELECT pg_copy_logical_replication_slot(%s, %s, false)"
        replication.execute(copy, [_temporary_name(replication), self.name])

    def advance(self, lsn: int) -> None:
        """Let the server discard what commits before `lsn`."""
        self.await_release()
        if (confirmed := self.confirmed()) is not None and confirmed < lsn:
            advance = "SELECT pg_replication_slot_advance(%s, %s)"
            self._connection.execute(advance, [self.name, lsn_text(lsn)])

    def drop(self) -> bool:
        self.await_release()
        if existed := self.exists():
            self._connection.execute("SELECT pg_drop_replication_slot(%s)", [self.name])
        return existed

    def await_release(self) -> None:
        """Wait for the server to let go of the slot, a moment after its stream has closed."""
        query = (
            "SELECT NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = %s AND active)"
        )
        self._await(query, self.name, _RELEASE_SECONDS)

    def is_unbounded(self) -> bool:
        """Whether the server would keep any amount of WAL for it."""
        return bool(first_row(self._connection, "SHOW max_slot_wal_keep_size")[0] == "-1")

    def _await(self, condition: str, value: object, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not (holds := first_row(self._connection, condition, value)[0]):
            if time.monotonic() >= deadline:
                break
            time.sleep(_POLL_SECONDS)
        return bool(holds)


def _temporary_name(replication: Connection) -> str:
    return f"topsketch_copy_{replication.info.backend_pid}"


def require_replication(connection: Connection) -> None:
    """Refuse a server that cannot have a slot."""
    found = first_row(
        connection,
        "SELECT current_setting('wal_level') AS level, pg_is_in_recovery() AS standby",
    )
    if found.standby:  # In a failover, it is about to be promoted.
        raise OutageError("this server is a standby; give the address of the primary.")
    if found.level != "logical":
        raise UnfitError(
            f"wal_level is {found.level}, and following a table needs logical. Run this, and then "
            "restart the server: ALTER SYSTEM SET wal_level = logical;"
        )
