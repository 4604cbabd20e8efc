"""One Redis server, reached through redis-py's pool and pipeline."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

from redis import exceptions
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.connection import AbstractConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from app.store.redis.refusals import code

Command = tuple[bytes | str | int, ...]

# The caller sets one deadline for a whole exchange, and alone decides what is safe to repeat.
_FIXED = {
    "max_connections": 64,
    "timeout": None,
    "protocol": 2,
    "decode_responses": False,
    "socket_timeout": None,
    "socket_connect_timeout": None,
    "socket_read_size": 2**18,
    "retry": Retry(NoBackoff(), 0),
    "health_check_interval": 0,
}


class NotSentError(Exception):
    """No connection could be made, so the commands certainly did not run."""


class LoginError(NotSentError):
    """The server is there, but does not let us in."""


BROKEN = (NotSentError, exceptions.RedisError, OSError)


class Node(BlockingConnectionPool):
    """A pool whose connections all lead to the server that its address led to most recently."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__(**options | _FIXED)
        self._client = Redis(connection_pool=self)
        self._client.response_callbacks.clear()
        self._trusted: set[AbstractConnection] = set()
        self._run_id: bytes | None = None
        self._probe: AbstractConnection = self.make_connection()  # type: ignore[no-untyped-call]

    async def exchange(self, commands: Sequence[Command]) -> list[Any]:
        """Send `commands` once, down one connection. Error replies are returned, not raised."""
        pipeline = self._client.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        try:
            return await pipeline.execute(raise_on_error=False)
        except BaseException:
            # What killed one connection has likely killed all, and each would cost a time-out.
            self.reconnect_all()
            raise

    def reconnect_all(self) -> None:
        """Have every connection made anew before its next use."""
        self._trusted.clear()

    async def recheck(self) -> None:
        """Leave a server that the address no longer leads to, though it still answers."""
        try:
            await self.ensure_connection(self._probe)
        finally:
            self._trusted.discard(self._probe)
            await self._probe.disconnect(nowait=True)
        if self._run_id is None:  # The server does not say who it is, so it may be another.
            self.reconnect_all()

    async def ensure_connection(self, connection: AbstractConnection) -> None:
        """The pool calls this on each connection that it lends, before any command is sent."""
        try:
            if connection in self._trusted:
                await super().ensure_connection(connection)
            else:
                await self._renew(connection)
        except (exceptions.AuthenticationError, exceptions.ResponseError) as error:
            if code(error) == "BUSY":
                raise
            if self.connection_kwargs.keys().isdisjoint({"password", "db"}):
                raise LoginError("Redis needs a password; put it in the URL") from None
            raise LoginError("Redis refused the URL's user, password or database") from None
        except (exceptions.RedisError, OSError) as error:
            tls = " (its TLS certificate is not trusted)" if "CERTIFICATE" in str(error) else ""
            raise NotSentError(f"Redis cannot be reached{tls}") from None

    async def _renew(self, connection: AbstractConnection) -> None:
        await connection.disconnect(nowait=True)
        await super().ensure_connection(connection)
        await connection.send_command("INFO", "server")
        found = None
        with contextlib.suppress(exceptions.ResponseError):
            found = re.search(rb"run_id:(\w+)", await connection.read_response())
        if (run_id := found[1] if found else None) != self._run_id:
            self._run_id = run_id
            self.reconnect_all()
        self._trusted.add(connection)
