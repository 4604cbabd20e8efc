"""The memory of the service and of Redis over a long run. It measures no speed."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import redis
import uvloop

from benchmarks import streams
from benchmarks.load import drive
from benchmarks.report import argument_parser, publish
from benchmarks.service import BATCH, TOP, arrow_batch, json_update, renew, require_sketch
from sketch import Sketch
from tests.support.service import Service

STAGES = 5
SAMPLES = 10  # In each stage, because a log grows and is trimmed, over and over.
# Keys must expire within so short a run, for their records to level off.
IDEMPOTENCY_SECONDS = 2


class Soak:
    def __init__(self, service: Service, client: redis.Redis) -> None:
        self._service, self._client = service, client
        self._numbers = itertools.count()

    def peaks(self, parts: Iterator[list[bytes]], connections: int) -> np.ndarray:
        """Send the parts, with a query after each, and give each stage's highest sizes in MiB."""
        samples = []
        for part in parts:
            uvloop.run(drive(self._service.port, map(self._keyed, part), connections))
            uvloop.run(drive(self._service.port, [TOP], 1))
            samples.append(self._sample())
        return np.array(samples).reshape(STAGES, SAMPLES, -1).max(axis=1) / 2**20

    def _keyed(self, request: bytes) -> bytes:
        return request.replace(b"\r\n", b"\r\nIdempotency-Key: %d\r\n" % next(self._numbers), 1)

    def _sample(self) -> list[int]:
        pids = [self._service.pid, *self._service.worker_pids()]
        memory, disk = self._client.info("memory"), self._client.info("persistence")
        return [
            sum(psutil.Process(pid).memory_info().rss for pid in pids),
            memory["used_memory_rss"],
            disk["aof_current_size"],
        ]


def measure(service: Service, updates: int, requests: int) -> str:
    renew(service)
    expected, parts = Sketch(**streams.SETTINGS), STAGES * SAMPLES

    def keys(total: int) -> Iterator[np.ndarray]:
        for seed in range(parts):  # New keys in each part, so that nothing can settle on them.
            expected.update(part := streams.zipf(updates=total // parts, keys=300_000, seed=seed))
            yield part

    socket = (service.data_dir / "server.lock").read_text()
    with redis.Redis(unix_socket_path=socket, protocol=2) as client:
        soak = Soak(service, client)
        batches = ([*map(arrow_batch, part.reshape(-1, BATCH))] for part in keys(updates))
        singles = ([*map(json_update, part.tolist())] for part in keys(requests))
        stages = np.vstack([soak.peaks(batches, 4), soak.peaks(singles, 64)])
    require_sketch(service, expected)
    worker, server, file = (
        f"{first:.0f} and {highest:.0f} MiB"
        for first, highest in zip(stages[0], stages.max(axis=0), strict=True)
    )
    return (
        f"The service took {updates:,} updates in batches, and then {requests:,} singly. The peaks "
        f"over the first {updates // STAGES:,} and over the whole run were {worker} for the "
        f"service, {server} for Redis, and {file} for its append-only file."
    )


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    env = {"TOPSKETCH_IDEMPOTENCY_SECONDS": str(IDEMPOTENCY_SECONDS)}
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder), env=env) as service:
        sizes = (5_000_000, 10_000) if quick else (100_000_000, 200_000)
        publish("soak", measure(service, *sizes), quick)


if __name__ == "__main__":
    main()
