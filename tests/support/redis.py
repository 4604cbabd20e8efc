"""Real Redis servers and clusters on the loopback address.

They run the bundled Valkey, or the binary that `TEST_REDIS_SERVER` names.
"""

import os
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from app.server.valkey import server_binary
from tests.support.service import eventually, free_port

SLOTS = 16384


class RedisServer:
    """Keeps its port and its data from one start to the next. Options are those of redis.conf."""

    def __init__(self, folder: Path, env: dict[str, str] | None = None, **options: object) -> None:
        self.env = env or {}
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.options = {"bind": "127.0.0.1", "save": "", "appendonly": "yes"}
        self.options |= {"appendfsync": "always"}
        self.options |= {name.replace("_", "-"): str(value) for name, value in options.items()}
        self.arguments: list[str] = []
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        # Another process can take a free port before the server does.
        for _ in range(5):
            self.port = free_port()
            if "cluster-enabled" in self.options:
                self.options["cluster-port"] = str(free_port())
            self.client = redis.Redis(
                "127.0.0.1",
                self.port,
                password=self.options.get("requirepass"),
                protocol=2,
                retry=Retry(NoBackoff(), 0),
            )
            if self._launch():
                return self
        raise AssertionError((self.folder / "server.log").read_text())

    def __exit__(self, *_: object) -> None:
        self.kill()

    @property
    def url(self) -> str:
        password = self.options.get("requirepass")
        return f"redis://{f':{password}@' if password else ''}127.0.0.1:{self.port}"

    @property
    def pid(self) -> int:
        assert self.process is not None
        return self.process.pid

    def start(self) -> None:
        eventually(self._launch, 30)

    def kill(self) -> None:
        """Send SIGKILL."""
        assert self.process is not None
        self.process.kill()
        self.process.wait()
        self.client.connection_pool.disconnect()

    def command(self, *words: object) -> Any:
        """The reply as Redis gave it."""
        pipeline = self.client.pipeline(transaction=False)
        pipeline.response_callbacks = {}
        return pipeline.execute_command(*words).execute()[0]

    def _launch(self) -> bool:
        options = self.options | {"port": str(self.port)}
        words = [word for name, value in options.items() for word in (f"--{name}", value)]
        with (self.folder / "server.log").open("ab") as log:
            self.process = process = subprocess.Popen(
                [os.environ.get("TEST_REDIS_SERVER") or server_binary(), *self.arguments, *words],
                cwd=self.folder,
                env=os.environ | self.env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        eventually(lambda: process.poll() is not None or self._answers())
        return process.poll() is None

    def _answers(self) -> bool:
        with suppress(redis.RedisError):
            return self.client.ping() and self.client.info("server")["process_id"] == self.pid
        return False


class RedisCluster:
    """Three primaries that own a third of the slots each, with `replicas` replicas apiece."""

    def __init__(self, folder: Path, replicas: int = 1) -> None:
        self._replicas = replicas
        self.nodes = [
            RedisServer(
                folder / f"node{index}",
                cluster_enabled="yes",
                cluster_node_timeout=1500,
                cluster_replica_validity_factor=0,
                cluster_allow_replica_migration="no",
                repl_diskless_sync_delay=0,
                repl_ping_replica_period=1,
            )
            for index in range(3 * (1 + replicas))
        ]

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            for node in self.nodes:
                stack.enter_context(node)
            self._form()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def url(self) -> str:
        return self.nodes[0].url

    def primaries(self) -> list[RedisServer]:
        return [node for node in self._running() if node.command("ROLE")[0] == b"master"]

    def owner(self, slot: int) -> RedisServer:
        ranges = self._running()[0].command("CLUSTER", "SLOTS")
        [port] = [primary[1] for first, last, primary, *_ in ranges if first <= slot <= last]
        return next(node for node in self.nodes if node.port == port)

    def begin_migration(self, slot: int) -> tuple[RedisServer, RedisServer]:
        """Start moving a slot to another primary; return its source and target."""
        source = self.owner(slot)
        target = next(node for node in self.primaries() if node is not source)
        target.command("CLUSTER", "SETSLOT", slot, "IMPORTING", _id(source))
        source.command("CLUSTER", "SETSLOT", slot, "MIGRATING", _id(target))
        return source, target

    def move_key(self, slot: int, source: RedisServer, target: RedisServer) -> bool:
        """Move one key of a migrating slot, if any is left."""
        for key in source.command("CLUSTER", "GETKEYSINSLOT", slot, 1):
            source.command("MIGRATE", "127.0.0.1", target.port, key, 0, 30_000)
            return True
        return False

    def end_migration(self, slot: int, source: RedisServer, target: RedisServer) -> None:
        while self.move_key(slot, source, target):
            pass
        for node in [target, *(node for node in self.primaries() if node is not target)]:
            node.command("CLUSTER", "SETSLOT", slot, "NODE", _id(target))
        self.settle()

    def fail_over(self, primary: RedisServer) -> None:
        """Kill a primary, await the election of its replica, and bring it back as a replica."""
        primary.kill()
        eventually(lambda: len(self.primaries()) == 3)
        primary.start()
        self.settle()

    def settle(self) -> None:
        """Wait until all nodes agree on the slots, and every replica is in step."""

        def settled() -> bool:
            maps = [
                sorted((first, last, primary[1]) for first, last, primary, *_ in ranges)
                for ranges in (node.command("CLUSTER", "SLOTS") for node in self.nodes)
            ]
            states = [node.command("CLUSTER", "INFO") for node in self.nodes]
            roles = [node.command("ROLE") for node in self.nodes]
            return (
                all(found == maps[0] for found in maps)
                and all(b"cluster_state:ok" in state for state in states)
                and sum(role[0] == b"master" for role in roles) == 3
                and all(role[0] == b"master" or role[3] == b"connected" for role in roles)
                and all(len(role[2]) == self._replicas for role in roles if role[0] == b"master")
            )

        eventually(settled)

    def _form(self) -> None:
        for index, node in enumerate(self.nodes):
            node.command("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
            if index < 3:
                first, end = index * SLOTS // 3, (index + 1) * SLOTS // 3
                node.command("CLUSTER", "ADDSLOTSRANGE", first, end - 1)
        for index, node in enumerate(self.nodes):
            for other in self.nodes[:index]:
                node.command(
                    "CLUSTER", "MEET", "127.0.0.1", other.port, other.options["cluster-port"]
                )
        for index, node in enumerate(self.nodes[3:]):
            primary = _id(self.nodes[index % 3])
            eventually(lambda n=node, p=primary: p in n.command("CLUSTER", "NODES"))
            node.command("CLUSTER", "REPLICATE", primary)
        self.settle()

    def _running(self) -> list[RedisServer]:
        return [node for node in self.nodes if node.process and node.process.poll() is None]


def _id(node: RedisServer) -> bytes:
    return node.command("CLUSTER", "MYID")
