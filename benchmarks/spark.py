"""The top 100 of a DataFrame: `sketch_of`, Spark's `approx_top_k` and an exact group-by."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, functions

from benchmarks import streams
from benchmarks.report import argument_parser, headline, publish, race, table
from sketch.spark import sketch_of
from tests.support.spark import two_executors

TOP = 100
FILES = 4
TRACKED = 10_000  # approx_top_k's default.


def by_sketch(frame: DataFrame) -> set[int]:
    return {item.key for item in sketch_of(frame, "key", **streams.SETTINGS).top(TOP)}


def by_approx_top_k(frame: DataFrame) -> set[int]:
    [[top]] = frame.selectExpr(f"approx_top_k(key, {TOP}, {TRACKED})").collect()
    return {row.item for row in top}


def by_grouping(frame: DataFrame) -> set[int]:
    counts = frame.groupBy("key").count().orderBy(functions.desc("count"))
    return {row.key for row in counts.take(TOP)}


WAYS = {"`sketch_of`": by_sketch, "`approx_top_k`": by_approx_top_k, "Group-by": by_grouping}


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    updates, repeats = (2_000_000, 1) if quick else (50_000_000, 3)
    rows = []
    with tempfile.TemporaryDirectory() as scratch, two_executors(Path(scratch)) as spark:
        for exponent, universe in (1.1, 20_000), (0.9, updates // 5):
            ranks = streams.zipf_ranks(exponent, updates, universe)
            keys = (streams.random_keys(universe) >> 1).astype(np.int64)  # Spark's are signed.
            counts = np.bincount(ranks)
            truth = set(keys[np.argsort(counts)[-TOP:]].tolist())
            folder = Path(scratch, f"zipf-{exponent}")
            folder.mkdir()
            for number, part in enumerate(np.array_split(keys[ranks], FILES)):
                pq.write_table(pa.table({"key": part}), folder / f"{number}.parquet")
            frame = spark.read.parquet(str(folder))
            found = {name: len(way(frame) & truth) for name, way in WAYS.items()}  # And warms up.
            timings = race({name: partial(way, frame) for name, way in WAYS.items()}, repeats)
            ours, theirs, _ = (timing.median for timing in timings.values())
            cells = [f"{t.median:.1f} s {t.spread}, {found[name]}" for name, t in timings.items()]
            rows.append(
                [
                    f"Zipf {exponent}",
                    f"{np.count_nonzero(counts):,}",
                    *cells,
                    f"{theirs / ours:.2f}×",
                ]
            )
    report = table(["Stream", "Distinct keys", *WAYS, "Against `approx_top_k`"], rows) + (
        f"\n\nThe time, and how many of the true top {TOP} were found, for {updates:,} rows of "
        f"64-bit keys in Parquet. Two executors of one core each; medians of {repeats} runs after "
        f"a first. The sketch has k=100 and 4 MiB, and `approx_top_k` tracks {TRACKED:,} keys."
    )
    publish("spark", report, quick)
    size = f"{updates // 10**6}M rows"
    headline("spark", f"{ours:.1f} s for {size}", f"`approx_top_k`: {theirs:.1f} s", quick)


if __name__ == "__main__":
    main()
