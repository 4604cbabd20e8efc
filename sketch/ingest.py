"""Applying a batch to the counters by the fastest path. Every path equals `Counters.scatter`."""

from typing import TYPE_CHECKING

import numpy as np

from sketch.names import NameTable

if TYPE_CHECKING:
    from sketch.batch import Batch
    from sketch.counters import Counters


def apply(counters: "Counters", batch: "Batch", names: NameTable | None) -> None:
    """Add the batch mod 2^64, and then offer its names."""
    counters.scatter(batch.keys, batch.deltas)
    if names is not None and batch.names is not None:
        names.record(batch.keys[:, 0], batch.deltas, batch.names, np.arange(len(batch)), counters)
