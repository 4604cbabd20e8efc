"""The replication protocol: the messages from a slot, and the replies to them.

psycopg2 has a ready-made stream, but it confirms positions by itself whenever it believes the
client idle. Here only what the service has acknowledged may be confirmed.
"""

import select
import struct
import time
from collections.abc import Iterator
from typing import NamedTuple

import psycopg
from psycopg import errors

from app.sources.postgres import pgoutput
from app.sources.postgres.server import (
    Connection,
    DivergedError,
    first_row,
    lsn_text,
    message_of,
    messages_of,
)

_DATA, _DATA_HEADER_BYTES = ord("w"), 25
_KEEPALIVE = struct.Struct(">cQq?")
_STATUS = struct.Struct(">cQQQq?")
_POSTGRES_EPOCH = 946_684_800
_NOWHERE = 0
_ASK_SECONDS = 1.0
# The publication, the slot or its WAL is gone.
_BROKEN = errors.UndefinedObject, errors.ObjectNotInPrerequisiteState, errors.UndefinedFile


class Keepalive(NamedTuple):
    """Every transaction that committed before `sent` has been sent."""

    sent: int


Event = pgoutput.Event | Keepalive


class Stream:
    """The transactions of one slot, on a replication connection that it uses up.

    A reply gives two positions. The one *received* lets a server finish shutting down. The one
    *flushed* advances the slot, but Postgres also takes any client that gives one for a standby,
    which commits may have to wait for. So it is left out, except for an instant in `confirm`.
    """

    def __init__(self, connection: Connection, slot: str) -> None:
        self._connection, self._slot = connection, slot
        self._received, self._replied = _NOWHERE, time.monotonic()

    def events(self, lsn: int) -> Iterator[Event | None]:
        """The events that commit at `lsn` or later, and None now and then while it waits."""
        options = f"proto_version '1', publication_names '{self._slot}'"
        command = f"START_REPLICATION SLOT {self._slot} LOGICAL {lsn_text(lsn)} ({options})"
        try:
            for message in messages_of(self._connection, command):
                if message is None:
                    if time.monotonic() - self._replied >= _ASK_SECONDS:
                        self._reply()
                    yield None
                elif message[0] == _DATA:
                    yield pgoutput.decode(message[_DATA_HEADER_BYTES:])
                else:
                    yield self._keepalive(message)
        except _BROKEN as error:
            raise DivergedError(f"the stream cannot go on ({message_of(error)})") from None
        raise psycopg.OperationalError("the server has ended the stream")

    def confirm(self, lsn: int) -> None:
        """Let the server discard what commits before `lsn`. Never call it if `may_be_standby`."""
        self._put(lsn, ask=False)
        self._reply()

    def _keepalive(self, message: memoryview) -> Keepalive:
        _, self._received, _, wants_reply = _KEEPALIVE.unpack(message)
        if wants_reply:
            self._replied = 0
        return Keepalive(self._received)

    def _reply(self) -> None:
        """Send a status that asks for a keepalive, which tells how far an idle stream has got."""
        wire, self._replied = self._connection.pgconn, time.monotonic()
        self._put(_NOWHERE, ask=True)
        while wire.flush():
            select.select([], [wire.socket], [])

    def _put(self, flushed: int, *, ask: bool) -> None:
        now = round((time.time() - _POSTGRES_EPOCH) * 1e6)
        status = _STATUS.pack(b"r", self._received, flushed, _NOWHERE, now, ask)
        self._connection.pgconn.put_copy_data(status)


def may_be_standby(connection: Connection) -> bool:
    """Whether the server could choose a client with this one's name as a synchronous standby."""
    names, ours = first_row(
        connection,
        "SELECT lower(current_setting('synchronous_standby_names')) AS names,"
        " lower(current_setting('application_name')) AS ours",
    )
    return bool(names) and ("*" in names or ours in names)
