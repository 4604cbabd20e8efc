"""One of each thing that a program can store, made through the public interface alone.

Run as a script by a release, it writes them to a folder: `python values.py FOLDER`. That is how
tests/golden/release-1 was made.
"""

import pickle
import sys
from pathlib import Path

from sketch import Sketch, UpdateError, WindowedSketch

DAY, START = 86_400, 1_700_000_000
SETTINGS = {"k": 2, "key_type": "text", "decimals": 2}
WINDOW = {"pane": "1d", "keep": 4, "clock": "event"}
KEYS, DELTAS = ["jam", "tea", "jam", "café"], [900, 40.25, -890, -7]
TIMES = [START, START, START + DAY, START + DAY]


def sketches():
    plain, windowed = Sketch(**SETTINGS), WindowedSketch(**WINDOW, **SETTINGS)
    plain.update(KEYS, DELTAS)
    windowed.update(KEYS, DELTAS, TIMES)
    return {"plain": plain, "windowed": windowed}


def values():
    plain, windowed = sketches().values()
    return {
        "Sketch": plain,
        "WindowedSketch": windowed,
        "Top": plain.top(),
        "Item": plain.top()[0],
        "Change": windowed.changes(last="1d")[0],
        "PaneEstimate": windowed.history("jam")[-1],
        "Span": windowed.span(),
        "Plan": plain.plan,
        "Settings": plain.settings,
        "Window": windowed.window,
        "UpdateError": UpdateError("a bad key", [3]),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "values.pickle").write_bytes(pickle.dumps(values()))
    for name, sketch in sketches().items():
        (folder / f"{name}.tsk").write_bytes(sketch.to_bytes())
