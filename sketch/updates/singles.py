"""Updates that come one a call, gathered in plain Python until they are worth a batch.

Only the usual spellings are gathered: those that `Batch.encode` is sure to take. Anything else goes
to it at once, so it alone refuses, and in the call that brought the fault.
"""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from ipaddress import IPv4Address, IPv6Address
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import Any
from uuid import UUID

import numpy as np

from sketch.settings import Settings
from sketch.updates.batch import Batch
from sketch.updates.times import FIRST_IN_MILLISECONDS

MAX_KEYS = 1 << 13

_MAX_CHARACTERS = 512
_INTEGERS = frozenset({int, *(np.dtype(code).type for code in np.typecodes["AllInteger"])})
_FLOATS = frozenset({float, np.float64})
_EPOCH, _MILLISECOND = datetime.fromtimestamp(0, UTC), timedelta(milliseconds=1)
_UUID = re.compile(r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")


class Singles:
    """Sums by key, in units. Whoever owns one must apply it before any other use of the sketch."""

    def __init__(self, settings: Settings) -> None:
        self.sums: dict[Any, int] = {}
        self._gross = 0
        self._settings = settings
        self._scale: int = 10**settings.decimals
        self._plain = _PLAIN[settings.key_type]
        self._universe = settings.columns

    def add(self, key: Any, delta: Any, room: int) -> bool:
        """Gather an update if it is usual, and keeps the sum of |delta| within `room`."""
        if type(delta) in _INTEGERS:
            units = int(delta) * self._scale
        elif type(delta) in _FLOATS and abs(delta := float(delta)) * self._scale < 1e15:
            # No other number of 15 digits has the same float, so this is the number as written.
            units = round(delta * self._scale)
            if units / self._scale != delta:
                return False
        else:
            return False
        sums, gross = self.sums, self._gross + abs(units)
        if gross > room or len(sums) >= MAX_KEYS:
            return False
        if (key := self._plain(key, self._universe)) is None:
            return False
        self._gross = gross
        sums[key] = sums.get(key, 0) + units
        return True

    def take(self) -> Batch:
        """Hand over the updates, and forget them."""
        keys = Batch.encode(self._settings, list(self.sums))
        batch = Batch(keys.keys, np.fromiter(self.sums.values(), np.int64), keys.names)
        self.sums, self._gross = {}, 0
        return batch


def usual_time(time: Any) -> int | None:
    """The milliseconds of a Unix time, or of a `datetime` with a zone."""
    if type(time) is int and time >= 0:
        return time * 1000 if time < FIRST_IN_MILLISECONDS else time
    if type(time) is float and 0 <= time < FIRST_IN_MILLISECONDS:
        ms = int(time * 1000)
        return ms if ms / 1000 <= time < (ms + 1) / 1000 else None
    if type(time) is datetime and time.utcoffset() is not None:
        return (time - _EPOCH) // _MILLISECOND
    return None


def _integer(key: Any, universe: int) -> int | None:
    return int(key) if type(key) in _INTEGERS and 0 <= key < universe else None


def _text(key: Any, _: int) -> str | None:
    # What is printable has no lone surrogate.
    usual = type(key) is str and len(key) <= _MAX_CHARACTERS
    return key if usual and (key.isascii() or key.isprintable()) else None


def _ipv4(key: Any, universe: int) -> int | None:
    if type(key) is IPv4Address:
        return int(key)
    if type(key) is str:
        return None if (packed := _packed(AF_INET, key)) is None else int.from_bytes(packed)
    return _integer(key, universe)


def _ipv6(key: Any, _: int) -> bytes | None:
    if type(key) is str:
        return _packed(AF_INET6 if ":" in key else AF_INET, key)
    if type(key) is IPv4Address or (type(key) is IPv6Address and key.scope_id is None):
        return key.packed
    return None


def _uuid(key: Any, _: int) -> bytes | None:
    if type(key) is str and _UUID.fullmatch(key):
        return bytes.fromhex(key.replace("-", ""))
    return key.bytes if type(key) is UUID else None


def _packed(family: int, text: str) -> bytes | None:
    """Of an address in its canonical spelling: systems differ in what else they take."""
    try:
        packed = inet_pton(family, text)
    except (OSError, ValueError):
        return None
    return packed if inet_ntop(family, packed) == text else None


_PLAIN: dict[str, Callable[[Any, int], object]] = {
    "integer": _integer,
    "text": _text,
    "ipv4": _ipv4,
    "ipv6": _ipv6,
    "uuid": _uuid,
}
