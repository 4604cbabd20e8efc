"""The way to Redis, one server or a cluster.

The routing is ours because redis-py's cluster client follows a redirect with the script alone, so
its WAIT is answered by the wrong primary (test_redirected_write_waits_for_the_new_owners_replica).
Only what Redis is known not to have run is ever repeated.
"""

import asyncio
import contextlib
import math
import random
from collections.abc import AsyncIterator, Sequence
from typing import Any

from redis import exceptions
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from app.store.config import StoreConfig
from app.store.errors import DamagedError, UnavailableError
from app.store.redis.node import Command, Node, NotSentError, check_url
from app.store.redis.scripts import Script

# None is the server that the URL names.
Address = tuple[str, int] | None

_PAUSE_SECONDS = 0.02
_BROKEN = (NotSentError, exceptions.RedisError, OSError)
_REFUSALS = {
    "OOM": "Redis is out of memory; raise its maxmemory or delete a sketch",
    "READONLY": "Redis is read-only; the URL must name a primary",
    "MISCONF": "Redis cannot write to its disk",
    "NOREPLICAS": "Redis has too few replicas to accept writes",
    "CLUSTERDOWN": "the Redis cluster is down",
    "NOPERM": "the Redis user may not run a command that topsketch needs",
}
# redis-py takes an error's code off its text when it has a class for it, which varies by release.
_CODES = {
    exceptions.AskError: "ASK",
    exceptions.ClusterDownError: "CLUSTERDOWN",
    exceptions.MovedError: "MOVED",
    exceptions.NoPermissionError: "NOPERM",
    exceptions.OutOfMemoryError: "OOM",
    exceptions.ReadOnlyError: "READONLY",
    exceptions.TryAgainError: "TRYAGAIN",
}


class Link:
    """Sends each command to the primary that holds its key, within one deadline."""

    def __init__(self, config: StoreConfig) -> None:
        self._options = check_url(config.url)
        self._timeout = config.timeout_seconds
        self._replicas = config.wait_replicas
        self._wait_ms = math.ceil(0.6 * 1000 * self._timeout)  # So WAIT gives up before we do.
        self._nodes: dict[Address, Node] = {None: Node(**self._options)}
        self._owners: list[Address] = []  # By slot; empty unless Redis is a cluster.
        self._members: set[Address] = {None}  # Replicas too: any node knows the map.
        self._suspect: Address = None
        self._mapped = False
        self._mapping = asyncio.Lock()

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
            await self._map()
        return list({owner: slot for slot, owner in enumerate(self._owners)}.values()) or [0]

    async def ask(self, slot: int, *command: str) -> Any:
        """Put a question without keys to the owner of `slot`; `None` if it is not allowed."""
        async with self._guard():
            [reply] = await self._node(self._owner(slot)).exchange([command])
        return None if isinstance(reply, exceptions.ResponseError) else reply

    async def close(self) -> None:
        for node in list(self._nodes.values()):
            await node.disconnect()

    async def _call(self, key: str, command: Command, script: Script | None, durable: bool) -> Any:
        wait = durable and self._replicas > 0
        suffix: list[Command] = [("WAIT", self._replicas, self._wait_ms)] if wait else []
        slot = key_slot(key.encode())
        detour: Address = None
        async with self._guard(writing=durable):
            while True:
                if not self._mapped:
                    await self._map()
                prefix: list[Command] = [("ASKING",)] if detour else []
                replies = await self._exchange(
                    detour or self._owner(slot), [*prefix, command, *suffix]
                )
                reply = replies[len(prefix)]
                if not isinstance(reply, exceptions.ResponseError):
                    break
                if isinstance(reply, exceptions.NoScriptError) and script:
                    command = ("EVAL", script.source, *command[2:])
                else:
                    detour = await self._redirect(reply, key, slot)
        if wait and not (isinstance(replies[-1], int) and replies[-1] >= self._replicas):
            cause = f"fewer than {self._replicas} Redis replicas confirmed in time"
            raise UnavailableError(cause, uncertain=True)
        return reply

    async def _exchange(self, address: Address, commands: list[Command]) -> list[Any]:
        try:
            return await self._node(address).exchange(commands)
        except (*_BROKEN, asyncio.CancelledError):
            # A primary that is dead or silent may have been replaced.
            self._mapped, self._suspect = not self._owners, address
            raise

    async def _redirect(self, error: exceptions.ResponseError, key: str, slot: int) -> Address:
        """Prepare to repeat a command that Redis turned away, or raise the refusal."""
        match _code(error):
            case "ASK":
                host, _, port = str(error).split()[-1].rpartition(":")
                return self._address(host, int(port))
            case "MOVED":
                self._mapped = False
            case "TRYAGAIN":
                pass
            case "WRONGTYPE":
                raise DamagedError(
                    f"the Redis key {key} was overwritten; restore it from a backup, or DEL it."
                )
            case "READONLY":
                # The host name may lead to a new primary by now.
                await self._node(self._owner(slot)).disconnect(inuse_connections=False)
                raise error
            case _:
                raise error
        await asyncio.sleep(_PAUSE_SECONDS)
        return None

    async def _map(self) -> None:
        """Learn whether Redis is a cluster, and which primary owns each slot."""
        async with self._mapping:
            if self._mapped:
                return
            *others, last = sorted(
                self._members,
                key=lambda node: (node == self._suspect, node is None, random.random()),
            )
            for address in others:
                with contextlib.suppress(*_BROKEN):
                    async with asyncio.timeout(self._timeout / 4):
                        await self._map_from(address)
                    return
            await self._map_from(last)

    async def _map_from(self, address: Address) -> None:
        [ranges] = await self._node(address).exchange([("CLUSTER", "SLOTS")])
        if isinstance(ranges, exceptions.ResponseError):
            if self._owners or _code(ranges) == "BUSY":
                raise ranges
        else:
            owners: list[Address] = [None] * REDIS_CLUSTER_HASH_SLOTS
            members: set[Address] = {None}
            for first, last, *servers in ranges:
                addresses = [self._address((s[0] or b"").decode(), s[1]) for s in servers]
                owners[first : last + 1] = [addresses[0]] * (last + 1 - first)
                members.update(addresses)
            self._owners, self._members = owners, members
        self._mapped = True

    def _address(self, host: str, port: int) -> Address:
        if "path" in self._options:
            raise UnavailableError("Redis is a cluster; give a redis:// URL, not a Unix socket")
        return host or self._options.get("host", "localhost"), port

    def _owner(self, slot: int) -> Address:
        return self._owners[slot] if self._owners else None

    def _node(self, address: Address) -> Node:
        if address and address not in self._nodes:
            self._nodes[address] = Node(**self._options | {"host": address[0], "port": address[1]})
        return self._nodes[address]

    @contextlib.asynccontextmanager
    async def _guard(self, *, writing: bool = False) -> AsyncIterator[None]:
        """Set the deadline, and word failures afresh so that no part of the URL escapes."""
        try:
            async with asyncio.timeout(self._timeout):
                yield
        except NotSentError as error:
            raise UnavailableError(str(error)) from None
        except exceptions.ResponseError as error:
            other = f"Redis, which must be version 7 or later, refused a command: {error!s:.200}"
            raise UnavailableError(_REFUSALS.get(_code(error), other)) from None
        except exceptions.BusyLoadingError:
            raise UnavailableError("Redis is loading its data") from None
        except exceptions.AuthenticationError:
            raise UnavailableError("Redis needs a password; put it in the URL") from None
        except _BROKEN as error:
            silent = f"Redis did not answer within {self._timeout:g} s"
            cause = silent if isinstance(error, TimeoutError) else "the connection to Redis broke"
            raise UnavailableError(cause, uncertain=writing) from None


def _code(error: exceptions.ResponseError) -> str:
    return _CODES.get(type(error)) or str(error).partition(" ")[0]
