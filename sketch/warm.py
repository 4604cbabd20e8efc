"""`python -m sketch.warm` compiles the library's kernels to disk, so that no request waits.

Kernels are reached through the public interface, with inputs that take each path of ingest.
"""

from typing import Any

import numpy as np

from sketch.core import Sketch, engine_of
from sketch.counters.ingest import VECTORS_FROM
from sketch.updates.batch import Batch
from sketch.windows import WindowedSketch

_KEYS = {
    "integer": "7",
    "text": "a",
    "ipv4": "192.0.2.1",
    "ipv6": "2001:db8::1",
    "uuid": "00000000-0000-4000-8000-000000000001",
}


def warm_common() -> None:
    """Load or compile what most services need: integer and text keys with small deltas."""
    for key_type in "integer", "text":
        _exercise(deltas=(1,), key_type=key_type)


def warm() -> None:
    """Load or compile all of the library's kernels."""
    for key_type in _KEYS:
        _exercise(deltas=(1, 10**3, 10**6), key_type=key_type)
    _exercise(deltas=(1,), key_type="text", name_memory=0, spell_bytes=8)
    for scheme in "hybrid", "scan", "deterministic":
        _exercise(deltas=(1,), scheme=scheme, universe=2**12)
    warm_groups_fields_and_windows()


def warm_groups_fields_and_windows() -> None:
    grouped = Sketch(grouped=True)
    grouped.update([1, 2], groups="a")
    grouped.groups()
    grouped.estimate([1], group="a")
    before = Sketch(fields=["client", "path"])
    records = Batch.encode(
        before.settings, {"client": ["192.0.2.1", "2001:db8::1"], "path": "/a/b"}
    )
    engine_of(before).apply(Batch.from_bytes(before.settings, records.to_bytes()))
    (before + before).explain(before)
    windows = WindowedSketch(pane="1m", keep=2, clock="event", k=1)
    windows.update([1, 2], 1, ["2020-01-01T00:00:00Z", "2020-01-01T00:01:00Z"])
    windows.changes(last="1m")
    WindowedSketch.from_bytes(windows.to_bytes()).top(half_life="1m")


def _exercise(deltas: tuple[int, ...], **settings: Any) -> None:
    sketch = Sketch(k=1, **settings)
    key = _KEYS[sketch.settings.key_type]
    batch = Batch.encode(sketch.settings, [key, key], ["1", "2"]).combined()
    engine_of(sketch).apply(Batch.from_bytes(sketch.settings, batch.to_bytes()))
    sketch.top()
    for delta in deltas:
        sketch.update(_many_keys(sketch), delta)
    sketch.update([key] * VECTORS_FROM, 10**9)
    restored = Sketch.from_bytes((sketch + sketch).to_bytes())
    restored.top()
    restored.top(refine=False)
    restored.estimate([key])


def _many_keys(sketch: Sketch) -> Any:
    numbers = np.arange(2**12)
    if sketch.settings.key_type == "uuid":
        return [f"{number:032x}" for number in numbers.tolist()]
    if sketch.settings.key_type == "ipv6":
        return [f"::{number:x}" for number in numbers.tolist()]
    return numbers


if __name__ == "__main__":
    warm()
