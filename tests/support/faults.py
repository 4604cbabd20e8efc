"""The fault run: writers that retry against a real service, while its parts are killed and cut off.

The sketch is linear, so the outcome can be checked to the bit: the service's snapshots must equal
local sketches of the acknowledged requests. The seed fixes the requests and the order of the
faults, but not the instant at which each fault strikes.
"""

import os
import random
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Literal

import httpx
import redis
from redis.crc import key_slot

from app.store.redis.shard import LEASE_SECONDS
from sketch import windows
from tests.support.proxy import Proxy
from tests.support.redis import RedisCluster, RedisServer
from tests.support.service import Service, eventually
from tests.support.writers import SETTINGS, WINDOW, Outcome, Writers

Deployment = Literal["embedded", "server", "cluster"]

WORKERS = 2
# A backlog this small keeps checkpoints coming all the time.
ENV = {"TOPSKETCH_MAX_BACKLOG_BYTES": "128KiB"}


class FaultRun:
    """One deployment and the faults that it can suffer."""

    def __init__(self, folder: Path, deployment: Deployment, seed: int = 0) -> None:
        self._folder, self._deployment, self._seed = folder, deployment, seed
        self._random = random.Random(seed)
        self._outcome = Outcome()
        self._faults = [self.kill_worker, self.kill_service, self.cut_client_reply]
        self._faults += {
            "embedded": [self.kill_redis, self.kill_everything],
            "server": [self.kill_redis, self.cut_redis_reply],
            "cluster": [self.migrate_slot, self.fail_over],
        }[deployment]

    def run(self, rounds: int) -> Outcome:
        """Inflict every kind of fault `rounds` times, in random order."""
        with ExitStack() as stack:
            self._deploy(stack)
            for name, extra in {"plain": {}, "timed": {"window": WINDOW}}.items():
                body = SETTINGS | {"shards": 3} | extra
                self._service.http.put(f"/v1/sketches/{name}", json=body).raise_for_status()
            with Writers(
                f"http://127.0.0.1:{self._front.port}", self._seed, self._outcome
            ) as writers:
                self._writers = writers
                writers.await_progress(40)
                for fault in self._random.sample(self._faults * rounds, len(self._faults) * rounds):
                    fault()
                    self._outcome.faults[fault.__name__] += 1
                    writers.await_progress(self._random.randint(8, 24))
            self._verify()
            self._service.restart()  # Now from what Redis alone holds.
            self._verify()
        return self._outcome

    def kill_worker(self) -> None:
        pids = eventually(self._service.worker_pids)
        self._aim()
        os.kill(pids[self._random.randrange(WORKERS) % len(pids)], signal.SIGKILL)

    def kill_service(self) -> None:
        """The supervisor alone, which orphans its workers and an embedded server."""
        self._aim()
        self._service.kill()
        self._service.start()

    def kill_everything(self) -> None:
        pids = [*self._service.worker_pids(), self._service.redis_pid()]
        self._aim()
        os.kill(self._service.pid, signal.SIGSTOP)  # So that it replaces none of them.
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        self._service.kill()
        self._service.start()

    def kill_redis(self) -> None:
        pid = self._service.redis_pid() if self._deployment == "embedded" else self._redis.pid
        self._aim()
        os.kill(pid, signal.SIGKILL)
        if self._deployment == "server":
            self._redis.kill()
            self._redis.start()

    def cut_client_reply(self) -> None:
        self._cut(self._front, b"/updates")

    def cut_redis_reply(self) -> None:
        self._cut(self._back, self._random.choice([b'"writes"', b'"writes"', b'"retired"']))

    def migrate_slot(self) -> None:
        slot = self._busy_slot()
        ends = self._cluster.begin_migration(slot)
        self._writers.await_progress(5)
        while self._cluster.move_key(slot, *ends):
            time.sleep(0.01)
        self._writers.await_progress(5)
        self._cluster.end_migration(slot, *ends)

    def fail_over(self) -> None:
        primary = self._cluster.owner(self._busy_slot())
        self._aim()
        self._cluster.fail_over(primary)

    def _deploy(self, stack: ExitStack) -> None:
        url, env = None, ENV
        if self._deployment == "server":
            self._redis = stack.enter_context(RedisServer(self._folder / "redis"))
            self._back = stack.enter_context(Proxy(self._redis.port))
            url = f"redis://127.0.0.1:{self._back.port}"
        elif self._deployment == "cluster":
            self._cluster = stack.enter_context(RedisCluster(self._folder / "cluster"))
            url, env = self._cluster.url, env | {"TOPSKETCH_WAIT_REPLICAS": "1"}
        service = Service(self._folder / "service", redis_url=url, workers=WORKERS, env=env)
        self._service = stack.enter_context(service)
        self._front = stack.enter_context(Proxy(service.port))

    def _clients(self) -> Iterator[redis.Redis]:
        if self._deployment == "embedded":
            socket = (self._service.data_dir / "server.lock").read_text()
            with redis.Redis(unix_socket_path=socket, protocol=2) as client:
                yield client
        else:
            servers = [self._redis] if self._deployment == "server" else self._cluster.primaries()
            yield from (server.client for server in servers)

    def _busy_slot(self) -> int:
        heads = [key for client in self._clients() for key in client.keys("*:head")]
        return self._random.choice(sorted(map(key_slot, heads)))

    def _aim(self) -> None:
        """Two times in three, wait a little for a worker to begin a checkpoint."""
        if self._random.random() < 1 / 3:
            return
        since = time.time()
        with suppress(redis.RedisError):
            while time.time() < since + 2:
                for client in self._clients():
                    for head in client.keys("*:head"):
                        # An older lease may be that of a worker which is dead already.
                        if (
                            int(client.hget(head, "lease_until") or 0) / 1000
                            > since + LEASE_SECONDS
                        ):
                            self._outcome.kills_in_checkpoints += 1
                            return
                time.sleep(0.002)

    def _cut(self, proxy: Proxy, request: bytes) -> None:
        lost = proxy.replies_lost

        def cut() -> bool:
            # Armed anew each time: the doomed request may die before it is answered.
            if proxy.replies_lost == lost:
                proxy.cut_next(request)
            return proxy.replies_lost > lost

        eventually(cut)

    def _verify(self) -> None:
        for name, expected in self._writers.sketches.items():
            # A connection each, so that every worker is likely to be asked.
            for _ in range(2 * WORKERS):
                assert windows.load(self._get(f"{name}/snapshot").content) == expected, name
            assert self._get(name).json()["updates"] == self._writers.accepted[name], name

    def _get(self, path: str) -> httpx.Response:
        def answered() -> httpx.Response | None:
            with suppress(httpx.TransportError):
                response = self._service.http.get(
                    f"/v1/sketches/{path}", headers={"Connection": "close"}
                )
                return None if response.status_code == 503 else response.raise_for_status()
            return None

        return eventually(answered)
