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
from benchmarks.report import argument_parser, publish, table
from benchmarks.service import BATCH, TOP, Scale, arrow_batch, json_update, renew, require_sketch
from sketch import Sketch
from tests.support.service import Service

STAGES = 5
SAMPLES = 10  # In each stage, whose highest is shown: a log grows and is folded, over and over.
# Keys must expire within so short a run, for their records to level off.
IDEMPOTENCY_SECONDS = 2


class Soak:
    def __init__(self, service: Service, client: redis.Redis) -> None:
        self._service, self._client = service, client
        self._numbers = itertools.count()

    def rows(self, what: str, total: int, parts: Iterator[list[bytes]], connections: int) -> list:
        """Send the parts, with a query after each, and give the peaks of each stage."""
        peaks = []
        for part in parts:
            uvloop.run(drive(self._service.port, map(self._keyed, part), connections))
            uvloop.run(drive(self._service.port, [TOP], 1))
            peaks.append(self._sample())
        stages = np.array(peaks).reshape(STAGES, SAMPLES, -1).max(axis=1) / 2**20
        return [
            [f"{total * (index + 1) // STAGES:,} {what}", *(f"{size:.0f}" for size in sizes)]
            for index, sizes in enumerate(stages)
        ]

    def _keyed(self, request: bytes) -> bytes:
        return request.replace(b"\r\n", b"\r\nIdempotency-Key: %d\r\n" % next(self._numbers), 1)

    def _sample(self) -> list[int]:
        pids = [self._service.pid, *self._service.worker_pids()]
        memory, disk = self._client.info("memory"), self._client.info("persistence")
        return [
            sum(psutil.Process(pid).memory_info().rss for pid in pids),
            memory["used_memory"],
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
        rows = soak.rows("updates in batches", updates, batches, 4)
        singles = ([*map(json_update, part.tolist())] for part in keys(requests))
        rows += soak.rows("single updates more", requests, singles, 64)
    require_sketch(service, expected)
    header = ["Up to", "Service, resident", "Redis, data", "Redis, resident", "Append-only file"]
    method = (
        f"MiB, the highest of {SAMPLES} samples in "
        "each stage. One worker, the bundled Valkey, k=100 and `memory=4MiB`. Every request has "
        f"an idempotency key, kept for {IDEMPOTENCY_SECONDS} s so that keys expire within the run. "
        "The final snapshot equalled a local sketch."
    )
    return f"{table(header, rows)}\n\n{method}"


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    env = {"TOPSKETCH_IDEMPOTENCY_SECONDS": str(IDEMPOTENCY_SECONDS)}
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder), env=env) as service:
        sizes = (5_000_000, 10_000) if quick else (100_000_000, 10 * Scale.requests)
        publish("soak", measure(service, *sizes), quick)


if __name__ == "__main__":
    main()
