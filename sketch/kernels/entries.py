"""The storage of a name table: entries in columns, found through an open-addressed index."""

import copy
import secrets
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
from numpy import int64, uint64
from numpy.typing import NDArray

from sketch.arrays import Bytes, Ints, Mask
from sketch.kernels.compiler import frozen, helper, kernel
from sketch.kernels.fingerprint import buffers
from sketch.kernels.lanes import prefetch

Fingerprints = NDArray[np.uint64]
Index = NDArray[np.uint32]

# What an entry is charged beside its name: a fingerprint, a tally and an offset.
OVERHEAD = 24
_AHEAD = 32


class Named(NamedTuple):
    """Updates with names: that of `keys[i]` is `text[starts[i] : ends[i]]`."""

    keys: Fingerprints
    deltas: Ints
    starts: Ints
    ends: Ints
    text: Bytes

    @classmethod
    def of(cls, keys: Fingerprints, deltas: Ints, texts: pa.Array, places: Ints | slice) -> "Named":
        """The names are `texts[places]`."""
        offsets, text = buffers(texts)
        starts, ends = offsets[:-1][places].astype(int64), offsets[1:][places].astype(int64)
        return cls(keys, deltas, starts, ends, text)

    @property
    def charges(self) -> Ints:
        return self.ends - self.starts + OVERHEAD

    def take(self, which: Ints | slice) -> "Named":
        keys, deltas, starts, ends, text = self
        return Named(keys[which], deltas[which], starts[which], ends[which], text)


class Entries:
    """Room for a fixed number of names and of their bytes. Each key has one entry at most."""

    def __init__(self, names: int = 0, text_bytes: int = 0) -> None:
        self.count = 0
        self.keys = np.empty(names, uint64)
        self.tallies = np.empty(names, int64)
        self.offsets = np.zeros(names + 1, int64)
        self.text = np.empty(text_bytes, np.uint8)
        # 2^b slots, under half in use. One in use holds its entry's number plus one in the low b
        # bits, and the rest of its key's hash above, which settles most probes without the key.
        self._index = np.zeros(2 << names.bit_length(), np.uint32)
        # The seed may be public. A secret multiplier keeps chosen names from crowding the index.
        self._salt = uint64(secrets.randbits(64) | 1)

    @property
    def nbytes(self) -> int:
        arrays = self.keys, self.tallies, self.offsets, self.text, self._index
        return sum(array.nbytes for array in arrays)

    def copy(self) -> "Entries":
        twin = Entries.__new__(Entries)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        return twin

    def held(self) -> Named:
        """A view of the entries, with their tallies as deltas."""
        count, offsets = self.count, self.offsets
        starts, ends = offsets[:count], offsets[1 : count + 1]
        return Named(self.keys[:count], self.tallies[:count], starts, ends, self.text)

    def name(self, entry: int) -> str:
        return self.text[self.offsets[entry] : self.offsets[entry + 1]].tobytes().decode()

    def find(self, keys: Fingerprints) -> Ints:
        """The entry of each key, or −1."""
        return _find(self._index, self._salt, self.keys, frozen(keys))

    def tally(self, keys: Fingerprints, deltas: Ints) -> Mask:
        """Tally the updates whose keys have an entry, and say which they are."""
        found = self.find(keys)
        at = np.flatnonzero(held := found >= 0)
        np.add.at(self.tallies, found[at], deltas[at])
        return held

    def add(self, updates: Named, longest: int, limit: int) -> int:
        """Tally updates, giving an entry to each new name of at most `longest` bytes.

        Stops at a name that has no room or would take the charges past `limit`, and returns the
        number of updates before it.
        """
        table = self._index, self._salt, self.keys, self.tallies, self.offsets, self.text
        new: list[Any] = [frozen(cast(Any, column)) for column in updates]
        done, self.count = _add(*table, self.count, longest, limit, *new)
        return done


@kernel
def _find(index: Index, salt: uint64, keys: Fingerprints, wanted: Fingerprints) -> Ints:
    found = np.empty(len(wanted), int64)
    mask = uint64(len(index) - 1)
    for i in range(len(wanted)):
        prefetch(index, _hash(wanted[min(i + _AHEAD, len(wanted) - 1)], salt) & mask)
        _, found[i] = _seek(index, keys, wanted[i], _hash(wanted[i], salt))
    return found


@kernel
def _add(
    index: Index,
    salt: uint64,
    keys: Fingerprints,
    tallies: Ints,
    offsets: Ints,
    text: Bytes,
    count: int,
    longest: int,
    limit: int,
    new_keys: Fingerprints,
    deltas: Ints,
    starts: Ints,
    ends: Ints,
    new_text: Bytes,
) -> tuple[int, int]:
    mask = uint64(len(index) - 1)
    for i in range(len(new_keys)):
        ahead = min(i + _AHEAD, len(new_keys) - 1)
        prefetch(index, _hash(new_keys[ahead], salt) & mask)
        prefetch(new_text, starts[ahead])
        hashed = _hash(new_keys[i], salt)
        slot, entry = _seek(index, keys, new_keys[i], hashed)
        source, target, length = starts[i], offsets[count], ends[i] - starts[i]
        if entry >= 0:
            tallies[entry] += deltas[i]
        elif length <= longest:
            end = target + length
            if count == len(keys) or end > len(text) or end + (count + 1) * OVERHEAD > limit:
                return i, count
            for byte in range(length):
                text[uint64(target + byte)] = new_text[uint64(source + byte)]
            keys[count], tallies[count] = new_keys[i], deltas[i]
            count += 1
            offsets[count], index[slot] = end, hashed & ~mask | uint64(count)
    return len(new_keys), count


@helper
def _hash(key: uint64, salt: uint64) -> uint64:
    return key * salt >> uint64(32)


@helper
def _seek(index: Index, keys: Fingerprints, key: uint64, hashed: uint64) -> tuple[uint64, int]:
    """The slot and the entry of `key`, or the free slot where it belongs and −1."""
    mask = uint64(len(index) - 1)
    slot = hashed & mask
    while index[slot]:
        entry = (index[slot] & mask) - uint64(1)
        if (index[slot] ^ hashed) <= mask and keys[entry] == key:
            return slot, int(int64(entry))
        slot = (slot + uint64(1)) & mask
    return slot, -1
