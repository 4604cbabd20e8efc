"""What a query over 60 busy panes costs beside the same query on a plain sketch.

Then the resident memory of 20 busy panes, in the library and in a worker of the service.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa

from benchmarks import streams
from benchmarks.report import Timing, argument_parser, publish, table
from sketch.bytesize import format_size
from sketch.client import Client
from sketch.core import Sketch
from sketch.windows import WindowedSketch
from tests.support.service import Service

PANES = 60
MEMORY_PANES = 20  # Each takes about 3 s to fill and query, over all the rows of the table.
PANE_UPDATES = 1_000_000
BETWEEN = {"1": 1, "10,000": 10_000, "1,000,000": 1_000_000}
LATE_SHARE = 10  # A pane gets one late update for this many others.
# Enough to load the kernels. More would leave freed memory behind, for the panes to reuse unseen.
WARM_UP_UPDATES = 10_000
KINDS = {
    "integer": {},
    "text": {"key_type": "text"},
    "text, `name_memory=1MiB`": {"key_type": "text", "name_memory": "1MiB"},
}


class Pair:
    """A windowed and a plain sketch that take the same stream."""

    def __init__(self, panes: int) -> None:
        self.keys = streams.zipf(updates=4 * PANE_UPDATES)
        self.windowed = WindowedSketch("1m", 2 * panes, "event", **streams.SETTINGS)
        self.plain = Sketch(**streams.SETTINGS)
        self.minute = self.sent = 0
        for _ in range(2 * panes):
            self.feed(PANE_UPDATES, new_pane=True)

    def feed(self, count: int, new_pane: bool = False) -> tuple[float, float]:
        """The seconds that the windowed and the plain sketch took."""
        self.minute += new_pane
        self.sent = (self.sent + 99_991) % (len(self.keys) - count)
        keys = self.keys[self.sent : self.sent + count]
        return (
            seconds(lambda: self.windowed.update(keys, 1, 60 * self.minute)),
            seconds(lambda: self.plain.update(keys)),
        )

    def row(
        self,
        name: str,
        query: Callable[[], object],
        between: str,
        repeats: int,
        slide: bool = False,
    ) -> list[str]:
        query()
        ours, theirs, our_total, their_total = (Timing([]) for _ in range(4))
        for _ in range(repeats):
            our_update, their_update = self.feed(BETWEEN[between], slide)
            ours.seconds.append(seconds(query))
            theirs.seconds.append(seconds(self.plain.top))
            our_total.seconds.append(our_update + ours.seconds[-1])
            their_total.seconds.append(their_update + theirs.seconds[-1])
        return [
            name,
            between + (", in a new pane" if slide else ""),
            *(f"{1000 * timing.median:.1f} ms {timing.spread}" for timing in (ours, theirs)),
            f"{ours.median / theirs.median:.2f}×",
            f"{our_total.median / their_total.median:.2f}×",
        ]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def query_times(panes: int, repeats: int) -> str:
    pair, last = Pair(panes), f"{panes}m"
    [heaviest] = pair.plain.top(1)

    top = partial(pair.windowed.top, last=last)
    history = partial(pair.windowed.history, heaviest.key, last=last)
    first_top, first_history = seconds(top), seconds(history)
    rows = [
        *(pair.row("`top`", top, between, repeats) for between in BETWEEN),
        pair.row("`top` with `half_life`", partial(top, half_life="10m"), "10,000", repeats),
        pair.row("`changes`", partial(pair.windowed.changes, last=last), "10,000", repeats),
        pair.row("`history`", history, "10,000", repeats),
        pair.row("`top`", top, "1,000,000", repeats, slide=True),
    ]
    header = ["Query", "Updates between", "Windowed", "Plain `top`", "Ratio", "With the updates"]
    return (
        f"{table(header, rows)}\n\n"
        f"Each query has `last={last}`, over panes of {PANE_UPDATES:,} Zipf 1.1 updates, at k=100 "
        f"and 4 MiB. Medians of {repeats}, with half the range. The last column also counts the "
        f"time to apply the updates. The first `top` took {1000 * first_top:.0f} ms and the first "
        f"`history` {1000 * first_history:.0f} ms. The {2 * panes} panes and their cached sums "
        f"held {format_size(pair.windowed.footprint)}."
    )


@cache
def stream(text: bool) -> pa.Array:
    keys = pa.array(streams.zipf(updates=2 * PANE_UPDATES))
    return keys.cast(pa.string()) if text else keys


def workload(
    target: WindowedSketch | Client, settings: dict, panes: int, updates: int, *name: str
) -> Iterator[float]:
    """Fill and query the panes, then send late updates to all of them. Pauses after each."""
    keys, rng = stream(text="key_type" in settings), np.random.default_rng(0)

    def send(count: int, minutes: object) -> None:
        start = rng.integers(len(keys) - count)
        target.update(*name, keys[start : start + count], 1, 60 * minutes)

    def ask() -> None:
        [heaviest] = target.top(*name, 1)
        target.changes(*name, last=f"{panes // 2}m")
        target.history(*name, heaviest.key)

    for minute in range(panes):
        send(updates, minute)
    ask()
    yield 0
    batch = updates // LATE_SHARE
    late = seconds(lambda: [send(batch, rng.integers(0, panes, batch)) for _ in range(panes)])
    ask()
    yield panes * batch / late


def in_library(settings: dict, panes: int) -> list[str]:
    """Run in a new process, whose heap has no room left over from other work."""
    small = WindowedSketch("1m", 2, "event", **settings, k=1)
    for _ in workload(small, settings, 2, WARM_UP_UPDATES):
        pass
    sketch = WindowedSketch("1m", panes, "event", **settings, **streams.SETTINGS)
    pa.default_memory_pool().release_unused()  # What the making of the stream has left.
    idle = resident(None)
    (footprint, filled, _), (_, after_late, rate) = (
        (sketch.footprint, resident(None) - idle, rate)
        for rate in workload(sketch, settings, panes, PANE_UPDATES)
    )
    return [*map(mebibytes, (footprint, filled, after_late)), f"{rate / 1e6:.1f}M/s"]


def in_service(settings: dict, panes: int) -> list[str]:
    """The worker follows the log and writes checkpoints, and then a new one loads those."""

    def worker() -> int:
        for _ in workload(client, settings, 2, WARM_UP_UPDATES, "small"):
            pass
        [pid] = service.worker_pids()
        return pid

    window = {"pane": "1m", "clock": "event"}
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(Path(folder)) as service,
        Client(service.url, timeout=600) as client,
    ):
        client.create("small", window=window | {"keep": 2}, **settings, k=1)
        client.create("busy", window=window | {"keep": panes}, **settings, **streams.SETTINGS)
        idle = resident(pid := worker())
        stages = workload(client, settings, panes, PANE_UPDATES, "busy")
        sizes = [resident(pid) - idle for _ in stages]
        service.restart()
        idle = resident(pid := worker())
        client.top("busy")
        return [mebibytes(size) for size in (*sizes, resident(pid) - idle)]


def resident(pid: int | None) -> int:
    return psutil.Process(pid).memory_info().rss


def mebibytes(size: int) -> str:
    return f"{size / 2**20:.0f} MiB"


def memory(panes: int) -> str:
    rows = []
    for kind, settings in KINDS.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            library = process.submit(in_library, settings, panes).result()
        rows.append([kind, *library, *in_service(settings, panes)])
    header = ["Keys", "`footprint`", "Library", "After late updates", "Their rate"]
    header += ["Worker", "After late updates", "Restarted"]
    return (
        f"{table(header, rows)}\n\n"
        f"`footprint` is {panes} panes as above, and the cached sums of `top`, `changes` and "
        "`history`. The other sizes are the growth of the resident memory of a process that has "
        "already served a small window, so they include its room to work on a batch. Text keys are "
        f"about 20 random digits. The late updates are {panes} batches of "
        f"{PANE_UPDATES // LATE_SHARE:,}, each spread over all the panes. The restarted worker has "
        "answered `top`."
    )


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    panes, memory_panes, repeats = (3, 3, 3) if quick else (PANES, MEMORY_PANES, 15)
    publish("windows", query_times(panes, repeats), quick)
    publish("panes", memory(memory_panes), quick)


if __name__ == "__main__":
    main()
