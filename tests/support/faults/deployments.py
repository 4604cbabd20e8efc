"""The ways in which the fault run sets up a service and its Redis."""

import time
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np
import redis

from app.store.redis.shard import LEASE_SECONDS
from tests.support.clock import FakeClock
from tests.support.faults.ledger import Ledger
from tests.support.faults.writers import Writers
from tests.support.proxy import Proxy
from tests.support.redis import RedisCluster, RedisServer
from tests.support.replicas import NAME, RedisPair, RedisSentinels
from tests.support.service import Service

T = TypeVar("T")

WORKERS = 2
BRIEF_SECONDS = 0.3
# A backlog this small keeps checkpoints coming all the time.
_ENV = {"TOPSKETCH_MAX_BACKLOG_BYTES": "128KiB"}


class Deployment:
    """A service behind a proxy, and its writers. All that it starts ends with `stack`."""

    wait_replicas = 0

    def __init__(self, folder: Path, seed: int, stack: ExitStack) -> None:
        self.folder, self._stack = folder, stack
        self.rng = np.random.default_rng(seed)
        self.ledger = Ledger()
        self.redis_url = self._start_redis()
        env = {"TOPSKETCH_WAIT_REPLICAS": str(self.wait_replicas)}
        self.service = self._serve("service", env, WORKERS)
        self.front = self._enter(Proxy(self.service.port))
        self.writers = Writers(self.front.url, seed, self.ledger)

    def primaries(self) -> list[redis.Redis]:
        raise NotImplementedError

    def heads(self) -> list[tuple[redis.Redis, bytes]]:
        return [(client, key) for client in self.primaries() for key in client.keys("*:head")]

    def aim(self) -> None:
        """Two times in three, wait a little for a worker to begin a checkpoint."""
        if self.rng.random() < 1 / 3:
            return
        since = time.time()
        with self.writers.hurried(), suppress(redis.RedisError):
            heads = self.heads()
            while time.time() < since + 2:
                for client, head in heads:
                    # An older lease may be that of a worker which is dead already.
                    if int(client.hget(head, "lease_until") or 0) / 1000 > since + LEASE_SECONDS:
                        self.ledger.outcome.kills_in_checkpoints += 1
                        return
                time.sleep(0.002)

    def _start_redis(self) -> str | None:
        raise NotImplementedError

    def _serve(self, name: str, env: dict[str, str], workers: int = 1) -> Service:
        folder, url = self.folder / name, self.redis_url
        return self._enter(Service(folder, redis_url=url, workers=workers, env=_ENV | env))

    def _enter(self, part: AbstractContextManager[T]) -> T:
        return self._stack.enter_context(part)


class Bundled(Deployment):
    """Bundled Valkey"""

    def primaries(self) -> list[redis.Redis]:
        socket = (self.service.data_dir / "server.lock").read_text()
        return [self._enter(redis.Redis(unix_socket_path=socket, protocol=2))]

    def _start_redis(self) -> None:
        return None


class OneRedis(Deployment):
    """One Redis"""

    redis_env: dict[str, str] | None = None

    def primaries(self) -> list[redis.Redis]:
        return [self.redis.client]

    def _start_redis(self) -> str:
        self.redis = self._enter(RedisServer(self.folder / "redis", self.redis_env))
        self.back = self._enter(Proxy(self.redis.port))
        return f"redis://127.0.0.1:{self.back.port}"


class ThreeServices(OneRedis):
    """Three services"""

    def __init__(self, folder: Path, seed: int, stack: ExitStack) -> None:
        self.redis_clock = FakeClock(folder / "redis-clock")
        self.redis_env = self.redis_clock.variables
        super().__init__(folder, seed, stack)
        clock = FakeClock(folder / "clock")
        clock.set(2 * 3600)
        self.fast = self._serve("fast", clock.variables)
        limits = {"IDEMPOTENCY_SECONDS": str(BRIEF_SECONDS), "MAX_BODY_BYTES": "16KiB"}
        self.brief = self._serve("brief", {f"TOPSKETCH_{k}": v for k, v in limits.items()})


class HostName(Deployment):
    """Host name"""

    wait_replicas = 1

    def primaries(self) -> list[redis.Redis]:
        return [self.pair.primary.client]

    def _start_redis(self) -> str:
        self.pair = self._enter(RedisPair(self.folder))
        self.spare = self._enter(RedisServer(self.folder / "spare", **self.pair.primary.options))
        self.name = self._enter(Proxy(self.pair.primary.port))
        return f"redis://127.0.0.1:{self.name.port}"


class WithSentinel(HostName):
    """Sentinel"""

    def _start_redis(self) -> str:
        self.pair = self._enter(RedisPair(self.folder))
        self.sentinels = self._enter(RedisSentinels(self.folder, self.pair))
        return f"redis+sentinel://{self.sentinels.hosts}/{NAME}"


class Cluster(Deployment):
    """Cluster"""

    wait_replicas = 1

    def primaries(self) -> list[redis.Redis]:
        return [server.client for server in self.cluster.primaries()]

    def _start_redis(self) -> str:
        self.cluster = self._enter(RedisCluster(self.folder / "cluster"))
        return self.cluster.url
