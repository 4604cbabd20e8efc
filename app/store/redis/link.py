"""The way to Redis: one server, a primary behind Sentinel, or a cluster.

The routing is ours because redis-py's cluster client follows a redirect with the script alone, so
its WAIT is answered by the wrong primary (test_redirected_write_waits_for_the_new_owners_replica).
Only what Redis is known not to have run is ever repeated.
"""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Sequence
from typing import Any

from redis import exceptions
from redis.crc import key_slot

from app.store.config import StoreConfig
from app.store.errors import DamagedError, UnavailableError
from app.store.redis.node import BROKEN, Command, Node, NotSentError
from app.store.redis.refusals import cause, code
from app.store.redis.scripts import Script
from app.store.redis.topology import Topology

_PAUSE_SECONDS = 0.02


class Link:
    """Sends each command to the primary that holds its key, within one deadline."""

    def __init__(self, config: StoreConfig) -> None:
        self.replicas = config.wait_replicas
        self._topology = Topology(config)
        self._timeout = config.timeout_seconds
        self._wait_ms = math.ceil(0.6 * 1000 * self._timeout)  # So WAIT gives up before we do.

    async def run(
        self, script: Script, keys: Sequence[str], *args: bytes | str | int, durable: bool = False
    ) -> Any:
        """Run a script on keys of one slot. If `durable`, wait for the configured replicas."""
        return await self._call(
            keys[0], ("EVALSHA", script.sha, len(keys), *keys, *args), script, durable
        )

    async def call(
        self, name: str, key: str, *args: bytes | str | int, durable: bool = False
    ) -> Any:
        """Run a command whose first argument is a key."""
        return await self._call(key, (name, key, *args), None, durable)

    async def primary_slots(self) -> list[int]:
        """One slot of each primary."""
        async with self._guard():
            return await self._topology.primary_slots()

    async def ask(self, slot: int, *command: str) -> Any:
        """Put a question without keys to the owner of `slot`; `None` if it is not allowed."""
        async with self._guard():
            [reply] = await self._exchange(await self._topology.owner(slot), [command])
        return None if code(reply) else reply

    async def close(self) -> None:
        await self._topology.close()

    async def _call(self, key: str, command: Command, script: Script | None, durable: bool) -> Any:
        wait = durable and self.replicas > 0
        suffix: list[Command] = [("WAIT", self.replicas, self._wait_ms)] if wait else []
        slot = key_slot(key.encode())
        redirected_to: Node | None = None
        async with self._guard(writing=durable):
            while True:
                node = redirected_to or await self._topology.owner(slot)
                prefix: list[Command] = [("ASKING",)] if redirected_to else []
                replies = await self._exchange(node, [*prefix, command, *suffix])
                if not code(reply := replies[len(prefix)]):
                    break
                if code(reply) == "NOSCRIPT" and script:
                    command = ("EVAL", script.source, *command[2:])
                else:
                    redirected_to = await self._redirect(reply, node, key)
        if wait and not (isinstance(replies[-1], int) and replies[-1] >= self.replicas):
            unconfirmed = f"fewer than {self.replicas} Redis replicas confirmed in time"
            raise UnavailableError(unconfirmed, uncertain=True)
        return reply

    async def _exchange(self, node: Node, commands: list[Command]) -> list[Any]:
        try:
            return await node.exchange(commands)
        except BaseException:
            self._topology.suspect(node)
            raise

    async def _redirect(self, error: exceptions.ResponseError, node: Node, key: str) -> Node | None:
        """Prepare to repeat a command that Redis turned away, or raise the refusal."""
        match code(error):
            case "ASK":
                host, _, port = str(error).split()[-1].rpartition(":")
                return self._topology.node(host, int(port))
            case "MOVED":
                self._topology.forget()
            case "TRYAGAIN":
                pass
            case "WRONGTYPE":
                raise DamagedError(
                    f"the Redis key {key} was overwritten; restore it from a back-up, or DEL it."
                )
            case "READONLY" | "MASTERDOWN":
                node.reconnect_all()  # The host name may lead to a new primary by now.
                raise error
            case _:
                raise error
        await asyncio.sleep(_PAUSE_SECONDS)
        return None

    @contextlib.asynccontextmanager
    async def _guard(self, *, writing: bool = False) -> AsyncIterator[None]:
        """Set the deadline, and word failures afresh so that no part of the URL escapes."""
        try:
            async with asyncio.timeout(self._timeout):
                yield
        except NotSentError as error:
            raise UnavailableError(str(error)) from None
        except exceptions.ResponseError as error:
            raise UnavailableError(cause(error)) from None
        except exceptions.BusyLoadingError:
            raise UnavailableError("Redis is loading its data") from None
        except BROKEN as error:
            silent = f"Redis did not answer within {self._timeout:g} s"
            why = silent if isinstance(error, TimeoutError) else "the connection to Redis broke"
            raise UnavailableError(why, uncertain=writing) from None
