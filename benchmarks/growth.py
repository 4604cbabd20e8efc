"""The paper's table, measured: counters and recovery time as k and N grow."""

from collections.abc import Callable
from math import log
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.report import CHARTS, argument_parser, publish, race, table
from sketch import SettingsError, Sketch
from sketch.core import engine_of
from sketch.recovery.algorithm1 import recover
from tests.support.theorems import stream

KS = (10, 30, 100, 300, 1000)
BITS = (16, 20, 24, 32, 48, 64)
# Larger sketches are planned but not built.
LARGEST_BUILT = 2**29

# Theorem 5's counters, then its running time; Theorem 1 for the deterministic scheme.
Growth = Callable[[int, float], float]
PREDICTED: dict[str, tuple[str, Growth, Growth]] = {
    "devore": ("k log² N", lambda k, n: k * n * n, lambda k, n: k * n * n),
    "hybrid": ("k log k log N", lambda k, n: k * log(k) * n, lambda k, n: k * log(k) * n),
    "scan": ("k log N; time N log N", lambda k, n: k * n, lambda k, n: 2**n * n),
    "deterministic": (
        "k² log³ N / log² k",
        lambda k, n: k * k * n**3 / log(k) ** 2,
        lambda k, n: k * k * n**3 / log(k) ** 2,
    ),
}


class Point(NamedTuple):
    k: int
    bits: int
    counters: int
    seconds: float


def measure(scheme: str, k: int, bits: int) -> Point | None:
    try:
        sketch = Sketch(k=k, universe=2**bits, scheme=scheme)
    except SettingsError:
        return None
    if sketch.nbytes > LARGEST_BUILT:
        return Point(k, bits, sketch.plan.counters, float("nan"))
    sketch.update(*stream("zipf", sketch, 200_000, np.random.default_rng(0)))
    repeats = 1 if scheme == "scan" and bits > 16 else 3
    timing = race({"top": lambda: recover(engine_of(sketch)._counters, 2 * k)}, repeats)["top"]
    return Point(k, bits, sketch.plan.counters, timing.median)


def ratios(scheme: str, points: list[Point]) -> list[str]:
    """The first and last point of a sweep, and the growth between them beside the prediction."""
    built = [point for point in points if point.seconds == point.seconds]
    first, last = built[0], built[-1]
    counters, seconds = (f(*last[:2]) / f(*first[:2]) for f in PREDICTED[scheme][1:])
    return [
        f"k={first.k}, N=2^{first.bits} → k={last.k}, N=2^{last.bits}",
        f"{first.counters:,} → {last.counters:,}",
        f"{last.counters / first.counters:.1f}× ({counters:.1f}×)",
        f"{first.seconds * 1e3:,.1f} → {last.seconds * 1e3:,.1f}",
        f"{last.seconds / first.seconds:.1f}× ({seconds:.1f}×)",
    ]


def plot(sweeps: dict[tuple[str, str], list[Point]]) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    for (scheme, varied), points in sweeps.items():
        x = [getattr(point, varied) for point in points]
        colour = f"C{list(PREDICTED).index(scheme)}"
        for row, measure_name in enumerate(("counters", "seconds")):
            axis, growth = axes[row, int(varied == "bits")], PREDICTED[scheme][1 + row]
            y = [getattr(point, measure_name) for point in points]
            predicted = [y[0] * growth(*point[:2]) / growth(*points[0][:2]) for point in points]
            axis.plot(x, y, "o-", color=colour, label=scheme)
            axis.plot(x, predicted, ":", color=colour)
            axis.set(yscale="log", ylabel=measure_name, xscale="log" if varied == "k" else "linear")
            axis.set_xlabel("k" if varied == "k" else "log₂ N, at k=10")
    axes[0][0].legend(title="dotted: predicted")
    figure.savefig(CHARTS / "growth.svg", metadata={"Date": None})


def main(quick: bool) -> None:
    ks, widths = (KS[:2], BITS[:2]) if quick else (KS, BITS)
    sweeps = {}
    for scheme in PREDICTED:
        measure(scheme, 10, 12)  # Loads the kernels.
        bits = {"scan": 16, "deterministic": 20}.get(scheme, 64)
        sweeps[scheme, "k"] = list(filter(None, (measure(scheme, k, bits) for k in ks)))
        sweeps[scheme, "bits"] = list(filter(None, (measure(scheme, 10, n) for n in widths)))
    header = ["Scheme", "Predicted", "Sweep", "Counters", "Growth (predicted)"]
    header += ["Algorithm 1, ms", "Growth (predicted)"]
    rows = [
        [f"`{scheme}`", PREDICTED[scheme][0], *ratios(scheme, points)]
        for (scheme, _), points in sweeps.items()
    ]
    text = table(header, rows)
    publish("growth", text, quick)
    if not quick:
        plot(sweeps)


if __name__ == "__main__":
    main(argument_parser(__doc__).parse_args().quick)
