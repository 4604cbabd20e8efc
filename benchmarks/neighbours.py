"""How long one large request holds up another sketch's queries, and works on for nobody."""

import gzip
import http.client
import io
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.report import argument_parser, publish, table
from sketch import Sketch
from tests.support.service import PATIENCE, Service, eventually

BUSY, QUIET = "/v1/sketches/busy", "/v1/sketches/quiet"
TEXT = {"key_type": "text"}
LARGE = {"k": 500}


class Load(NamedTuple):
    title: str
    settings: dict
    route: str
    body: bytes | None = None


def loads(count: int) -> Iterator[Load]:
    keys = np.random.default_rng(0).integers(0, 10**9, count)
    texts = pa.table({"key": pa.array(keys).cast(pa.string())})
    lines = written(pyarrow.csv.write_csv, texts)
    rows = msgspec.json.encode([{"key": key} for key in keys[: count // 2].tolist()])
    large = Sketch(**LARGE)
    large.update(keys[: count // 10])

    many = f"{count:,} keys"
    yield Load(f"JSON, {many}", {}, "updates", msgspec.json.encode({"keys": keys.tolist()}))
    yield Load(
        "The same as text", TEXT, "updates", msgspec.json.encode({"keys": texts[0].to_pylist()})
    )
    yield Load("The same as gzipped CSV", TEXT, "updates", gzip.compress(lines, 1))
    yield Load("The same as a stream of CSV", TEXT, "stream", lines)
    yield Load("The same as Parquet", TEXT, "updates", written(pyarrow.parquet.write_table, texts))
    yield Load(f"JSON, {count // 2:,} rows", {}, "updates", rows)
    yield Load("`merge` at `k=500`", LARGE, "merge", large.to_bytes())
    yield Load("Its first `top`", LARGE, "top")
    yield Load("Its `snapshot`", LARGE, "snapshot")


def written(write, columns: pa.Table) -> bytes:
    write(columns, sink := io.BytesIO())
    return sink.getvalue()


def connect(service: Service) -> closing[http.client.HTTPConnection]:
    """Not httpx, whose copying of a large body would hold up this process's own queries."""
    return closing(http.client.HTTPConnection("127.0.0.1", service.port, timeout=PATIENCE))


def begin(connection: http.client.HTTPConnection, path: str, body: bytes | None = None) -> None:
    connection.request("POST" if body else "GET", path, body)


def call(connection: http.client.HTTPConnection, path: str, body: bytes | None = None) -> None:
    begin(connection, path, body)
    response = connection.getresponse()
    answer = response.read()
    if response.status != 200:
        raise SystemExit(f"{path} failed: {answer}")


def settle(service: Service) -> float:
    """Wait for the worker to fall idle, and return the time at which it did."""
    worker = psutil.Process(service.worker_pids()[0])
    eventually(lambda: worker.cpu_percent(0.2) < 15)
    return time.perf_counter() - 0.2


def slowest_query(service: Service, load: Load) -> float:
    """From the start of the request until the worker has done all that follows from it."""

    def work() -> None:
        with connect(service) as connection:
            call(connection, f"{BUSY}/{load.route}", load.body)
            call(connection, f"{BUSY}/estimate?key=7")

    slowest = 0.0
    with ThreadPoolExecutor(1) as pool, connect(service) as connection:
        done = pool.submit(work)
        while not (slowest and done.done()):
            start = time.perf_counter()
            call(connection, f"{QUIET}/estimate?key=7")  # Unlike `top`, it is never memoised.
            slowest = max(slowest, time.perf_counter() - start)
            time.sleep(0.005)
        done.result()
    return slowest


def seconds_after_leaving(service: Service) -> float:
    """A stream of 2 MB that unpacks to 10 billion updates, left after a second."""
    frame = pa.compress(b"7\n" * 2**23, "zstd", asbytes=True)
    with connect(service) as connection:
        begin(connection, f"{QUIET}/stream", frame * (10**10 // 2**23))
        time.sleep(1)
    left = time.perf_counter()
    return settle(service) - left


def measure(service: Service, count: int, rounds: int) -> str:
    service.http.put(QUIET).raise_for_status()
    service.http.post(f"{QUIET}/updates", content="7\n").raise_for_status()
    rows = []
    for load in loads(count):
        slowest = []
        for _ in range(1 + rounds):  # The first loads the kernels.
            if load.body:
                service.http.delete(BUSY)
                service.http.put(BUSY, json=load.settings).raise_for_status()
            else:
                service.http.post(f"{BUSY}/updates", content="7\n").raise_for_status()
            settle(service)
            slowest.append(slowest_query(service, load))
        size = f"{len(load.body) / 1e6:,.0f} MB" if load.body else ""
        rows.append([load.title, size, f"{1000 * max(slowest[1:]):,.0f} ms"])
    return (
        f"{table(['One request', 'Body', 'Slowest query of another sketch'], rows)}\n\n"
        "After the client of a stream that unpacks to 10 billion updates had left, the worker was "
        f"idle again in {seconds_after_leaving(service):.1f} s.\n\n"
        f"The worst of {rounds} rounds, with one worker and the "
        "bundled Valkey. The query is `estimate`, asked every 5 ms."
    )


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    # Beside the checkout, because a temporary folder may be in memory, where fsync is free.
    with (
        tempfile.TemporaryDirectory(prefix=".bench-", dir=Path(__file__).parent) as folder,
        Service(Path(folder)) as service,
    ):
        report = measure(service, *((200_000, 1) if quick else (5_000_000, 2)))
    publish("neighbours", report, quick)


if __name__ == "__main__":
    main()
