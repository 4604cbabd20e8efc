"""The service beside ZINCRBY and beside empty FastAPI routes, with fsync on every write."""

import asyncio
import io
import itertools
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

import msgspec
import numpy as np
import pyarrow as pa
import uvloop

from app.server.valkey import EmbeddedServer
from benchmarks import streams
from benchmarks.load import drive, request
from benchmarks.report import Timing, argument_parser, publish, table
from sketch import Sketch
from tests.support.service import Service, eventually, free_port

BATCH = 10_000
LIBRARY_TOPS = 11
PATH = "/v1/sketches/bench"
TOP = request("GET", f"{PATH}/top")
ARROW = "application/vnd.apache.arrow.stream"
EMPTY_APP = """
import sys, fastapi, uvicorn
app = fastapi.FastAPI()
@app.api_route("/", methods=["GET", "POST"])
async def empty():
    return {}
uvicorn.run(app, port=int(sys.argv[1]), log_level="warning", access_log=False)
"""


@dataclass(frozen=True)
class Scale:
    updates: int = streams.UPDATES
    peer_updates: int = 2_000_000
    requests: int = 20_000
    repeats: int = 5
    latency_seconds: float = 20


QUICK = Scale(1_000_000, 200_000, 4000, 2, 3)


@dataclass(frozen=True)
class Contender:
    """`run` does `count` things, and returns the seconds that they took."""

    count: int
    run: Callable[[], float]


def timed(port: int, requests: list[bytes], connections: int, then: bytes | None = None) -> float:
    start = time.perf_counter()
    uvloop.run(drive(port, requests, connections))
    if then:
        uvloop.run(drive(port, [then], 1))
    return time.perf_counter() - start


def renew(service: Service) -> None:
    service.http.delete(PATH)
    service.http.put(PATH, json=streams.SETTINGS).raise_for_status()


def require_sketch(service: Service, expected: Sketch) -> None:
    if Sketch.from_bytes(service.http.get(f"{PATH}/snapshot").content) != expected:
        raise SystemExit("The service's sketch differs from the local one.")


def sketch_of(keys: np.ndarray) -> Sketch:
    sketch = Sketch(**streams.SETTINGS)
    sketch.update(keys)
    return sketch


def ingest(
    service: Service, requests: list[bytes], keys: np.ndarray, connections: int
) -> Contender:
    """Fill a new sketch, until a final `top` returns."""
    expected = sketch_of(keys)

    def run() -> float:
        renew(service)
        seconds = timed(service.port, requests, connections, then=TOP)
        require_sketch(service, expected)
        return seconds

    return Contender(len(keys), run)


def repeat(port: int, message: bytes, count: int) -> Contender:
    return Contender(count, lambda: timed(port, [message] * count, 64))


def arrow_batch(keys: np.ndarray) -> bytes:
    batch = pa.table({"key": keys, "delta": np.ones(len(keys), np.int64)})
    with pa.ipc.new_stream(sink := io.BytesIO(), batch.schema) as writer:
        writer.write_table(batch)
    return request("POST", f"{PATH}/updates", sink.getvalue(), ARROW)


def json_batch(keys: np.ndarray) -> bytes:
    body = {"keys": keys.tolist(), "deltas": [1] * len(keys)}
    return request("POST", f"{PATH}/updates", msgspec.json.encode(body))


def json_update(key: int) -> bytes:
    return request("POST", f"{PATH}/updates", b'{"key": %d, "delta": 1}' % key)


def zincrby(url: str, keys: np.ndarray) -> Contender:
    """Packed pipelines on four connections; of the replies, only line ends are counted."""
    command = b"*4\r\n$7\r\nZINCRBY\r\n$1\r\nz\r\n$1\r\n1\r\n$8\r\n%b\r\n"
    pipelines = [
        b"".join(command % key.to_bytes(8) for key in batch.tolist())
        for batch in keys.reshape(-1, BATCH)
    ]

    async def send(queue: Iterator[bytes], lines_each: int) -> None:
        reader, writer = await asyncio.open_unix_connection(unquote(urlsplit(url).path))
        for message in queue:
            writer.write(message)
            lines = 0
            while lines < lines_each:
                if not (replies := await reader.read(2**20)):
                    raise SystemExit("The peer's server closed the connection.")
                lines += replies.count(b"\n")
        writer.close()

    async def run() -> float:
        await send(iter([b"DEL z\r\n"]), 1)
        start, queue = time.perf_counter(), iter(pipelines)
        await asyncio.gather(*(send(queue, 2 * BATCH) for _ in range(4)))
        await send(iter([b"ZREVRANGE z 0 199\r\n"]), 401)
        return time.perf_counter() - start

    return Contender(len(keys), lambda: uvloop.run(run()))


@contextmanager
def empty_fastapi() -> Iterator[int]:
    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    port = free_port()
    with subprocess.Popen([sys.executable, "-c", EMPTY_APP, str(port)]) as process:
        try:
            eventually(listens)
            yield port
        finally:
            process.terminate()


def library_top(service: Service) -> float:
    """The median seconds of a first `top` on the service's sketch, in this process."""
    snapshot, seconds = service.http.get(f"{PATH}/snapshot").content, []
    for _ in range(LIBRARY_TOPS):
        sketch, start = Sketch.from_bytes(snapshot), time.perf_counter()
        sketch.top()
        seconds.append(time.perf_counter() - start)
    return Timing(seconds).median


def top_under_ingest(service: Service, batches: list[bytes], seconds: float) -> str:
    def for_a_while(messages: list[bytes]) -> Iterator[bytes]:
        end = time.perf_counter() + seconds
        return itertools.takewhile(lambda _: time.perf_counter() < end, itertools.cycle(messages))

    async def run() -> list[list[float]]:
        return await asyncio.gather(
            drive(service.port, for_a_while(batches), 4), drive(service.port, for_a_while([TOP]), 1)
        )

    renew(service)
    sent, waits = uvloop.run(run())
    rate = len(sent) * BATCH / seconds
    median, p99 = np.percentile(waits, [50, 99]) * 1000
    alone = library_top(service) * 1000
    return (
        f"Under full ingest (four connections of Arrow batches, {rate / 1e6:.1f}M updates/s), "
        f"{len(waits)} `top` queries, one after another, took {median:.0f} ms at the "
        f"median and {p99:.0f} ms at the 99th percentile. That is {p99 / alone:.1f}× the "
        f"{alone:.0f} ms of the library's `top` on the same sketch, with nothing else running."
    )


def measure(scale: Scale, folder: Path) -> str:
    keys = streams.zipf(updates=scale.updates)
    batches, singles = keys.reshape(-1, BATCH), keys[: scale.requests]
    arrow = [arrow_batch(batch) for batch in batches]
    with ExitStack() as stack:
        service = stack.enter_context(Service(folder / "service"))
        valkey = stack.enter_context(EmbeddedServer(folder / "peer"))
        peer = stack.enter_context(empty_fastapi())
        # In this order, `top` is asked of the full sketch that the JSON batches leave.
        contenders = {
            "zincrby": zincrby(valkey, keys[: scale.peer_updates]),
            "arrow": ingest(service, arrow, keys, 4),
            "json": ingest(service, [json_batch(batch) for batch in batches], keys, 4),
            "top": repeat(service.port, TOP, scale.requests),
            "get": repeat(peer, request("GET", "/"), scale.requests),
            "single": ingest(service, [*map(json_update, singles.tolist())], singles, 64),
            "post": repeat(peer, request("POST", "/", b'{"key": 1}'), scale.requests),
        }
        # A first round loads the kernels, and is not counted.
        rounds = [
            {name: each.run() for name, each in contenders.items()}
            for _ in range(scale.repeats + 1)
        ][1:]
        latency = top_under_ingest(service, arrow, scale.latency_seconds)

    timings = {name: Timing([each[name] for each in rounds]) for name in contenders}
    rates = {name: each.count / timings[name].median for name, each in contenders.items()}

    def row(work: str, ours: str, beside: str, theirs: str) -> list[str]:
        ratio = rates[ours] / rates[theirs]
        shown = [f"{rates[name]:,.0f}/s {timings[name].spread}" for name in (ours, theirs)]
        return [work, shown[0], beside, shown[1], f"{ratio:.2f}×"]

    rows = [
        row("Arrow batches of 10,000, 4 connections", "arrow", "`ZINCRBY`", "zincrby"),
        row("Columnar JSON, the same", "json", "`ZINCRBY`", "zincrby"),
        row("One update a request, 64 connections", "single", "empty POST route", "post"),
        row("`top`, sketch unchanged, 64 connections", "top", "empty GET route", "get"),
    ]
    method = (
        f"Medians of {scale.repeats} rounds, on cores "
        "shared by one worker, the bundled Valkey (fsync on every write) and the load generator. "
        f"Ingest is timed until a final `top` returns ({scale.updates:,} updates in batches, "
        f"{scale.requests:,} singly), and the sketch is then checked against a local one. "
        f"`ZINCRBY` gets the first {scale.peer_updates:,} updates in packed pipelines of 10,000, "
        "on a server with the same settings. The empty routes are FastAPI's, on one worker."
    )
    header = ["Work", "topsketch", "Beside", "Its rate", "Ratio"]
    return "\n\n".join([table(header, rows), latency, method])


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    # Beside the checkout, because a temporary folder may be in memory, where fsync is free.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=Path(__file__).parent) as folder:
        report = measure(QUICK if quick else Scale(), Path(folder))
    publish("service", report, quick)


if __name__ == "__main__":
    main()
