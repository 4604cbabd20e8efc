"""What each stage of ingest costs, and the deployment that 100M updates a second would need."""

import math
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import redis
import uvloop

from app.store import Spec
from app.store.loading.state import State
from app.store.loading.verification import RUN_BYTES, Entry
from app.store.redis.formats import Kind, Manifest, Mark
from app.store.writing.payloads import Terms, batch_write, payload
from benchmarks import streams
from benchmarks.load import drive
from benchmarks.report import argument_parser, publish, table
from benchmarks.service import BATCH, TOP, arrow_batch, renew
from sketch import Sketch
from sketch.settings import Settings
from sketch.updates.batch import Batch
from tests.support.service import Service

TARGET = 100_000_000
LOAD = 0.5  # The share of each resource that the plan uses.
DISK_BYTES_PER_SECOND = 200e6  # Assumed of each primary's disk.
SPEC = Spec(Settings.from_dict(streams.SETTINGS))


@dataclass(frozen=True)
class Costs:
    """CPU seconds and bytes for one update, except for the last three."""

    combine: float
    apply: float
    worker: float
    redis: float
    http_bytes: float
    log_bytes: float
    redis_bytes: float
    dump_seconds: float
    load_seconds: float
    checkpoint_bytes: int


def cpu(work: Callable[[], object]) -> float:
    """The least of three runs, of which the first loads the kernels."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def stages(keys: np.ndarray) -> dict[str, float]:
    """The steps of a worker, run on their own."""
    batches = [Batch.encode(SPEC.settings, part) for part in keys.reshape(-1, BATCH)]
    mark = Mark(0, 0, "")

    def combine() -> list[bytes]:
        return [payload(SPEC, [batch_write(SPEC, batch, Terms(0), None)]).data for batch in batches]

    entries = [Entry(mark, Kind.BATCH, data, None) for data in combine()]
    log_bytes = sum(len(entry.data) for entry in entries)
    state = State.restore(SPEC, Manifest("", mark), {})

    def apply() -> None:
        step = RUN_BYTES * len(entries) // log_bytes
        for start in range(0, len(entries), step):
            state.apply(state.cursors[0], entries[start : start + step])

    per_update = {"combine": cpu(combine), "apply": cpu(apply), "log_bytes": log_bytes}
    checkpoint = state.sketch.to_bytes()
    return {name: cost / len(keys) for name, cost in per_update.items()} | {
        "dump_seconds": cpu(state.sketch.to_bytes),
        "load_seconds": cpu(lambda: Sketch.from_bytes(checkpoint)),
        "checkpoint_bytes": len(checkpoint),
    }


def end_to_end(service: Service, keys: np.ndarray) -> dict[str, float]:
    """What the processes of a real service use."""
    requests = [arrow_batch(part) for part in keys.reshape(-1, BATCH)]
    [worker], server = service.worker_pids(), service.redis_pid()
    socket = (service.data_dir / "server.lock").read_text()

    def used_after(messages: list[bytes]) -> np.ndarray:
        uvloop.run(drive(service.port, messages, 4))
        uvloop.run(drive(service.port, [TOP], 1))
        with redis.Redis(unix_socket_path=socket, protocol=2) as client:
            received = client.info("stats")["total_net_input_bytes"]
        # With their children's time, which for Redis is the rewriting of its append-only file.
        return np.array(
            [*(sum(psutil.Process(p).cpu_times()[:4]) for p in (worker, server)), received]
        )

    renew(service)
    before = used_after(requests[: len(requests) // 2])
    spent = (used_after(requests * 2) - before) / (2 * len(keys))
    costs = dict(zip(["worker", "redis", "redis_bytes"], spent, strict=True))
    return costs | {"http_bytes": len(requests[0]) / BATCH}


def primaries(costs: Costs) -> int:
    by_disk = costs.redis_bytes / DISK_BYTES_PER_SECOND
    return max(3, math.ceil(TARGET * max(costs.redis, by_disk) / LOAD))


def workers(costs: Costs) -> int:
    return math.ceil(TARGET * costs.worker / LOAD)


def shards(costs: Costs) -> int:
    """A shard is folded by one core at a time; and each primary gets as many as the next."""
    folding = costs.apply + costs.dump_seconds * costs.log_bytes / RUN_BYTES
    return math.ceil(TARGET * folding / LOAD / primaries(costs)) * primaries(costs)


def limit(costs: Costs) -> str:
    return "disk" if costs.redis_bytes / DISK_BYTES_PER_SECOND > costs.redis else "CPU"


def report(columns: dict[str, Costs], updates: int) -> tuple[str, str]:
    def rows(lines: dict[str, Callable[[Costs], str]]) -> str:
        cells = [[name, *map(show, columns.values())] for name, show in lines.items()]
        return table(["", *columns], cells)

    measured = rows(
        {
            "Worker CPU, all told": lambda c: f"{c.worker * 1e9:.0f} ns",
            "… combining a batch into a log entry": lambda c: f"{c.combine * 1e9:.0f} ns",
            "… applying the log to the counters": lambda c: f"{c.apply * 1e9:.0f} ns",
            "Redis CPU": lambda c: f"{c.redis * 1e9:.0f} ns",
            "Sent by clients": lambda c: f"{c.http_bytes:.1f} B",
            "Logged": lambda c: f"{c.log_bytes:.1f} B",
            "Sent to Redis, with checkpoints": lambda c: f"{c.redis_bytes:.1f} B",
            "One checkpoint: size": lambda c: f"{c.checkpoint_bytes / 2**20:.1f} MiB",
            "One checkpoint: CPU to write, to load": lambda c: (
                f"{c.dump_seconds * 1e3:.0f} ms, {c.load_seconds * 1e3:.0f} ms"
            ),
        }
    )
    method = (
        f"With k=100, `memory=4MiB`, {2 * updates:,} "
        "updates of 64-bit keys in Arrow batches of 10,000, one worker, fsync on every write."
    )
    plan = rows(
        {
            "Workers, a core each": lambda c: str(workers(c)),
            "Redis primaries (at least 3)": lambda c: str(primaries(c)),
            "What fills a primary first": limit,
            "Shards": lambda c: str(shards(c)),
            "Network, clients to workers": lambda c: f"{TARGET * c.http_bytes * 8e-9:.0f} Gbit/s",
            "Network and disk, into each primary": lambda c: (
                f"{TARGET * c.redis_bytes / primaries(c) / 1e6:.0f} MB/s"
            ),
            "CPU for one `top` to catch up, logs half full": lambda c: (
                f"{shards(c) * (c.load_seconds + c.apply * RUN_BYTES / 2 / c.log_bytes):.1f} s"
            ),
        }
    )
    assumptions = (
        f"Every resource is planned at {LOAD:.0%} load, and a primary's disk is assumed to sustain "
        f"{DISK_BYTES_PER_SECOND / 1e6:.0f} MB/s."
    )
    return f"{measured}\n\n{method}", f"{plan}\n\n{assumptions}"


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    updates = 2_000_000 if quick else streams.UPDATES
    loads = {
        "Zipf 1.1": streams.zipf(updates=updates),
        "All distinct": streams.random_keys(updates),
    }
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder)) as service:
        columns = {
            n: Costs(**stages(keys), **end_to_end(service, keys)) for n, keys in loads.items()
        }
    for section, text in zip(["costs", "plan"], report(columns, updates), strict=True):
        publish(section, text, quick)


if __name__ == "__main__":
    main()
