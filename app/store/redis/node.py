"""One Redis server, reached through redis-py's pool and pipeline."""

import contextlib
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from redis import exceptions
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.connection import AbstractConnection, parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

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


def check_url(url: str) -> dict[str, Any]:
    """The connection options in a Redis URL. The `ValueError` quotes none of a bad one."""
    with contextlib.suppress(ValueError, TypeError, exceptions.RedisError):
        parts = urlsplit(url)
        # An unescaped password would end up in the host name, and so in messages.
        if parts.scheme == "unix" or "@" not in parts.path + parts.query + parts.fragment:
            options: dict[str, Any] = dict(parse_url(url)) | _FIXED
            Node(**options).make_connection()  # type: ignore[no-untyped-call]
            return options
    raise ValueError(
        "the Redis URL cannot be read; write redis://[[user]:password@]host[:port][/db], "
        "rediss://… for TLS or unix:///path, and percent-encode the password."
    )


class Node(BlockingConnectionPool):
    """A pool that tells a failure to connect from one that leaves a command in doubt."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._client = Redis(connection_pool=self)
        self._client.response_callbacks.clear()

    async def exchange(self, commands: Sequence[Command]) -> list[Any]:
        """Send `commands` once, down one connection. Error replies are returned, not raised."""
        pipeline = self._client.pipeline(transaction=False)
        for command in commands:
            pipeline.execute_command(*command)
        return await pipeline.execute(raise_on_error=False)

    async def ensure_connection(self, connection: AbstractConnection) -> None:
        try:
            await super().ensure_connection(connection)
        except (exceptions.AuthenticationError, exceptions.ResponseError):
            raise NotSentError("Redis refused the URL's user, password or database") from None
        except (exceptions.RedisError, OSError) as error:
            tls = " (its TLS certificate is not trusted)" if "CERTIFICATE" in str(error) else ""
            raise NotSentError(f"Redis cannot be reached{tls}") from None
