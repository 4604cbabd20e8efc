"""Ways into the service, each beside its yardstick, with fsync on every write."""

import asyncio
import io
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import uvloop

from app.cli.arguments.options import flag
from app.server.valkey import EmbeddedServer
from benchmarks import streams
from benchmarks.load import drive, request
from benchmarks.report import Timing, argument_parser, headline, publish, table
from sketch import Sketch
from sketch.client import Client
from tests.support.service import COMMAND, Service, eventually, free_port

BATCH = 10_000
LARGE_BATCH = 100_000
NAME = "bench"
PATH = f"/v1/sketches/{NAME}"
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
    peer_updates: int = 1_000_000
    requests: int = 10_000
    repeats: int = 3


QUICK = Scale(1_000_000, 100_000, 1000, 1)

# The work and its contender, and then those of the yardstick.
ROWS = [
    ("Arrow batches of 10,000 integers", "integer batches", "`ZINCRBY`", "zincrby"),
    ("Arrow batches of 10,000 text keys", "text batches", "integers", "integer batches"),
    ("Arrow batches of 100,000 text keys", "text large", "integers", "integer large"),
    ("`Client.update`, integers", "integer client", "a local `Sketch`", "integer library"),
    ("`Client.update`, text", "text client", "a local `Sketch`", "text library"),
    ("`topsketch send`, CSV of integers", "integer send", "`topsketch top`", "integer command"),
    ("`topsketch send`, CSV of text", "text send", "`topsketch top`", "text command"),
    ("One update a request, 64 connections", "single", "empty POST route", "post"),
    ("`top`, sketch unchanged, 64 connections", "top", "empty GET route", "get"),
]


@dataclass(frozen=True)
class Contender:
    """`run` does `count` things, and returns the seconds that they took."""

    count: int
    run: Callable[[], float]


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timed(port: int, requests: list[bytes], connections: int, then: bytes | None = None) -> float:
    seconds = seconds_of(lambda: uvloop.run(drive(port, requests, connections)))
    return seconds + (timed(port, [then], 1) if then else 0)


def renew(service: Service, key_type: str = "integer") -> None:
    service.http.delete(PATH)
    service.http.put(PATH, json=streams.SETTINGS | {"key_type": key_type}).raise_for_status()


def require_sketch(service: Service, expected: Sketch) -> None:
    if Sketch.from_bytes(service.http.get(f"{PATH}/snapshot").content) != expected:
        raise SystemExit("The service's sketch differs from the local one.")


def sketch_of(keys: pa.Array, key_type: str) -> Sketch:
    sketch = Sketch(**streams.SETTINGS, key_type=key_type)
    sketch.update(keys)
    return sketch


def filling(
    service: Service, expected: Sketch, count: int, send: Callable[[], object]
) -> Contender:
    """`send` fills a new sketch. It is timed until a `top` returns, and then checked."""

    def run() -> float:
        renew(service, expected.settings.key_type)
        seconds = seconds_of(send) + timed(service.port, [TOP], 1)
        require_sketch(service, expected)
        return seconds

    return Contender(count, run)


def ways_in(
    service: Service, client: Client, keys: pa.Array, key_type: str, folder: Path
) -> dict[str, Contender]:
    """Each way to count `keys` in the service, and the two ways to count them without it."""
    count, expected = len(keys), sketch_of(keys, key_type)
    file = folder / f"{key_type}.csv"
    pyarrow.csv.write_csv(updates_of(keys), file, pyarrow.csv.WriteOptions(quoting_style="none"))
    flags = [f"{flag(name)}={value}" for name, value in streams.SETTINGS.items()]
    flags += [f"--key-type={key_type}", str(file)]

    def command(*arguments: str) -> None:
        subprocess.run([*COMMAND, *arguments, *flags], check=True, capture_output=True)

    def in_batches(size: int) -> Callable[[], object]:
        requests = [arrow_batch(keys[start : start + size]) for start in range(0, count, size)]
        return lambda: timed(service.port, requests, 4)

    remote = {
        "batches": in_batches(BATCH),
        "large": in_batches(LARGE_BATCH),
        "client": lambda: client.update(NAME, keys),
        "send": lambda: command("send", f"--url={service.url}", f"--name={NAME}"),
    }
    local = {"library": lambda: sketch_of(keys, key_type).top(), "command": lambda: command("top")}
    ways = {way: filling(service, expected, count, send) for way, send in remote.items()}
    ways |= {way: Contender(count, partial(seconds_of, work)) for way, work in local.items()}
    return {f"{key_type} {way}": contender for way, contender in ways.items()}


def repeat(port: int, message: bytes, count: int) -> Contender:
    return Contender(count, lambda: timed(port, [message] * count, 64))


def updates_of(keys: np.ndarray | pa.Array) -> pa.Table:
    return pa.table({"key": keys, "delta": np.ones(len(keys), np.int64)})


def arrow_batch(keys: np.ndarray | pa.Array) -> bytes:
    batch = updates_of(keys)
    with pa.ipc.new_stream(sink := io.BytesIO(), batch.schema) as writer:
        writer.write_table(batch)
    return request("POST", f"{PATH}/updates", sink.getvalue(), ARROW)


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


def paths_of(ranks: np.ndarray) -> pa.Array:
    """A text key of 22 bytes for each rank."""
    numbers = pc.utf8_lpad(pa.array(ranks).cast(pa.string()), 7, "0")
    return pc.binary_join_element_wise("/products/item-", numbers, "")


def measure(scale: Scale, folder: Path) -> dict[str, tuple[float, str]]:
    """Each contender's median rate, and its spread."""
    keys = streams.zipf(updates=scale.updates)
    texts = paths_of(streams.zipf_ranks(updates=scale.updates))
    singles = keys[: scale.requests]
    requests = [*map(json_update, singles.tolist())]
    with ExitStack() as stack:
        service = stack.enter_context(Service(folder / "service"))
        client = stack.enter_context(Client(service.url, trust_env=False))
        valkey = stack.enter_context(EmbeddedServer(folder / "peer"))
        peer = stack.enter_context(empty_fastapi())
        send_singly = partial(timed, service.port, requests, 64)
        # In this order, `top` is asked of the full sketch that the integers leave.
        contenders = {
            **ways_in(service, client, texts, "text", folder),
            **ways_in(service, client, pa.array(keys), "integer", folder),
            "zincrby": zincrby(valkey, keys[: scale.peer_updates]),
            "top": repeat(service.port, TOP, scale.requests),
            "get": repeat(peer, request("GET", "/"), scale.requests),
            "single": filling(service, sketch_of(singles, "integer"), len(singles), send_singly),
            "post": repeat(peer, request("POST", "/", b'{"key": 1}'), scale.requests),
        }
        # A first round loads the kernels, and is not counted.
        rounds = [
            {name: each.run() for name, each in contenders.items()}
            for _ in range(scale.repeats + 1)
        ][1:]
    timings = {name: Timing([each[name] for each in rounds]) for name in contenders}
    return {
        name: (contenders[name].count / timing.median, timing.spread)
        for name, timing in timings.items()
    }


def report(scale: Scale, rates: dict[str, tuple[float, str]]) -> str:
    def shown(name: str) -> str:
        return "{:,.0f}/s {}".format(*rates[name])

    rows = [
        [work, shown(ours), beside, shown(theirs), f"{rates[ours][0] / rates[theirs][0]:.2f}×"]
        for work, ours, beside, theirs in ROWS
    ]
    method = (
        f"Medians of {scale.repeats} rounds, on cores shared by one worker, the bundled Valkey "
        f"(fsync on every write) and the sender. The stream is {scale.updates:,} updates of Zipf "
        f"1.1, as 64-bit integers or as text of 22 bytes; {scale.requests:,} are sent singly. "
        "Batches go on four connections, and the client gets the whole stream in one call. "
        "Counting is timed until a `top` returns, with a command's start-up, and the service's "
        f"sketch is then checked against a local one. `ZINCRBY` gets {scale.peer_updates:,} "
        "updates in packed pipelines of 10,000, on a server with the same settings. The empty "
        "routes are FastAPI's, on one worker."
    )
    return f"{table(['Work', 'topsketch', 'Beside', 'Its rate', 'Ratio'], rows)}\n\n{method}"


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    scale = QUICK if quick else Scale()
    # Beside the checkout, because a temporary folder may be in memory, where fsync is free.
    with tempfile.TemporaryDirectory(prefix=".bench-", dir=Path(__file__).parent) as folder:
        rates = measure(scale, Path(folder))
    publish("service", report(scale, rates), quick)
    integers, text, peer = (
        f"{rates[name][0] / 1e6:.1f}M" for name in ("integer batches", "text batches", "zincrby")
    )
    headline("service", f"{integers} updates/s", f"Redis `ZINCRBY`: {peer}", quick)
    headline("service-text", f"{text} updates/s", f"Integers: {integers}", quick)


if __name__ == "__main__":
    main()
