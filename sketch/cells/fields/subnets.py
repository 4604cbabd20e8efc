"""Choosing the subnets, each at its own length, that describe where some traffic comes from.

Traffic is taken to be spread evenly over each chosen subnet, apart from the chosen ones inside it.
The next to be chosen is the one that most improves that picture, by the likelihood ratio.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from sketch.arrays import Floats
from sketch.cells.fields.values import Value

# A subnet is set apart from the one around it if it is this many times as dense, ...
_DENSER = 4
# ... if it has this share of that one's traffic, ...
_LEAST_SHARE = 0.01
# ... and if it is not one of a crowd: this many of its length, with a quarter as much or more.
_CROWD = 8
# A subnet gives way to its half, if that has this share of its traffic.
_NEARLY_ALL = 0.8
# Nearly all IPv6 addresses in use share their first bits, so those say nothing.
_SHORTEST = {"ipv4": 1, "ipv6": 16}

Measure = Callable[[Sequence[Value]], list[int]]


def choose(heavy: Iterable[Value], measure: Measure, sign: int, count: int) -> list[Value]:
    """About `count` subnets or more for each family, with totals of `sign`, or of either if 0.

    `heavy` are the heaviest subnets at the counted lengths, and `measure` gives any one's total.
    """
    chosen: list[Value] = []
    heavy = list(heavy)
    for root in sorted({subnet.with_bits("") for subnet in heavy}):
        ours = {subnet.text for subnet in heavy if subnet.kind == root.kind}
        prefixes = sorted(_with_ancestors(ours))
        totals = np.array(measure([root.with_bits(bits) for bits in prefixes]), float)
        for each in (sign,) if sign else (1, -1):
            found = (prefixes[at] for at in _Tree(prefixes, each * totals).choose(count))
            chosen += (root.with_bits(bits) for bits in found if len(bits) >= _SHORTEST[root.kind])
    return list(dict.fromkeys(chosen))


def directly_inside(subnets: Sequence[Value]) -> dict[Value, list[Value]]:
    """For each subnet, those of the others whose totals its own leaves out."""
    inside: dict[Value, list[Value]] = {subnet: [] for subnet in subnets}
    around: list[Value] = []
    for subnet in sorted(subnets):
        while around and not around[-1].holds(subnet):
            around.pop()
        if around:
            inside[around[-1]].append(subnet)
        around.append(subnet)
    return inside


def _with_ancestors(prefixes: Iterable[str]) -> set[str]:
    found = {""}
    for bits in prefixes:
        while bits not in found:
            found.add(bits)
            bits = bits[:-1]
    return found


class _Tree:
    """Prefixes in order, so that those inside number `i` follow it, up to `_ends[i]`.

    The first is the empty one, which counts as chosen. `_left` is each one's total without the
    chosen ones inside it, and `_owners` the nearest chosen one around it, or itself.
    """

    def __init__(self, prefixes: list[str], totals: Floats) -> None:
        self._lengths = np.array([len(bits) for bits in prefixes])
        self._ends = np.array([bisect_left(prefixes, bits + "2") for bits in prefixes])
        self._owners = np.zeros(len(prefixes), np.int64)
        self._left = totals
        # In a difference, falls must not hide how much has risen.
        self._whole = max(totals[self._lengths == 4].clip(0).sum(), totals.max())

    def choose(self, count: int) -> list[int]:
        chosen: list[int] = []
        is_open = self._lengths > 0
        # Some will turn out to be empty but for the subnets that are chosen inside them later.
        while len(chosen) < 3 * count + 16:
            gains = self._gains() * is_open
            best = int(gains.argmax())
            if gains[best] <= 0:
                break
            is_open[best] = False
            if not self._is_in_crowd(best):
                chosen.append(best)
                self._set_apart(best)
        return [self._narrowed(at) for at in chosen if self._left[at] > 0]

    def _gains(self) -> Floats:
        """The logarithm of the likelihood ratio, or 0 for those that cannot be set apart."""
        owners, left = self._owners, self._left
        around = np.maximum(np.where(owners == 0, self._whole, left[owners]), left)
        share = np.exp2(self._lengths[owners] - self._lengths)
        stands_out = (left > 0) & (left >= _DENSER * share * around)
        stands_out &= (owners == 0) | (left >= _LEAST_SHARE * around)
        gains, at = np.zeros(len(left)), np.flatnonzero(stands_out)
        expected = share[at] * around[at]
        gains[at] = left[at] * np.log(left[at] / expected) - (left[at] - expected)
        return gains

    def _is_in_crowd(self, at: int) -> bool:
        if (owner := self._owners[at]) == 0:
            return False
        alike = (self._owners == owner) & (self._lengths == self._lengths[at])
        return bool(np.count_nonzero(alike & (4 * self._left >= self._left[at])) >= _CROWD)

    def _set_apart(self, at: int) -> None:
        owner, owners = self._owners[at], self._owners
        is_around = (self._ends[:at] > at) & (owners[:at] == owner)
        self._left[:at][is_around] -= self._left[at]
        inside = owners[at : self._ends[at]]
        inside[inside == owner] = at

    def _narrowed(self, at: int) -> int:
        """The longest prefix inside a chosen one that has nearly all that is left of it."""
        inside = np.arange(at, self._ends[at])
        holds = (self._owners[inside] == at) & (self._left[inside] >= _NEARLY_ALL * self._left[at])
        return int(inside[holds][self._lengths[inside][holds].argmax()])
