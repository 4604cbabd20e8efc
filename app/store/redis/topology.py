"""Which server is the primary of each slot, kept up to date through failovers."""

import asyncio
import contextlib
import random
from typing import Any

from redis.crc import REDIS_CLUSTER_HASH_SLOTS as SLOTS

from app.store.config import StoreConfig
from app.store.redis.node import BROKEN, Node, NotSentError
from app.store.redis.refusals import code
from app.store.redis.sentinels import Sentinels
from app.store.redis.url import check_url


class Topology:
    """A cluster redirects us when a primary changes. Any other Redis has to be watched."""

    def __init__(self, config: StoreConfig) -> None:
        address = check_url(config.url)
        self._config = config
        self._options = address.options
        # The wait for one server, when there are others to ask.
        self._node_timeout = config.timeout_seconds / 4
        self._sentinels = Sentinels(address, self._node_timeout)
        self._home = Node(self._options)  # The server that the URL, or its Sentinels, name.
        self._nodes: dict[tuple[str, int] | None, Node] = {None: self._home}
        self._owners: list[Node] = []  # By slot; empty unless Redis is a cluster.
        self._members: set[Node] = set()  # Replicas too: any node knows the map.
        self._suspect: Node | None = None
        self._mapped = False
        self._mapping = asyncio.Lock()
        self._follower: asyncio.Task[None] | None = None

    async def owner(self, slot: int) -> Node:
        await self._map()
        return self._owners[slot] if self._owners else self._home

    async def primary_slots(self) -> list[int]:
        """One slot of each primary."""
        await self._map()
        return list({owner: slot for slot, owner in enumerate(self._owners)}.values()) or [0]

    def node(self, host: str, port: int) -> Node:
        """The server at an address that Redis gave."""
        if "path" in self._options:
            raise NotSentError("Redis is a cluster; give a redis:// URL, not a Unix socket")
        host = host or self._options.get("host", "localhost")
        if (host, port) not in self._nodes:
            self._nodes[host, port] = Node(self._options | {"host": host, "port": port})
        return self._nodes[host, port]

    def forget(self) -> None:
        """Learn the map again before its next use."""
        self._mapped = False

    def suspect(self, node: Node) -> None:
        """Learn a cluster's map again, since it may have replaced this dead or silent primary."""
        if self._owners:
            self._mapped, self._suspect = False, node

    async def close(self) -> None:
        while self._follower and self._follower.cancel():
            await asyncio.wait([self._follower], timeout=self._node_timeout)
        nodes = [*self._nodes.values(), *self._sentinels.nodes]
        with contextlib.suppress(*BROKEN):
            async with asyncio.timeout(self._node_timeout):  # TLS waits for the server to close.
                await asyncio.gather(*(node.disconnect() for node in nodes))

    async def _map(self) -> None:
        if self._mapped:
            return
        async with self._mapping:
            if not self._mapped:
                await self._ask_sentinels()
                await self._ask_members()
                self._mapped = True
                self._follower = self._follower or asyncio.create_task(self._follow())

    async def _follow(self) -> None:
        """Keep checking who the primary is. An old one that stays up gives no sign of a change."""
        while not self._owners and "path" not in self._options:
            await asyncio.sleep(self._config.follow_seconds)
            with contextlib.suppress(*BROKEN):
                async with asyncio.timeout(self._config.timeout_seconds):
                    await (self._ask_sentinels() if self._sentinels.nodes else self._home.recheck())

    async def _ask_sentinels(self) -> None:
        if self._sentinels.nodes:
            primary = await self._sentinels.primary()
            self._home = self.node(primary.host, primary.port)

    async def _ask_members(self) -> None:
        *others, last = sorted(
            self._members | {self._home},
            key=lambda node: (node is self._suspect, node is self._home, random.random()),
        )
        for node in others:
            with contextlib.suppress(*BROKEN):
                async with asyncio.timeout(self._node_timeout):
                    return await self._ask(node)
        return await self._ask(last)

    async def _ask(self, node: Node) -> None:
        # Every user may run HELLO, which says what kind of server this is.
        hello, ranges = await node.exchange([("HELLO",), ("CLUSTER", "SLOTS")])
        mode = None if code(hello) else hello[hello.index(b"mode") + 1]
        if mode == b"sentinel":
            raise NotSentError("the URL names a Sentinel; write redis+sentinel://host/primary-name")
        if not code(ranges):
            self._set_map(ranges)
        elif mode == b"cluster" and code(ranges) == "NOPERM":
            raise NotSentError("Redis is a cluster, so its user needs the right +cluster|slots")
        elif mode == b"cluster" or self._owners:
            raise ranges

    def _set_map(self, ranges: list[Any]) -> None:
        owners, members = [self._home] * SLOTS, set()
        for first, last, *servers in ranges:
            nodes = [self.node((host or b"").decode(), port) for host, port, *_ in servers]
            owners[first : last + 1] = [nodes[0]] * (last + 1 - first)
            members.update(nodes)
        self._owners, self._members = owners, members
