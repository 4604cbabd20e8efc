"""Bit tests by way of narrow counters: a key's 64 tests in int8 are one cache line, not nine.

A staged counter is the sum of some of its row's staged deltas, so it cannot overflow while their
gross weight fits its type. A delta that would break this goes straight to the counters.
"""

from contextlib import AbstractContextManager
from typing import Self

import numpy as np
from numpy import int64, uint64
from numpy.typing import NDArray

from sketch.arrays import Ints, Keys
from sketch.kernels.accumulate import add_bit_tests
from sketch.kernels.compiler import frozen, kernel
from sketch.kernels.lanes import LANES, load, plus, store, where
from sketch.kernels.locate import Rows

Narrow = NDArray[np.signedinteger]

# A spill costs about one direct update for each row, so a row must expect this many updates.
_FEWEST_PER_ROW = 2
# A type is too narrow if its rows fill with fewer updates than this.
_FEWEST_PER_SPILL = 16
_CACHE_LINE = 64
_WORD = 64


class Stage:
    """The tests of one 64-bit word of the keys in one block, spilled every `span` updates."""

    def __init__(self, prime: int, kind: type[np.signedinteger], span: int) -> None:
        size = prime * _WORD * np.dtype(kind).itemsize
        raw = np.zeros(size + _CACHE_LINE, np.uint8)
        self.tests = raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(kind)
        self.sums = np.zeros(prime, int64)
        self.span = span

    @classmethod
    def suited_to(cls, deltas: Ints, prime: int) -> Self | None:
        """The narrowest stage that most deltas fit. A poor guess costs time, never exactness."""
        if len(deltas) < _FEWEST_PER_ROW * prime:
            return None
        sample = np.sort(np.abs(deltas[:: len(deltas) // 256 + 1].astype(np.float64)))
        typical = max(sample[: len(sample) - len(sample) // 16].mean(), 1)
        for kind in np.int8, np.int16, np.int32:
            # Rows fill unevenly, so the average one is left a third empty.
            per_row = int(np.iinfo(kind).max / typical * 2 / 3)
            if per_row >= _FEWEST_PER_SPILL:
                spills = -(-len(deltas) // (per_row * prime))
                return cls(prime, kind, -(-len(deltas) // spills))
        return None

    def add_bit_tests(
        self,
        counters: Ints,
        bits: int,
        rows: Rows,
        keys: Keys,
        deltas: Ints,
        turn: AbstractContextManager[object],
    ) -> None:
        """What `accumulate.add_bit_tests` does. It holds `turn` while it writes to `counters`."""
        prime, refused = len(self.sums), np.empty(self.span, int64)
        for start in range(0, len(keys), self.span):
            part = slice(start, start + self.span)
            words = [frozen(word) for word in keys[part].T]
            for block, located in enumerate(rows[:, part]):
                target = counters[block * prime * (1 + bits) :]
                # Whether a delta fits does not depend on the key, so each word refuses the same.
                for number, word in enumerate(words):
                    count = _gather(self.tests, self.sums, located, word, deltas[part], refused)
                    with turn:
                        _spill(self.tests, self.sums, target, bits, number * _WORD)
                if count:
                    left = start + refused[:count]
                    updates = frozen(keys.take(left, axis=0)), frozen(deltas[left])
                    with turn:
                        add_bit_tests(target, prime, bits, rows[block, left][None], *updates)


@kernel
def _gather(tests: Narrow, sums: Ints, rows: Rows, words: Keys, deltas: Ints, refused: Ints) -> int:
    """Stage the deltas that fit, list the positions of the others, and return how many they are.

    A row's entry in `sums` is its gross weight × 2^32 plus its total: one addition keeps both.
    """
    limit = uint64(np.iinfo(tests.dtype).max)
    count = 0
    for i in range(len(deltas)):
        row, delta, word = uint64(rows[i]), deltas[i], words[i]
        if uint64(abs(delta)) + uint64(sums[row] + 2**31 >> 32) > limit:
            refused[uint64(count)] = i
            count += 1
            continue
        sums[row] += (abs(delta) << 32) + delta
        narrow = tests.dtype.type(delta)
        for bit in range(0, _WORD, LANES):
            at = int64(row) * _WORD + bit
            store(tests, at, plus(load(tests, at), where(word >> uint64(bit), narrow)))
    return count


@kernel
def _spill(tests: Narrow, sums: Ints, counters: Ints, bits: int, lowest: int) -> None:
    """Move the staged tests of the bits from `lowest` up into the counters, leaving zeros."""
    for row in range(len(sums)):
        first = row * (1 + bits)
        if lowest == 0:
            counters[first] += np.int32(sums[row])
        sums[row] = 0
        for bit in range(0, min(bits - lowest, _WORD), LANES):
            at, target = row * _WORD + bit, first + 1 + lowest + bit
            store(counters, target, plus(load(counters, target), load(tests, at)))
            store(tests, at, 0)
