"""A year of busy text panes: queries in the library, and ingest and a restart in the service."""

import io
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from benchmarks.load import request
from benchmarks.report import Timing, argument_parser, publish, table
from benchmarks.service import ARROW, BATCH, timed
from benchmarks.windows import mebibytes, resident, seconds, stream
from sketch import Sketch, WindowedSketch
from sketch.client import Client
from sketch.updates.times import format_duration, iso
from sketch.windows import Window
from sketch.windows.memory import Memory
from tests.support.redis import RedisServer
from tests.support.service import Service

SETTINGS = {"key_type": "text", "memory": "512KiB"}
# The last minute of 2023, when a range can take the most panes.
NOW_MS = 1_704_067_140_000
PANE_UPDATES = 20_000  # About 7,000 keys, which is twice what makes a pane busy.


class Scale(NamedTuple):
    retention: str = "1m:1d,1h:30d,1d:365d"
    ingest_batches: int = 200
    repeats: int = 5


QUICK = Scale("1m:1h,1h:1d,1d:10d", 50, 3)


def some_keys(count: int, rng: np.random.Generator) -> pa.Array:
    keys = stream(text=True)
    start = rng.integers(len(keys) - count)
    return keys[start : start + count]


def times_that_fill(window: Window) -> list[int]:
    """A time in every pane that the window keeps at `NOW_MS`, in order."""
    rings = zip(window.tiers, window.tiers.rings(window.index(NOW_MS)), strict=True)
    return sorted({tier.grid.start(index) for tier, ring in rings for index in ring})


def query_rows(year: WindowedSketch, plain: Sketch, repeats: int) -> Iterator[list[str]]:
    rng = np.random.default_rng(1)
    lengths = [format_duration(grid.pane_ms * keep) for grid, keep in year.window.tiers]
    ranges = {f"`last={last}`": {"last": last} for last in dict.fromkeys(["1h", *lengths])}
    ranges["All but the last minute"] = {"end": iso(NOW_MS)}
    for name, when in ranges.items():
        first, again, theirs = (Timing([]) for _ in range(3))
        for _ in range(repeats):
            sketch = year.copy()  # It has no cached sums.
            first.seconds.append(seconds(partial(sketch.top, **when)))
            keys = some_keys(BATCH, rng)
            # Into a pane that the range holds.
            sketch.update(keys, 1, NOW_MS - 60_000 * ("end" in when))
            plain.update(keys)
            again.seconds.append(seconds(partial(sketch.top, **when)))
            theirs.seconds.append(seconds(plain.top))
        if None in [item.key for item in sketch.top(**when)]:
            raise SystemExit(f"A key of {name} has lost its name.")
        panes = len(year.span(**when).tile(year.window.tiers, year.newest))
        ours = (
            f"{1000 * t.median:.0f} ms, {t.median / theirs.median:.1f}×" for t in (first, again)
        )
        yield [name, str(panes), *ours, f"{1000 * theirs.median:.1f} ms {theirs.spread}"]


def ingest(service: Service, name: str, batches: int, time_ms: int) -> float:
    """Updates a second into a new pane, until a `top` that holds them all returns."""
    rng, path, requests = np.random.default_rng(time_ms), f"/v1/sketches/{name}", []
    times = pa.repeat(pa.scalar(time_ms, pa.timestamp("ms", "UTC")), BATCH)
    for _ in range(batches):
        batch = pa.table({"key": some_keys(BATCH, rng), "time": times})
        with pa.ipc.new_stream(sink := io.BytesIO(), batch.schema) as writer:
            writer.write_table(batch)
        requests.append(request("POST", f"{path}/updates", sink.getvalue(), ARROW))
    top = request("GET", f"{path}/top?last=1m")
    rate = batches * BATCH / timed(service.port, requests, 4, then=top)
    if service.http.get(f"{path}/top?last=1m").json()["total"] != batches * BATCH:
        raise SystemExit("The service did not count every update.")
    return rate


def ingest_text(service: Service, scale: Scale) -> str:
    rates: dict[str, list[float]] = {"year": [], "minutes": []}
    for minute in range(1, scale.repeats + 1):
        for name, found in rates.items():
            found.append(ingest(service, name, scale.ingest_batches, NOW_MS + 60_000 * minute))
    ours, theirs = (float(np.median(found)) for found in rates.values())
    return (
        f"The service took {ours / 1e6:.1f}M updates a second into the full window, in Arrow "
        f"batches of {BATCH:,}. That is {ours / theirs:.2f}× its rate for minutes alone."
    )


def restart_text(service: Service, client: Client, redis: RedisServer) -> str:
    def first_top(last: str) -> str:
        [worker] = service.worker_pids()
        before = resident(worker)
        took = seconds(partial(client.top, "year", last=last))
        return f"took {took:.1f} s and {mebibytes(resident(worker) - before)} more memory"

    stored = redis.client.memory_usage(*redis.client.keys("*:year:*:pieces"), samples=0)
    service.restart()
    client.top("minutes", last="1m")  # Loads the kernels.
    return (
        f"Redis held {mebibytes(stored)} of panes. A restarted worker's first `top` of the last "
        f"hour {first_top('1h')}, and then its first of the year {first_top('365d')}."
    )


def year_of_panes(scale: Scale) -> str:
    window, rng = Window(retention=scale.retention, clock="event"), np.random.default_rng(0)
    year, plain = WindowedSketch(**window.as_dict(), **SETTINGS), Sketch(**SETTINGS)
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(Path(folder) / "redis") as redis,
        Service(Path(folder), redis_url=redis.url) as service,
        Client(service.url, timeout=600) as client,
    ):
        client.create("year", window=window.as_dict(), **SETTINGS)
        client.create("minutes", window={"pane": "1m", "keep": 1440, "clock": "event"}, **SETTINGS)
        for time_ms in times_that_fill(window):
            keys = some_keys(PANE_UPDATES, rng)
            year.update(keys, 1, time_ms)
            client.update("year", keys, 1, time_ms)
        plain.update(stream(text=True))
        client.top("year", last="1m")  # The worker has caught up.
        rows = [*query_rows(year, plain, scale.repeats)]
        sentences = ingest_text(service, scale), restart_text(service, client, redis)
    most = Memory.most(year.settings, window)
    header = ["Range", "Panes", "First `top`", f"Again, after {BATCH:,} updates", "Plain `top`"]
    return (
        f"{table(header, rows)}\n\n"
        f"The window is `{scale.retention}` of text keys in 512 KiB, and all its "
        f"{len(year.pane_indices()):,} panes are busy. They held {mebibytes(year.footprint)}, "
        f"where `plan` allows for {mebibytes(most.worker_bytes)}. Medians of {scale.repeats}. "
        f"{' '.join(sentences)}"
    )


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    publish("retention", year_of_panes(QUICK if quick else Scale()), quick)


if __name__ == "__main__":
    main()
