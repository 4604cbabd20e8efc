"""The true top 100 at 4 MiB: refined, plain Algorithm 1, and DataSketches in the same memory."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import datasketches
import matplotlib.pyplot as plt
import numpy as np
import polars as pl

from benchmarks.report import DOCS, hardware, publish, race, table
from benchmarks.streams import DATA, SETTINGS, zipf, zipf_ranks
from sketch import Sketch
from tests.support.textbook import algorithm_1

TOP = 100
# DataSketches spends 18 bytes a slot on 64-bit keys: 2^18 slots are 4.5 MiB, the nearest to 4.
PEER_SLOTS_LOG2 = 18

Stream = tuple[str, list[Any], list[int]]


def streams() -> Iterator[Stream]:
    for name, keys in (
        ("Zipf 1.1", zipf(1.1)),
        ("Zipf 0.8", zipf(0.8)),
        ("Zipf 1.1, key = rank", zipf_ranks(1.1)),
    ):
        yield name, keys.tolist(), [1] * len(keys)
    if DATA:
        baskets = np.loadtxt(DATA / "retail_baskets.txt.gz", np.int64).tolist()
        yield "Retail baskets", baskets, [1] * len(baskets)
        sales = pl.read_csv(DATA / "online_retail.csv.gz", infer_schema=False)
        quantities = sales["Quantity"].cast(int).to_list()
        yield "Online Retail", sales["StockCode"].to_list(), quantities
        urls = pl.read_csv(DATA / "nasa_requests.tsv.gz", separator="\t")["url"].to_list()
        yield "NASA requests", urls, [1] * len(urls)


def errors(listed: dict[Any, float], truth: Counter[Any]) -> tuple[float, list[float]]:
    """Recall, counting ties as right, and each true top key's error; one not listed is 100% off."""
    best = sorted(truth, key=lambda key: -abs(truth[key]))[:TOP]
    right = sum(abs(truth[key]) >= abs(truth[best[-1]]) for key in list(listed)[:TOP])
    return right / TOP, [abs(listed.get(key, 0) / truth[key] - 1) for key in best]


def peer(keys: list[Any], deltas: list[int]) -> dict[Any, float]:
    """It takes no negative weight, so deletions are left out, as its users must leave them."""
    sketch = datasketches.frequent_items_sketch(PEER_SLOTS_LOG2)
    for key, delta in zip(keys, deltas, strict=True):
        if delta > 0:
            sketch.update(key, delta)
    rule = datasketches.frequent_items_error_type.NO_FALSE_NEGATIVES
    return {key: estimate for key, estimate, *_ in sketch.get_frequent_items(rule)[: 2 * TOP]}


def compare(keys: list[Any], deltas: list[int], seeds: int) -> tuple[dict[str, Any], list[str]]:
    truth: Counter[Any] = Counter()
    for key, delta in zip(keys, deltas, strict=True):
        truth[key] += delta
    scores, items = defaultdict(list), []
    for seed in range(seeds):
        key_type = "text" if isinstance(keys[0], str) else "integer"
        sketch = Sketch(**SETTINGS, key_type=key_type, seed=seed)
        sketch.update(list(truth), list(truth.values()))
        items += sketch.top()
        for name, refine in ("refined", True), ("Algorithm 1", False):
            listed = {item.key: item.estimate for item in sketch.top(refine=refine)}
            scores[name].append(errors(listed, truth))
    scores["DataSketches"].append(errors(peer(keys, deltas), truth))

    held = np.mean([item.lower <= truth[item.key] <= item.upper for item in items])
    width = np.median([item.upper - item.lower for item in items])
    error = np.median([abs(item.estimate - truth[item.key]) for item in items])
    ratio = f"{width / error:.1f}×" if error else "exact"
    means = {
        name: (np.mean([recall for recall, _ in runs]), np.mean([off for _, off in runs], axis=0))
        for name, runs in scores.items()
    }
    return means, [f"{len(items):,}", f"{held:.2%}", f"{width:g}", f"{error:g}", ratio]


def query_time() -> str:
    sketch = Sketch(**SETTINGS)
    sketch.update(zipf())

    def after_a_change(refine: bool) -> None:
        sketch.update(0, 0)
        sketch.top(refine=refine)

    contenders = {
        "Algorithm 1 in plain NumPy": lambda: algorithm_1(sketch),
        "`top(refine=False)`": lambda: after_a_change(False),
        "`top()`": lambda: after_a_change(True),
        "`top()` again, unchanged": sketch.top,
    }
    race(contenders, 1)
    timings = race(contenders, 21)
    unit = timings["Algorithm 1 in plain NumPy"].median
    rows = [
        [name, f"{timing.median * 1e3:.1f} {timing.spread}", f"{timing.median / unit:.1f}×"]
        for name, timing in timings.items()
    ]
    return f"{table(['Query', 'Median ms', 'Against NumPy'], rows)}\n\n{hardware()}."


def plot(results: dict[str, dict[str, Any]]) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained", sharey=True)
    for axis, (stream, means) in zip(axes, results.items(), strict=False):
        for name, (_, off) in means.items():
            axis.plot(range(1, TOP + 1), 100 * off, label=name)
        axis.set_yscale("symlog", linthresh=0.001)
        axis.set(title=stream, xlabel="true rank")
    axes[0].set_ylabel("relative error, %")
    axes[0].legend()
    figure.savefig(DOCS / "img" / "accuracy.svg", metadata={"Date": None})


def main(quick: bool) -> None:
    results, intervals = {}, []
    for name, keys, deltas in streams():
        results[name], interval = compare(keys, deltas, 2 if quick else 20)
        intervals.append([name, *interval])
    rows = [
        [name, *(f"{recall:.3f}, {off.mean():.3%}" for recall, off in means.values())]
        for name, means in results.items()
    ]
    header = ["Stream", "Items", "In interval", "Median width", "Median error", "Ratio"]
    sections = {
        "accuracy": table(["Recall, mean error", "Refined", "Algorithm 1", "DataSketches"], rows),
        "intervals": table(header, intervals),
        "query": query_time(),
    }
    for section, text in sections.items():
        publish("reference/accuracy.md", section, text, quick)
    if not quick:
        plot(results)


if __name__ == "__main__":
    main("--quick" in sys.argv)
