"""Library ingest beside the sketches that cannot delete, and the time of a query.

Each timing of ingest makes a sketch and feeds it the whole stream. Peers get a ready Python list.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from ipaddress import IPv4Address
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from datasketches import frequent_items_sketch, frequent_strings_sketch
from heavykeeper import HeavyKeeper

from benchmarks import streams
from benchmarks.report import Timing, argument_parser, headline, publish, race, table
from sketch import Sketch
from sketch.warm import warm
from sketch.windows import WindowedSketch
from sketch.windows.windowed import AnySketch
from tests.support.textbook import algorithm_1

Run = Callable[[], object]
HEADLINES = {
    "Zipf 1.1": "integers",
    "Text from Arrow, names kept": "text",
    "One update a call: integers": "singly",
    "One update a call: IPv4 as text": "addresses",
}


class Case(NamedTuple):
    work: str
    updates: int
    ours: Run
    peers: dict[str, Run]


def feed(update: Callable[..., object], *columns: list[Any]) -> None:
    """One call for each update, with the loop itself in C."""
    deque(map(update, *columns), maxlen=0)


def ingest(keys: Any, deltas: Any = 1, threads: int = 1, **settings: Any) -> Sketch:
    sketch = Sketch(**settings)
    sketch.update(keys, deltas, threads=threads)
    return sketch


def singly(make: Callable[..., AnySketch], keys: list[Any], **settings: Any) -> None:
    sketch = make(**streams.SETTINGS | settings)
    feed(sketch.update, keys)
    sketch.copy()  # Which applies the updates that are still waiting.


def ours(keys: Any, deltas: Any = 1, **settings: Any) -> Run:
    return partial(ingest, keys, deltas, **streams.SETTINGS | settings)


def frequent_items(*columns: Any) -> dict[str, Run]:
    lists = [column.tolist() for column in columns]
    return {"`frequent_items_sketch(12)`": lambda: feed(frequent_items_sketch(12).update, *lists)}


def text_peers(words: list[str]) -> dict[str, Run]:
    return {
        "`frequent_strings_sketch(12)`": lambda: feed(frequent_strings_sketch(12).update, words),
        "`HeavyKeeper(100, 2048, 4, 0.9)`": lambda: HeavyKeeper(100, 2048, 4, 0.9).add_bulk(words),
    }


def main_cases(count: int) -> Iterator[Case]:
    zipf = streams.zipf(updates=count)
    peer = frequent_items(zipf)
    yield Case("Zipf 1.1", count, ours(zipf), peer)
    yield Case("Sized by Theorem 5", count, ours(zipf, memory=None), peer)

    keys = streams.random_keys(count)
    yield Case("All keys distinct", count, ours(keys), frequent_items(keys))
    for work, column in ("Zipf 1.1", zipf), ("all keys distinct", keys):
        alone = {"itself on one thread": ours(column)}
        yield Case(f"Two threads, {work}", count, ours(column, threads=2), alone)

    texts = words(count)
    peers = text_peers(texts.to_pylist())
    yield Case("Text from Arrow, names kept", count, ours(texts, key_type="text"), peers)

    distinct = pc.utf8_rpad(pa.array(keys[: count // 5]).cast(pa.string()), 64, "x")
    for work, column in ("Text", texts), ("Distinct text of 64 bytes", distinct):
        without = {"itself without": ours(column, key_type="text")}
        spelled = ours(column, key_type="text", spell_bytes=64)
        yield Case(f"{work}, `spell_bytes=64`", len(column), spelled, without)


def other_cases(count: int) -> Iterator[Case]:
    zipf, ranks = streams.zipf(updates=count), streams.zipf_ranks(updates=count)
    peer = frequent_items(zipf)
    yield Case("A Python list of integers", count, ours(zipf.tolist()), peer)
    texts = words(count).to_pylist()
    yield Case("A Python list of strings", count, ours(texts, key_type="text"), text_peers(texts))

    addresses = [str(IPv4Address(number)) for number in zipf.astype(np.uint32).tolist()]
    for work, run in {
        "integers": partial(singly, Sketch, zipf.tolist()),
        "text": partial(singly, Sketch, texts, key_type="text"),
        "IPv4 as text": partial(singly, Sketch, addresses, key_type="ipv4"),
        "integers, in a window": partial(singly, WindowedSketch, zipf.tolist()),
    }.items():
        yield Case(f"One update a call: {work}", count, run, peer)

    keys = streams.random_keys(count)
    for digits in 5, 12:
        deltas = np.random.default_rng(0).integers(1, 10**digits, count)
        work = f"All distinct, deltas up to 10^{digits}"
        yield Case(work, count, ours(keys, deltas), frequent_items(keys, deltas))

    yield Case("IPv4 as integers", count, ours(zipf.astype(np.uint32), key_type="ipv4"), peer)
    packed = streams.random_keys(2 * streams.KEYS).reshape(-1, 2)[ranks]
    uuids = pa.Array.from_buffers(pa.binary(16), count, [None, pa.py_buffer(packed)])
    yield Case("UUIDs as 16 bytes", count, ours(uuids, key_type="uuid"), peer)

    yield Case("`hybrid`", count, ours(zipf, scheme="hybrid", memory=None), peer)
    scan = ours(ranks, scheme="scan", universe=2**20, memory=None)
    yield Case("`scan`, N=2^20", count, scan, frequent_items(ranks))
    deterministic = ours(zipf, scheme="deterministic", k=10, memory=None)
    yield Case("`deterministic`, k=10", count, deterministic, peer)


def words(count: int) -> pa.Array:
    """The Zipf stream as names of about 17 bytes."""
    numbers = pa.array(streams.random_keys(streams.KEYS) >> np.uint64(24)).cast(pa.string())
    return pc.binary_join_element_wise("user-", numbers, "").take(streams.zipf_ranks(updates=count))


def measure(case: Case, repeats: int, quick: bool) -> list[str]:
    def rate(timing: Timing) -> str:
        return f"{case.updates / timing.median / 1e6:.3g} {timing.spread}"

    peers = race({"": case.ours, **case.peers}, repeats)
    timing = peers.pop("")
    if case.work in HEADLINES:
        datasketches = next(iter(peers.values()))
        our_rate, its_rate = (case.updates / each.median / 1e6 for each in (timing, datasketches))
        cells = f"{our_rate:.3g}M updates/s", f"DataSketches: {its_rate:.3g}M"
        headline(HEADLINES[case.work], *cells, quick)
    ratio = min(peer.median for peer in peers.values()) / timing.median
    row = [case.work, rate(timing), "<br>".join(peers), "<br>".join(map(rate, peers.values()))]
    row.append(f"{ratio:.3g}×" if ratio >= 1 else f"{ratio:.2g}× (slower)")
    return row


def query_times(count: int) -> str:
    large, small = Sketch(**streams.SETTINGS), Sketch(k=100, memory="512KiB")
    keys = streams.zipf(updates=count)
    large.update(keys)
    small.update(keys)

    def after_a_change(sketch: Sketch, refine: bool) -> None:
        sketch.update(0, 0)
        sketch.top(refine=refine)

    contenders = {
        "Algorithm 1 in plain NumPy": lambda: algorithm_1(large),
        "`top(refine=False)`": lambda: after_a_change(large, False),
        "`top()`": lambda: after_a_change(large, True),
        "`top()` again, unchanged": large.top,
        "`top()` in 512 KiB": lambda: after_a_change(small, True),
    }
    race(contenders, 1)
    timings = race(contenders, 21)
    unit = timings["Algorithm 1 in plain NumPy"].median
    rows = [
        [name, f"{timing.median * 1e3:.1f} {timing.spread}", f"{timing.median / unit:.1f}×"]
        for name, timing in timings.items()
    ]
    return table(["Query", "Median ms", "Against NumPy"], rows)


def main(quick: bool) -> None:
    count, repeats = (streams.UPDATES // 20, 3) if quick else (streams.UPDATES, 7)
    warm()
    header = ["Work", "M updates/s", "Beside", "M updates/s", "Ratio"]
    text = "\n\n".join(
        [
            table(header, (measure(case, repeats, quick) for case in main_cases(count))),
            f'Unless a row says otherwise: one thread, k=100, `memory="4MiB"`, {count:,} updates '
            f"in one NumPy array, Zipf 1.1 over {streams.KEYS:,} random 64-bit keys. "
            f"Other inputs and schemes, on {count // 10:,} updates:",
            table(header, (measure(case, repeats, quick) for case in other_cases(count // 10))),
            f"Medians of {repeats} runs ± half their range; a ratio is to the faster peer.",
        ]
    )
    publish("library", text, quick)
    publish("query", query_times(count), quick)


if __name__ == "__main__":
    main(argument_parser(__doc__).parse_args().quick)
