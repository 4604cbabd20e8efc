"""Many viewers asking for the top every second, while the service takes all the updates it can."""

import asyncio
import itertools
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import uvloop

from benchmarks import streams
from benchmarks.load import drive, request
from benchmarks.report import Timing, argument_parser, headline, publish, table
from benchmarks.service import BATCH, PATH, arrow_batch, renew, seconds_of
from sketch import Sketch
from tests.support.service import Service

VIEWERS = 50
# Each audience's query. The second is what `topsketch top --watch` asks.
AUDIENCES = {"None": None, "With `max_age=1s`": "top?max_age=1s", "Without it": "top"}


async def view(port: int, query: str, times: list[float]) -> list[float]:
    """Ask at each of these times, and return how long after it each answer came, but the first."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    waits = []
    for due in times:
        await asyncio.sleep(due - time.perf_counter())
        writer.write(request("GET", f"{PATH}/{query}"))
        head = await reader.readuntil(b"\r\n\r\n")
        if not head.startswith(b"HTTP/1.1 200"):
            raise SystemExit(f"A query failed: {head}")
        await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
        waits.append(time.perf_counter() - due)
    writer.close()
    return waits[1:]


async def watched_ingest(
    port: int, batches: list[bytes], query: str | None, seconds: int
) -> tuple[float, list[float]]:
    """The seconds for each update, and the viewers' waits."""
    start = time.perf_counter()
    sending = itertools.takewhile(
        lambda _: time.perf_counter() < start + seconds, itertools.cycle(batches)
    )
    phases = np.random.default_rng(0).random(VIEWERS if query else 0)
    viewers = [view(port, query, [start + at + n for n in range(seconds)]) for at in phases]
    sent, *waits = await asyncio.gather(drive(port, sending, 4), *viewers)
    return seconds / (len(sent) * BATCH), [*itertools.chain(*waits)]


def library_tops(service: Service) -> list[float]:
    """The seconds of a first `top` on the service's sketch, in this process."""
    snapshot = service.http.get(f"{PATH}/snapshot").content
    return [seconds_of(Sketch.from_bytes(snapshot).top) for _ in range(7)]


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    rounds, seconds = (1, 4) if quick else (4, 6)
    batches = [arrow_batch(pa.array(keys)) for keys in streams.zipf().reshape(-1, BATCH)]
    ingest = {name: Timing([]) for name in AUDIENCES}
    waits = {name: [] for name in AUDIENCES}
    library = Timing([])
    # Beside the checkout, because a temporary folder may be in memory, where fsync is free.
    with (
        tempfile.TemporaryDirectory(prefix=".bench-", dir=Path(__file__).parent) as folder,
        Service(Path(folder)) as service,
    ):
        renew(service)
        uvloop.run(drive(service.port, [*batches, request("GET", f"{PATH}/top")], 4))
        library_tops(service)  # These two load the kernels.
        for _, (name, query) in itertools.product(range(rounds), AUDIENCES.items()):
            each, waited = uvloop.run(watched_ingest(service.port, batches, query, seconds))
            ingest[name].seconds.append(each)
            waits[name] += waited
            library.seconds.extend(library_tops(service))

    alone, rows, slowest = library.median * 1000, [], {}
    for name, timing in ingest.items():
        rate = f"{1e-6 / timing.median:.1f}M/s {timing.spread}"
        rows.append([name, rate, f"{ingest['None'].median / timing.median:.2f}×", "", "", ""])
        if waits[name]:
            median, slowest[name] = np.percentile(waits[name], [50, 99]) * 1000
            p99 = slowest[name]
            rows[-1][3:] = f"{median:.0f} ms", f"{p99:.0f} ms", f"{p99 / alone:.1f}×"
    header = [
        "Viewers",
        "Ingest",
        "Against none",
        "Median",
        "99th percentile",
        "Against the library",
    ]
    method = (
        f"{VIEWERS} viewers each ask one worker for `top` every second, while four connections "
        f"send it Arrow batches of {BATCH:,} integers without a pause. There are {rounds} rounds "
        f"of {seconds} s for each row, and a viewer's first answer in a round is not counted. The "
        f"library's `top` takes {alone:.0f} ms on the same sketch, with nothing else running."
    )
    publish("viewers", f"{table(header, rows)}\n\n{method}", quick)
    p99 = slowest["With `max_age=1s`"]
    headline(
        "viewers",
        f"{p99:.0f} ms at the 99th percentile",
        f"The library's `top`: {alone:.0f} ms",
        quick,
    )


if __name__ == "__main__":
    main()
