"""Connections to Postgres, and its errors in our terms."""

import select
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg import DataError, ProgrammingError
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import ExecStatus
from psycopg.rows import namedtuple_row

from app.sources.errors import OutageError, SourceError

Connection = psycopg.Connection[Any]

_OLDEST_VERSION = 13_00_00
_GATHER_SECONDS, _WAIT_SECONDS = 0.005, 0.1
_DEFAULTS = {
    "application_name": "topsketch",
    "connect_timeout": "10",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "keepalives_count": "3",
    "tcp_user_timeout": "60000",
}
_SESSION = {
    # A row is taken back by its text, which must be the same in the copy and in every later run.
    "bytea_output": "hex",
    "datestyle": "ISO",
    "extra_float_digits": "3",
    "intervalstyle": "postgres",
    "lc_monetary": "C",
    "timezone": "UTC",
    # Replication sees every row, so a copy that would see fewer must fail.
    "row_security": "off",
    # The copy takes as long as it takes.
    "idle_in_transaction_session_timeout": "0",
    "idle_session_timeout": "0",
    "statement_timeout": "0",
    "transaction_timeout": "0",
    # Withdrawing a publication must not wait for a standby.
    "synchronous_commit": "local",
}
# Lost connections, deadlocks, too many connections, lock time-outs, a slot in use, and shutdowns.
_TRANSIENT = "08", "40", "53300", "55P03", "55006", "57"


class UnfitError(SourceError):
    """The table cannot be followed as it is now. Somebody may yet change the database."""


class DivergedError(Exception):
    """The stream does not tell all that happened to the table, so only a new copy is right."""


class Server:
    """A database's address, and the way to connect to it."""

    def __init__(self, url: str) -> None:
        # libpq quotes what it cannot parse, and takes part of a password with a bare @ or / in it
        # for the host, the port or the database.
        try:
            given = {name: str(value) for name, value in conninfo_to_dict(url).items()}
        except (psycopg.Error, UnicodeError):
            given = {"host": "@"}
        ports = given.get("port", "").replace(",", "")
        if "@" in given.get("host", "") + given.get("dbname", "") or ports.strip("0123456789"):
            raise SourceError(
                "a database's address must look like postgresql://USER@HOST:PORT/DATABASE; "
                "percent-encode a password in it, or give that in PGPASSWORD."
            )
        choice = {"target_session_attrs": "primary"} if "," in given.get("host", "") else {}
        self._parameters: dict[str, Any] = _DEFAULTS | choice | given | {"client_encoding": "UTF8"}

    @contextmanager
    def connect(self, **parameters: Any) -> Iterator[Connection]:
        """A replication connection takes only plain queries, so values are bound on this side."""
        with translated_errors():
            connection = psycopg.connect(
                autocommit=True,
                prepare_threshold=None,
                cursor_factory=psycopg.ClientCursor,
                row_factory=namedtuple_row,
                **self._parameters | parameters,
            )
            try:
                if connection.info.server_version < _OLDEST_VERSION:
                    raise SourceError("following a table needs PostgreSQL 13 or later.")
                connection.execute(
                    "SELECT set_config(name, value, false) FROM pg_settings"
                    " JOIN unnest(%s::text[], %s::text[]) AS wanted (lower, value)"
                    " ON lower(name) = wanted.lower",
                    [list(_SESSION), list(_SESSION.values())],
                )
                yield connection
            finally:
                connection.close()


def first_row(connection: Connection, query: Any, *values: object) -> Any:
    """The first row of a query, or `None`."""
    return connection.execute(query, values or None).fetchone()


def messages_of(connection: Connection, command: str) -> Iterator[memoryview | None]:
    """Run a `COPY` or a `START_REPLICATION`, and yield its messages as they arrive.

    `None` comes whenever it is about to wait for more, which it does only for a moment. psycopg's
    own `Copy` takes several times as long for each message, and does not do replication.
    """
    wire = connection.pgconn
    result = wire.exec_(command.encode())
    if result.status not in (ExecStatus.COPY_OUT, ExecStatus.COPY_BOTH):
        raise psycopg.errors.error_from_result(result)
    get = wire.get_copy_data
    while True:
        size, data = get(1)
        if size > 0:
            yield data
        elif size < 0:
            break
        else:
            yield None
            if not select.select([wire.socket], [], [], 0)[0]:
                # Let some gather. Waking this process for each message would slow the server down.
                time.sleep(_GATHER_SECONDS)
                select.select([wire.socket], [], [], _WAIT_SECONDS)
            wire.consume_input()
    while (last := wire.get_result()) and last.status != ExecStatus.COPY_IN:
        if last.status == ExecStatus.FATAL_ERROR:
            raise psycopg.errors.error_from_result(last)


def end_of_wal(connection: Connection) -> int:
    return lsn_of(first_row(connection, "SELECT pg_current_wal_flush_lsn()::text")[0])


def lsn_of(text: str) -> int:
    high, low = text.split("/")
    return int(high, 16) << 32 | int(low, 16)


def lsn_text(lsn: int) -> str:
    return f"{lsn >> 32:X}/{lsn & 0xFFFFFFFF:X}"


@contextmanager
def translated_errors() -> Iterator[None]:
    """Raise the driver's errors as ours: `OutageError` if transient, or else `UnfitError`."""
    try:
        yield
    except psycopg.Error as error:
        # An error with no state is the driver's: a lost connection, unless it refuses a value.
        state, is_refusal = error.sqlstate, isinstance(error, ProgrammingError | DataError)
        is_transient = state.startswith(_TRANSIENT) if state else not is_refusal
        message = f"Postgres: {message_of(error)}. {error.diag.message_hint or ''}"
        raise (OutageError if is_transient else UnfitError)(message.strip()) from None


def message_of(error: psycopg.Error) -> str:
    message = error.diag.message_primary or str(error).partition("\n")[0]
    return " ".join(message.split()).rstrip(".")
