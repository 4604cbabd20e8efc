"""Updates as the columns of a JSON body, encoded as soon as they are given.

So a waiting update takes only its few bytes, and keeps none of the caller's objects alive.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from math import isfinite
from numbers import Integral, Real
from time import time_ns
from uuid import UUID

import msgspec

_encode = msgspec.json.Encoder().encode
_cells = msgspec.json.Decoder(list[msgspec.Raw]).decode


def encode_key(key: object) -> bytes:
    """Raises `ValueError` for what no sketch takes, as do those below."""
    if type(key) is str or type(key) is int:
        return _encode(key)
    if isinstance(key, str):
        return _encode(str.__str__(key))  # Not str(key), which for an Enum is its name.
    if isinstance(key, bytes | bytearray):
        return _encode(key.decode())
    if isinstance(key, UUID | IPv4Address | IPv6Address):
        return _encode(str(key))
    if isinstance(key, Integral) and not isinstance(key, bool):
        return _encode(int(key))
    raise ValueError(f"a key is {_kind(key)}; give text, an integer, an IP address or a UUID")


def encode_group(group: object) -> bytes:
    if isinstance(group, str | bytes | bytearray | Integral) and not isinstance(group, bool):
        return encode_key(group)
    raise ValueError(f"a group is {_kind(group)}; give text or an integer")


def encode_number(number: object, role: str = "delta") -> bytes:
    """Never rounded or summed here, so that the sketch's own `decimals` decide."""
    if type(number) is int or (type(number) is float and isfinite(number)):
        return _encode(number)
    if isinstance(number, Decimal | str | Real) and not isinstance(number, bool):
        return _encode(str(number))
    raise ValueError(f"a {role} is {_kind(number)}; give a number")


def encode_time(time: object) -> bytes:
    if time is None:
        return _encode(time_ns() // 1_000_000)
    if isinstance(time, date):
        return _encode(time.isoformat())
    return encode_number(time, "time")


def _kind(value: object) -> str:
    return "None" if value is None else f"of type {type(value).__name__}"


@dataclass(slots=True)
class JsonBatch:
    """Each value in a column has a comma before it.

    `timed` means that the caller gave the times. Otherwise they are those of the calls, which only
    an event clock reads. `grouped` means that the caller gave groups; if not, that column is empty.
    `fault` is why the service refused one of the updates, once it has.
    If an attempt before that went unanswered, `doubted` has its headers. With the same key and
    ticket, the good updates count only if that attempt did not.
    """

    timed: bool
    grouped: bool = False
    fault: str | None = None
    count: int = 0
    nbytes: int = 0
    keys: bytearray = field(default_factory=bytearray)
    deltas: bytearray = field(default_factory=bytearray)
    times: bytearray = field(default_factory=bytearray)
    groups: bytearray = field(default_factory=bytearray)
    doubted: Mapping[str, str] | None = field(default=None, kw_only=True)

    def body(self) -> bytes:
        groups = b',"groups":%b' if self.grouped else b""
        return (b'{"keys":%b,"deltas":%b,"times":%b' + groups + b"}") % self._arrays()

    def halves(self) -> list["JsonBatch"]:
        columns = [_cells(array) for array in self._arrays()]
        halves = []
        for half in slice(self.count // 2), slice(self.count // 2, None):
            parts = [bytearray(b",").join([b"", *cells[half]]) for cells in columns]
            count, nbytes = len(columns[0][half]), sum(map(len, parts))
            halves.append(JsonBatch(self.timed, self.grouped, self.fault, count, nbytes, *parts))
        return halves

    def _arrays(self) -> tuple[bytes, ...]:
        columns = self.keys, self.deltas, self.times, *([self.groups] if self.grouped else [])
        return tuple(b"[" + column[1:] + b"]" for column in columns)
