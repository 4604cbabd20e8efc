"""Connections to one Redis server."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from hiredis import pack_command
from redis import exceptions
from redis.asyncio.connection import AbstractConnection, Connection, parse_url

Command = tuple[bytes | str | int, ...]

_MAX_CONNECTIONS = 64
# The caller sets one deadline for a whole exchange, and alone decides what is safe to repeat.
_FIXED = {
    "protocol": 2,
    "decode_responses": False,
    "socket_timeout": None,
    "socket_connect_timeout": None,
    "socket_read_size": 2**18,
    "retry_on_timeout": False,
    "health_check_interval": 0,
}


class NotSentError(Exception):
    """No connection could be made, so the commands certainly did not run."""


def check_url(url: str) -> dict[str, Any]:
    """The connection options in a Redis URL. The `ValueError` quotes none of a bad one."""
    with contextlib.suppress(ValueError, TypeError, exceptions.RedisError):
        parts = urlsplit(url)
        # An unescaped password would end up in the host name, and so in messages.
        if parts.scheme == "unix" or "@" not in parts.path + parts.query + parts.fragment:
            options = dict(parse_url(url)) | _FIXED
            _connection(options)
            return options
    raise ValueError(
        "the Redis URL cannot be read; write redis://[[user]:password@]host[:port][/db], "
        "rediss://… for TLS or unix:///path, and percent-encode the password."
    )


class Node:
    """A pool that lends one connection to each exchange."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._idle: list[AbstractConnection] = []
        self._permits = asyncio.Semaphore(_MAX_CONNECTIONS)

    async def exchange(self, commands: Sequence[Command]) -> list[Any]:
        """Send `commands` once, down one connection. Error replies are returned, not raised."""
        async with self._permits:
            connection = await self._borrow()
            try:
                packed = [pack_command(command) for command in commands]  # type: ignore[arg-type]
                await connection.send_packed_command(packed, check_health=False)
                replies = [await _reply(connection) for _ in commands]
            except BaseException:
                await connection.disconnect(nowait=True)
                raise
            self._idle.append(connection)
            return replies

    async def disconnect(self) -> None:
        while self._idle:
            await self._idle.pop().disconnect(nowait=True)

    async def _borrow(self) -> AbstractConnection:
        while self._idle:
            connection = self._idle.pop()
            # One that the server closed is found out now, before a write's fate is in doubt.
            with contextlib.suppress(exceptions.ConnectionError):
                if not await connection.can_read():
                    return connection
            await connection.disconnect(nowait=True)
        connection = _connection(self._options)
        try:
            await connection.connect()  # type: ignore[no-untyped-call]
        except (exceptions.AuthenticationError, exceptions.ResponseError):
            raise NotSentError("Redis refused the URL's user, password or database") from None
        except (exceptions.RedisError, OSError) as error:
            tls = " (its TLS certificate is not trusted)" if "CERTIFICATE" in str(error) else ""
            raise NotSentError(f"Redis cannot be reached{tls}") from None
        return connection


def _connection(options: dict[str, Any]) -> AbstractConnection:
    arguments = dict(options)
    connection: AbstractConnection = arguments.pop("connection_class", Connection)(**arguments)
    return connection


async def _reply(connection: AbstractConnection) -> Any:
    try:
        return await connection.read_response()
    except exceptions.ResponseError as error:
        return error
