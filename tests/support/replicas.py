"""A real primary with a replica, and real Sentinels to watch them."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import redis

from tests.support.redis import RedisServer
from tests.support.service import eventually

NAME = "main"


class RedisPair:
    """A primary and its replica. Options are those of redis.conf."""

    def __init__(self, folder: Path, **options: object) -> None:
        options |= {"repl_diskless_sync_delay": 0, "repl_ping_replica_period": 1}
        self.primary, self.replica = (RedisServer(folder / name, **options) for name in "ab")

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self.primary)
            stack.enter_context(self.replica)
            self.join()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def promote(self) -> None:
        """Swap the roles. The old primary stays up, and believes that it still is one."""
        self.replica.command("REPLICAOF", "NO", "ONE")
        self.primary, self.replica = self.replica, self.primary

    def join(self) -> None:
        """Have the replica follow the primary, and wait until it confirms writes."""
        self.replica.command("REPLICAOF", "127.0.0.1", self.primary.port)
        eventually(lambda: self.replica.command("ROLE")[3] == b"connected")
        eventually(self._confirms)

    def _confirms(self) -> bool:
        """WAIT alone passes up to a second before Redis starts to send writes on."""
        pipeline = self.primary.client.pipeline(transaction=False)
        pipeline.set("joined", "").delete("joined").wait(1, 100)
        return pipeline.execute(raise_on_error=False) == [True, 1, 1]


class Sentinel(RedisServer):
    """Runs at ten times the usual pace or more."""

    def __init__(self, folder: Path, **options: object) -> None:
        super().__init__(folder, **options)
        self.options["appendonly"] = "no"
        self.arguments = ["sentinel.conf", "--sentinel"]
        (folder / "sentinel.conf").touch()

    def watch(self, port: int, quorum: int = 1, password: str | None = None) -> None:
        periods = ["INFO-PERIOD", "PING-PERIOD", "ASK-PERIOD", "PUBLISH-PERIOD", "TILT-PERIOD"]
        self.command("SENTINEL", "DEBUG", *(word for name in periods for word in (name, 200)))
        self.command("SENTINEL", "MONITOR", NAME, "127.0.0.1", port, quorum)
        times = "down-after-milliseconds", 1000, "failover-timeout", 2000
        self.command(
            "SENTINEL", "SET", NAME, *times, *(["auth-pass", password] if password else [])
        )

    def fail_over(self) -> bool:
        """Order a failover. It is refused until the replica is known to be fit."""
        with suppress(redis.ResponseError):
            return bool(self.command("SENTINEL", "FAILOVER", NAME))
        return False

    def primary_port(self) -> int:
        return int(self.command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", NAME)[1])


class RedisSentinels:
    """Three Sentinels that watch a pair. Options are theirs."""

    def __init__(self, folder: Path, pair: RedisPair, **options: object) -> None:
        self._pair = pair
        self.nodes = [Sentinel(folder / f"sentinel{index}", **options) for index in range(3)]

    def __enter__(self) -> Self:
        primary = self._pair.primary
        with ExitStack() as stack:
            for node in self.nodes:
                stack.enter_context(node).watch(primary.port, 2, primary.options.get("requirepass"))
            self._settle()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def hosts(self) -> str:
        return ",".join(f"127.0.0.1:{node.port}" for node in self.nodes)

    def fail_over(self, *, kill: bool) -> None:
        """Kill the primary, or order a failover with it up; it ends as the replica."""
        pair = self._pair
        if kill:
            pair.primary.kill()
        else:
            eventually(self.nodes[0].fail_over)
        eventually(lambda: all(node.primary_port() == pair.replica.port for node in self.nodes))
        if kill:
            pair.primary.start()
        pair.primary, pair.replica = pair.replica, pair.primary
        self._settle()

    def _settle(self) -> None:
        def settled(node: Sentinel) -> bool:
            state = node.client.sentinel_master(NAME)
            links = [one.get("master-link-status") for one in node.client.sentinel_slaves(NAME)]
            return state["num-other-sentinels"] == 2 and links == ["ok"]

        eventually(lambda: all(map(settled, self.nodes)))
