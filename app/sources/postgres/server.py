"""Connections to Postgres, and its errors in our terms."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import namedtuple_row

from app.sources.errors import OutageError, SourceError

Connection = psycopg.Connection[Any]

_OLDEST_VERSION = 13_00_00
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
}
# Lost connections, deadlocks, too many connections, a slot still in use, and shutdowns.
_PASSING = "08", "40", "53300", "55006", "57"


class Server:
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
        self._parameters: dict[str, Any] = _DEFAULTS | given | {"client_encoding": "UTF8"}

    @contextmanager
    def connect(self, **parameters: Any) -> Iterator[Connection]:
        """A replication connection takes only plain queries, so values are bound on this side."""
        with _translated():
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


def one(connection: Connection, query: Any, *values: object) -> Any:
    """The first row of a query, or `None`."""
    return connection.execute(query, values or None).fetchone()


def end_of_wal(connection: Connection) -> int:
    return lsn_of(one(connection, "SELECT pg_current_wal_flush_lsn()::text")[0])


def lsn_of(text: str) -> int:
    high, low = text.split("/")
    return int(high, 16) << 32 | int(low, 16)


def lsn_text(lsn: int) -> str:
    return f"{lsn >> 32:X}/{lsn & 0xFFFFFFFF:X}"


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except psycopg.Error as error:
        words = error.diag.message_primary or str(error).partition("\n")[0]
        words = f"Postgres: {' '.join(words.split()).rstrip('.')}. {error.diag.message_hint or ''}"
        state = error.sqlstate
        passing = (
            state.startswith(_PASSING) if state else isinstance(error, psycopg.OperationalError)
        )
        raise (OutageError if passing else SourceError)(words.strip()) from None
