"""How often the conclusions of Theorems 3, 4 and 5 fail, and how often an interval misses."""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks.report import argument_parser, publish, table
from sketch import Sketch
from tests.support.theorems import STREAMS, failures, stream

KEYS = 20_000
SEEDS = 100  # The fewest among which σ=0.99 allows a failure.
UNDERSIZED = "undersized: k=200 in 660 KiB"  # It shows that the check can fail, so a few seeds do.
SKETCHES: dict[str, dict[str, Any]] = {
    "`devore`, N=2^64": {"k": 10},
    "`hybrid`, N=2^64": {"k": 10, "scheme": "hybrid"},
    "`scan`, N=2^15": {"k": 10, "scheme": "scan", "universe": 2**15},
    "`deterministic`, N=2^32": {"k": 10, "scheme": "deterministic", "universe": 2**32},
    UNDERSIZED: {"k": 200, "memory": "660KiB"},
}


def characterise(settings: dict[str, Any], kind: str, seeds: int) -> list[object]:
    failed, held, unsent = [], [], 0
    for seed in range(seeds):
        sketch = Sketch(seed=seed, **settings)
        keys, totals = stream(kind, sketch, KEYS, np.random.default_rng(seed))
        sketch.update(keys, totals)
        failed.append(failures(sketch, keys, totals))
        truth = dict(zip(keys.tolist(), totals.tolist(), strict=True))
        for item in sketch.top():
            held.append(item.lower <= truth.get(item.key, 0) <= item.upper)
            unsent += item.key not in truth
    return [*np.sum(failed, axis=0), f"{len(held):,}", unsent, f"{np.mean(held):.2%}"]


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    seeds, few = (1, 1) if quick else (SEEDS, SEEDS // 10)
    with ProcessPoolExecutor() as pool:  # Nothing is timed, so every core can help.
        runs = {
            (name, kind): pool.submit(
                characterise, settings, kind, few if name == UNDERSIZED else seeds
            )
            for name, settings in SKETCHES.items()
            for kind in STREAMS
        }
    rows = [[*case, *run.result()] for case, run in runs.items()]
    header = ["Sketch", "Stream", "Thm 3", "Thm 4", "Thm 5", "Listed", "Never sent", "In interval"]
    text = (
        f"{table(header, rows)}\n\nFailures out of {seeds} seeds; σ=0.99 allows {seeds // 100}. "
        f"The undersized sketch had {few} seeds."
    )
    publish("guarantees", text, quick)


if __name__ == "__main__":
    main()
