"""An exact group-by beside the sketch as keys multiply.

Each contender runs in a process of its own and reads the stream in chunks as it is made, so the
memory measured is its own and not the input's.
"""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from benchmarks import streams
from benchmarks.report import argument_parser, headline, publish, table

CHUNK = 500_000
TOP = 100
SCHEMA = pa.schema({"key": pa.uint64(), "delta": pa.int64()})

Totals = dict[int, int]
Contender = Callable[[Iterator[pa.RecordBatch]], Totals]


class Result(NamedTuple):
    seconds: float
    mebibytes: float
    top: Totals

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.mebibytes:,.0f} MiB"


def chunks(updates: int, distinct: int) -> Iterator[pa.RecordBatch]:
    """Keys in rotation with a delta of 1, and in each chunk a large delta for the first `TOP`."""
    for start in range(0, updates, CHUNK):
        ranks = np.arange(start, start + CHUNK, dtype=np.uint64) % np.uint64(distinct)
        deltas = np.ones(CHUNK, np.int64)
        ranks[:TOP], deltas[:TOP] = np.arange(TOP), CHUNK // 10 // np.arange(1, TOP + 1)
        keys = ranks * np.uint64(0xD6E8FEB86659FD93)
        yield pa.record_batch([keys ^ keys >> np.uint64(32), deltas], SCHEMA)


def topsketch() -> Contender:
    from sketch import Sketch

    def count(stream: Iterator[pa.RecordBatch]) -> Totals:
        sketch = Sketch(**streams.SETTINGS)
        for chunk in stream:
            sketch.update(chunk["key"], chunk["delta"], threads=1)
        return {item.key: item.estimate for item in sketch.top(TOP)}

    return count


def duckdb() -> Contender:
    from duckdb import connect

    def count(stream: Iterator[pa.RecordBatch]) -> Totals:
        database = connect(config={"memory_limit": "14GB", "temp_directory": ""})
        database.execute("SET enable_progress_bar = false")
        database.register("updates", pa.RecordBatchReader.from_batches(SCHEMA, stream))
        query = "SELECT key, sum(delta) AS total FROM updates GROUP BY key ORDER BY total DESC"
        return dict(database.execute(f"{query} LIMIT {TOP}").fetchall())

    return count


def run(load: Callable[[], Contender], updates: int, distinct: int) -> Result:
    count = load()
    count(chunks(CHUNK, CHUNK))
    start = time.perf_counter()
    top = count(chunks(updates, distinct))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Result(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), top)


def in_new_process(load: Callable[[], Contender], updates: int, distinct: int) -> Result:
    # A process that is spawned directly would report this one's peak memory as its own.
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(run, load, updates, distinct).result()


def row(distinct: int, ours: Result, exact: Result) -> list[str]:
    found = ours.top.keys() & exact.top.keys()
    errors = [abs(ours.top[key] / exact.top[key] - 1) for key in found]
    return [
        f"{distinct:,}",
        str(ours),
        str(exact),
        f"{len(found)} of {len(exact.top)}",
        f"{np.mean(errors):.3%}",
    ]


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    sizes = [10**power for power in range(5, 7 if quick else 9)]
    updates = sizes[-1]
    results = {
        size: (in_new_process(topsketch, updates, size), in_new_process(duckdb, updates, size))
        for size in sizes
    }
    header = ["Distinct keys", "topsketch, one thread", "DuckDB, every core", "Top keys found"]
    text = "\n\n".join(
        [
            table([*header, "Mean error"], (row(size, *pair) for size, pair in results.items())),
            f"The top {TOP} of {updates:,} updates, one run each. Times include making the stream; "
            "memory is the whole process's peak.",
        ]
    )
    publish("exact", text, quick)
    ours, exact = results[sizes[-1]]
    headline("exact", str(ours), f"DuckDB: {exact}", quick)


if __name__ == "__main__":
    main()
