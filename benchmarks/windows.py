"""What a query over 60 busy panes costs beside the same query on a plain sketch."""

import argparse
import time
from collections.abc import Callable
from functools import partial

from benchmarks import streams
from benchmarks.report import Timing, hardware, publish, table
from sketch.bytesize import format_size
from sketch.core import Sketch
from sketch.windows import WindowedSketch

PANES = 60
PANE_UPDATES = 1_000_000
BETWEEN = {"1": 1, "10,000": 10_000, "1,000,000": 1_000_000}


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that only prints")
    quick = parser.parse_args().quick
    panes, repeats = (6, 5) if quick else (PANES, 15)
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
    markdown = (
        f"{table(header, rows)}\n\n"
        f"Each query has `last={last}`, over panes of {PANE_UPDATES:,} Zipf 1.1 updates, at k=100 "
        f"and 4 MiB. Medians of {repeats}, with half the range. The last column also counts the "
        f"time to apply the updates. The first `top` took {1000 * first_top:.0f} ms and the first "
        f"`history` {1000 * first_history:.0f} ms. The {2 * panes} panes and their cached sums "
        f"held {format_size(pair.windowed.footprint)}. {hardware()}."
    )
    publish("reference/performance.md", "windows", markdown, quick)


if __name__ == "__main__":
    main()
