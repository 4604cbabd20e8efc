"""The names of the heaviest text keys, in bounded memory. Counters give back only fingerprints.

Names are ranked twice, and the best of both rankings are kept:

- by the key's estimate, which reflects the whole stream but is blind below the sketch's noise;
- by its tally, the sum of its deltas since the name came in, which misses what went before but
  still tells apart the keys that will lead once today's heaviest are deleted.

Every decision reads the counters afresh, so no threshold outlives a deletion.
"""

import copy
from typing import Self

import numpy as np
import pyarrow as pa

from sketch.arrays import Ints
from sketch.counters import Counters
from sketch.kernels.compiler import frozen
from sketch.kernels.entries import OVERHEAD, Entries, Fingerprints, Named
from sketch.kernels.fingerprint import buffers, fingerprints
from sketch.kernels.locate import locate
from sketch.kernels.weigh import Weights, weigh
from sketch.settings import Settings

# From this many updates on, it pays to weigh newcomers before copying their names.
SCREEN_FROM = 2048
_SLICE = 1 << 16
_SAMPLED_NAMES = 1024
_SAMPLED_ROWS = 255
_MAX_BLOCKS = 31


class NameTable:
    """Fingerprint → name. A name is charged its UTF-8 length plus 24 bytes.

    The charges stay within twice `name_memory`. A pruning or a snapshot brings them within it, and
    each ranking is sure of half. Methods take the counters as they are after the change.
    """

    def __init__(self, settings: Settings) -> None:
        self._seed = settings.seed
        self._budget = settings.name_memory
        # One name must not push out the rest, yet a tiny table should hold what fits.
        self._longest = min(max(self._budget // 8, 1024), self._budget - OVERHEAD)
        self._entries = Entries()
        self._crowded = False  # The last pruning had to drop live names.

    def __len__(self) -> int:
        return self._entries.count

    @property
    def nbytes(self) -> int:
        """The memory allocated, with the index and the spare room."""
        return self._entries.nbytes

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._entries = self._entries.copy()
        return twin

    def lookup(self, keys: Fingerprints) -> list[str | None]:
        """The name of each fingerprint, or None where it was not kept."""
        found = self._entries.find(keys).tolist()
        return [None if entry < 0 else self._entries.name(entry) for entry in found]

    def record(
        self,
        keys: Fingerprints,
        deltas: Ints,
        texts: pa.Array,
        places: Ints | None,
        counters: Counters,
    ) -> None:
        """Note updates, where `keys[i]` is the fingerprint of `texts[places[i]]` or `texts[i]`."""
        offsets, text = buffers(texts)
        starts, ends = offsets[:-1], offsets[1:]
        if places is not None:
            starts, ends = starts[places], ends[places]
        bounds = starts.astype(np.int64, copy=False), ends.astype(np.int64, copy=False)
        self._consider(Named(keys, deltas, *bounds, text), counters)

    def offer(self, texts: pa.Array, counters: Counters, tallies: Ints | None = None) -> None:
        """Take in names, such as those that `kept` gave."""
        deltas = np.zeros(len(texts), np.int64) if tallies is None else tallies
        keys = fingerprints(texts, self._seed)[:, 0]
        self.record(keys, deltas, texts, None, counters)

    def merge(self, other: "NameTable", counters: Counters, weight: int = 1) -> None:
        """Take in the names of a sketch that was added `weight` times."""
        held = other._entries.held()
        tallies = held.deltas * np.uint64(weight % 2**64).view(np.int64)
        self._consider(held._replace(deltas=tallies), counters)

    def kept(self, counters: Counters) -> tuple[pa.LargeStringArray, Ints]:
        """The names and tallies that a snapshot holds, in the order of their fingerprints."""
        entries = self._entries
        chosen, _ = self._choose(counters)
        chosen = chosen[np.argsort(entries.keys[chosen])]
        parts = pa.py_buffer(entries.offsets), pa.py_buffer(entries.text)
        names = pa.LargeStringArray.from_buffers(entries.count, *parts)
        return names.take(chosen), entries.tallies[chosen]

    def _consider(self, updates: Named, counters: Counters) -> None:
        for start in range(0, len(updates.keys), _SLICE):
            waiting = updates.take(slice(start, start + _SLICE))
            if self._crowded and len(waiting.keys) >= SCREEN_FROM:
                waiting = self._screen(waiting, counters)
            while (done := self._add(waiting)) < len(waiting.keys):
                waiting = waiting.take(slice(done, None))
                self._make_room(waiting, counters)

    def _add(self, updates: Named) -> int:
        return self._entries.add(updates, self._longest, 2 * self._budget)

    def _screen(self, updates: Named, counters: Counters) -> Named:
        """Drop the newcomers that fall outside the assured half in both rankings."""
        sample = self._entries.held().take(slice(None, None, len(self) // _SAMPLED_NAMES + 1))
        half = self._budget / 2 * len(sample.keys) / len(self)
        wanted = self._entries.find(updates.keys) >= 0
        for held, new in zip(_weigh(sample, counters), _weigh(updates, counters), strict=True):
            order = np.argsort(-held)
            outside = order[np.cumsum(sample.charges[order]) > half]
            wanted |= new > held[outside].max(initial=0)
        return updates.take(np.flatnonzero(wanted))

    def _make_room(self, waiting: Named, counters: Counters) -> None:
        """Prune if the first waiting name would pass the limit, and grow to hold it and more."""
        held, limit = self._entries.held(), 2 * self._budget
        if held.charges.sum() + waiting.charges[0] > limit:
            chosen, self._crowded = self._choose(counters)
            held = held.take(chosen)
        # Room for twice as much and for all that waits, in the same mix, scaled to the limit.
        names = 2 * len(held.keys) + len(waiting.keys)
        charges = 2 * held.charges.sum() + np.minimum(waiting.charges, self._budget).sum()
        scale = min(1, 1.25 * limit / charges)
        needed = held.charges.sum() + waiting.charges[0] - (len(held.keys) + 1) * OVERHEAD
        self._entries = Entries(
            max(int(names * scale), len(held.keys) + 1),
            max(int((charges - names * OVERHEAD) * scale), int(needed)),
        )
        self._add(held)

    def _choose(self, counters: Counters) -> tuple[Ints, bool]:
        """The entries to keep within the budget, and whether any live one is left out."""
        held = self._entries.held()
        weights = _weigh(held, counters)
        live = np.flatnonzero((weights[0] > 0) | (held.deltas != 0))
        charges = held.charges[live]
        if charges.sum() <= self._budget:
            return live, False
        # The two rankings take turns to pick, and a name counts where it is first picked.
        turns = np.empty((2, len(live)), np.int64)
        for side in range(2):
            turns[side, np.argsort(-weights[side, live])] = np.arange(side, 2 * len(live), 2)
        order = np.argsort(turns.min(axis=0))
        return np.sort(live[order[np.cumsum(charges[order]) <= self._budget]]), True


def _weigh(named: Named, counters: Counters) -> Weights:
    # Text keys have a 64-bit universe, which every scheme that can take it estimates with DeVore.
    matrix = counters.matrices.estimation
    powers = matrix.powers[: (min(len(matrix.powers), _MAX_BLOCKS) - 1) | 1]  # An odd number.
    table = counters.estimation.reshape(-1, matrix.prime)
    sample = np.sort(table[: len(powers), :_SAMPLED_ROWS])
    centres = sample[:, sample.shape[1] // 2]
    rows = locate(named.keys[:, None], powers, matrix.prime)
    return weigh(rows, frozen(table), frozen(centres), frozen(named.deltas))
