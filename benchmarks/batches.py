"""Ingest against the size of a batch."""

from functools import partial
from typing import Any

from benchmarks import streams
from benchmarks.library import frequent_items, words
from benchmarks.report import Timing, argument_parser, publish, race, table
from sketch import Sketch
from sketch.warm import warm_common

SIZES = [10**power for power in range(7)]
MOST_BATCHES = 1000


def send(sketch: Sketch, batches: list[Any]) -> None:
    for batch in batches:
        sketch.update(batch, threads=1)


def measure(keys: Any, key_type: str, size: int, repeats: int) -> Timing:
    """The seconds for each update. A repeat goes on with the same sketch and the same stream."""
    sketch = Sketch(**streams.SETTINGS, key_type=key_type)
    count = min(size * MOST_BATCHES, len(keys) // repeats) // size * size
    batches = [keys[start : start + size] for start in range(0, count * repeats, size)]
    shares = (batches[repeat::repeats] for repeat in range(repeats))
    timing = race({"": lambda: send(sketch, next(shares))}, repeats)[""]
    return Timing([seconds / count for seconds in timing.seconds])


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    sizes, repeats = (SIZES[:5], 3) if quick else (SIZES, 5)
    count = repeats * sizes[-1]
    warm_common()
    zipf = streams.zipf(updates=count)
    runs = {
        "Zipf 1.1": partial(measure, zipf, "integer"),
        "All keys distinct": partial(measure, streams.random_keys(count), "integer"),
        "Text, Zipf 1.1": partial(measure, words(count), "text"),
    }
    curves = {name: {size: run(size, repeats) for size in sizes} for name, run in runs.items()}
    (peer,) = race(frequent_items(zipf), repeats).values()

    def cells(size: int) -> list[str]:
        timings = (curve[size] for curve in curves.values())
        return [f"{size:,}", *(f"{t.median * 1e9:,.0f} {t.spread}" for t in timings)]

    text = "\n\n".join(
        [
            table(["Batch", *curves], map(cells, sizes)),
            f"Nanoseconds for each update, medians of {repeats} runs ± half their range. "
            f"DataSketches takes {peer.median / count * 1e9:.0f} and has no batches.",
        ]
    )
    publish("batches", text, quick)


if __name__ == "__main__":
    main()
