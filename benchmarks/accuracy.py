"""How much of the true top 100 is found: refined, by plain Algorithm 1, and by DataSketches."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import datasketches
import matplotlib.pyplot as plt
import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from benchmarks.library import feed
from benchmarks.report import CHARTS, argument_parser, headline, publish, table
from benchmarks.streams import DATA, KEYS, UPDATES, random_keys, zipf, zipf_ranks
from sketch import Item, Sketch

TOP = 100
SEEDS = 20
BUDGETS_KIB = 352, 512, 4096
PLOTTED_KIB = 352, 512, 1024, 2048, 4096
# DataSketches spends 18 bytes a slot on 64-bit keys: 2^18 slots are 4.5 MiB, the nearest to 4.
PEER_SLOT_BYTES, PEER_SLOTS_LOG2 = 18, 18
FEWEST_SLOTS_LOG2 = 10
HEADLINES = {"Zipf 1.1": "zipf", "Online Retail": "retail", "3,000 near ties": "ties"}


class Run(NamedTuple):
    """One seed's refined list, with the recall and the errors of both decoders."""

    items: list[Item]
    warned: bool
    recall: float
    errors: list[float]
    plain_recall: float
    plain_errors: list[float]


class Stream:
    """Updates, and the exact totals to judge an answer by."""

    def __init__(self, keys: ArrayLike, deltas: ArrayLike = 1) -> None:
        self._updates = pl.DataFrame({"key": keys}).with_columns(delta=pl.lit(deltas, pl.Int64))
        self._net = self._updates.group_by("key", maintain_order=True).sum()
        self.truth: Counter[Any] = Counter(dict(self._net.iter_rows()))
        self._best = sorted(self.truth, key=lambda key: -abs(self.truth[key]))[:TOP]
        self._key_type = "text" if isinstance(self._best[0], str) else "integer"

    def score(self, listed: dict[Any, float]) -> tuple[float, list[float]]:
        """Recall, with ties as right, and each true top key's error; one not listed is 100% off."""
        cut = abs(self.truth[self._best[-1]])
        right = sum(abs(self.truth[key]) >= cut for key in list(listed)[:TOP])
        return right / TOP, [abs(listed.get(key, 0) / self.truth[key] - 1) for key in self._best]

    def run(self, kib: int, seed: int) -> Run:
        sketch = Sketch(k=TOP, memory=kib * 1024, key_type=self._key_type, seed=seed)
        sketch.update(self._net["key"], self._net["delta"])
        top, plain = sketch.top(), sketch.top(refine=False)
        scores = (self.score({item.key: item.estimate for item in items}) for items in (top, plain))
        return Run(top, top.warning is not None, *next(scores), *next(scores))

    def peers(self, sizes_log2: Iterable[int], sign: int = 1) -> Iterator[Any]:
        """DataSketches takes no negative weight, so it is given the updates of one sign."""
        updates = self._updates.with_columns(pl.col("delta") * sign).filter(pl.col("delta") > 0)
        columns = [column.to_list() for column in updates]
        for slots_log2 in sizes_log2:
            sketch = datasketches.frequent_items_sketch(slots_log2)
            feed(sketch.update, *columns)
            yield sketch


def streams(updates: int) -> Iterator[tuple[str, Stream]]:
    yield "Zipf 1.1", Stream(zipf(1.1, updates))
    yield "Zipf 0.8", Stream(zipf(0.8, updates))
    yield "Zipf 1.1, key = rank", Stream(zipf_ranks(1.1, updates))
    rng = np.random.default_rng(0)
    totals = np.concatenate([rng.poisson(2000, 3000), rng.integers(1, 20, 300_000)])
    yield "3,000 near ties", Stream(random_keys(len(totals)), totals)
    if DATA:
        baskets = np.loadtxt(DATA / "retail_baskets.txt.gz", np.int64)
        yield "Retail baskets", Stream(baskets.astype(str))
        yield "Retail baskets, as integers", Stream(baskets)
        sales = pl.read_csv(DATA / "online_retail.csv.gz", infer_schema=False)
        yield "Online Retail", Stream(sales["StockCode"], sales["Quantity"].cast(int))
        urls = pl.read_csv(DATA / "nasa_requests.tsv.gz", separator="\t")["url"]
        yield "NASA requests", Stream(urls)


def peer_top(added: Any, deleted: Any = None) -> dict[Any, float]:
    """The keys of one DataSketches sketch by falling estimate, less those of a second."""
    rule = datasketches.frequent_items_error_type.NO_FALSE_NEGATIVES
    totals = {
        key: estimate - (0 if deleted is None else deleted.get_estimate(key))
        for key, estimate, *_ in added.get_frequent_items(rule)
    }
    return dict(Counter(totals).most_common(2 * TOP))


def mean(runs: list[Run], field: str) -> Any:
    return np.mean([getattr(run, field) for run in runs], axis=0)


def recall_cell(runs: list[Run]) -> str:
    return f"{mean(runs, 'recall'):.3f} ({mean(runs, 'plain_recall'):.3f})"


def interval_cells(stream: Stream, runs: dict[int, list[Run]]) -> list[object]:
    truth = stream.truth
    items = [item for some in runs.values() for run in some for item in run.items]
    held = np.mean([item.lower <= truth[item.key] <= item.upper for item in items])
    unsent = sum(item.key not in truth for item in items)
    largest = [item for run in runs[BUDGETS_KIB[-1]] for item in run.items]
    width = np.median([item.upper - item.lower for item in largest])
    error = np.median([abs(item.estimate - truth[item.key]) for item in largest])
    ratio = f"{width / error:.1f}×" if error else "exact"
    return [f"{len(items):,}", unsent, f"{held:.2%}", f"{width:g}", f"{error:g}", ratio]


def warnings_table(runs: list[Run]) -> str:
    bands = {"0": (0, 0), "1 or 2": (1, 2), "3 to 5": (3, 5), "6 or more": (6, TOP)}
    rows = []
    for name, (least, most) in bands.items():
        warned = [run.warned for run in runs if least <= round(TOP * (1 - run.recall)) <= most]
        rows.append([name, len(warned), sum(warned)])
    return table(["Keys missing from the top 100", "Answers", "With a warning"], rows)


# For each panel of a figure, the lines by name, each as a map from x to y.
Panels = dict[str, dict[str, dict[float, float]]]


def recall_by_memory(updates: int, seeds: int) -> Panels:
    """On Zipf 0.8, and on the same after every update of nine keys in ten is taken back."""
    ranks = zipf_ranks(0.8, updates)
    keys, is_deleted = random_keys(KEYS)[ranks], np.random.default_rng(0).random(KEYS) < 0.9
    deleted = keys[is_deleted[ranks]]
    growing = Stream(keys)
    shrinking = Stream(np.append(keys, deleted), np.repeat([1, -1], [len(keys), len(deleted)]))

    def ours(stream: Stream) -> dict[str, dict[float, float]]:
        runs = {kib: [stream.run(kib, seed) for seed in range(seeds)] for kib in PLOTTED_KIB}
        return {
            name: {kib: mean(runs[kib], field) for kib in PLOTTED_KIB}
            for name, field in (("topsketch", "recall"), ("Algorithm 1 alone", "plain_recall"))
        }

    whole, ignoring, subtracting = {}, {}, {}
    sizes = range(FEWEST_SLOTS_LOG2, PEER_SLOTS_LOG2 + 1)
    of_deletions = shrinking.peers(sizes, -1)
    for log2, first in zip(sizes, growing.peers(sizes), strict=True):
        kib = PEER_SLOT_BYTES * 2**log2 / 1024
        whole[kib] = growing.score(peer_top(first))[0]
        ignoring[kib] = shrinking.score(peer_top(first))[0]
        if log2 < PEER_SLOTS_LOG2:
            subtracting[2 * kib] = shrinking.score(peer_top(first, next(of_deletions)))[0]
    return {
        "No deletions": ours(growing) | {"DataSketches": whole},
        "Nine keys in ten deleted": ours(shrinking)
        | {"DataSketches": ignoring, "DataSketches, less a second for deletions": subtracting},
    }


def plot_recall(panels: Panels) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained", sharey=True)
    for axis, (title, lines) in zip(axes, panels.items(), strict=True):
        for name, line in lines.items():
            axis.plot(list(line), list(line.values()), marker="o", markersize=4, label=name)
        axis.set_xscale("log", base=2)
        axis.xaxis.set_major_formatter("{x:,.0f}")
        axis.set(title=title, xlabel="memory, KiB", ylim=(0, 1.03))
    axes[0].set_ylabel("recall of the top 100")
    figure.legend(handles=list(axes[1].lines), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(CHARTS / "recall.svg", metadata={"Date": None})


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    updates, seeds = (UPDATES // 50, 1) if quick else (UPDATES, SEEDS)
    results, recalls, intervals, every_run = {}, [], [], []
    for name, stream in streams(updates):
        runs = {kib: [stream.run(kib, seed) for seed in range(seeds)] for kib in BUDGETS_KIB}
        largest = runs[BUDGETS_KIB[-1]]
        results[name] = {
            "Refined": (mean(largest, "recall"), mean(largest, "errors")),
            "Algorithm 1": (mean(largest, "plain_recall"), mean(largest, "plain_errors")),
            "DataSketches": stream.score(peer_top(*stream.peers([PEER_SLOTS_LOG2]))),
        }
        if name in HEADLINES:
            pair = results[name]["Refined"], results[name]["DataSketches"]
            ours, peer = (f"{recall:.1%}, off by {np.mean(off):.2%}" for recall, off in pair)
            headline(HEADLINES[name], ours, peer, quick)
        recalls.append([name, *(recall_cell(runs[kib]) for kib in BUDGETS_KIB[:-1])])
        intervals.append([name, *interval_cells(stream, runs)])
        every_run += (run for some in runs.values() for run in some)

    rows = [
        [name, *(f"{recall:.3f}, {np.mean(off):.3%}" for recall, off in means.values())]
        for name, means in results.items()
    ]
    budgets = [f"{kib} KiB" for kib in BUDGETS_KIB[:-1]]
    header = ["Stream", "Items", "Never sent", "In interval", "Width", "Error", "Ratio"]
    sections = {
        "accuracy": table(["Recall, mean error", "Refined", "Algorithm 1", "DataSketches"], rows),
        "budgets": table(["Recall: refined (Algorithm 1)", *budgets], recalls),
        "intervals": table(header, intervals),
        "warnings": warnings_table(every_run),
    }
    for section, text in sections.items():
        publish(section, f"{text}\n\nOver {seeds} seeds.", quick)
    panels = recall_by_memory(updates, max(seeds // 4, 1))
    for title, lines in panels.items():
        for name, line in lines.items():
            points = (f"{recall:.2f} in {kib:g} KiB" for kib, recall in line.items())
            print(f"{title}, {name}: {', '.join(points)}")
    if not quick:
        plot_recall(panels)


if __name__ == "__main__":
    main()
