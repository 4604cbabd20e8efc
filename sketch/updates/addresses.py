"""IP addresses and UUIDs as column numbers. Bytes are always the packed, big-endian form."""

import re
from ipaddress import IPv4Address, IPv6Address
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from sketch.arrays import Keys, Mask
from sketch.kernels.addresses import IPV4_MAPPED, read_addresses, read_uuids
from sketch.updates import containers

_LOOKS_OCTAL = re.compile(r'[".:]0\d+\.|\.0\d+"')


def encode_ipv4(values: containers.Column) -> Keys:
    keys, bad = _read_addresses(values)
    bad |= (keys[:, 1] != 0) | (keys[:, 0] >> 32 != IPV4_MAPPED >> 32)
    why = 'is not an IPv4 address; write it like 192.0.2.1, or use key_type="ipv6" for both kinds'
    containers.refuse(bad, "key", values, lambda at: _explain(values[at], why))
    return keys[:, :1] ^ np.uint64(IPV4_MAPPED)


def encode_ipv6(values: containers.Column) -> Keys:
    keys, bad = _read_addresses(values)
    why = "is not an IP address; write it like 2001:db8::1 or 192.0.2.1, with no port, zone or mask"
    containers.refuse(bad, "key", values, lambda at: _explain(values[at], why))
    return keys


def encode_uuid(values: containers.Column) -> Keys:
    if containers.is_binary(values):
        keys, bad = _unpack(values)
    else:
        keys, bad = _blank(len(values))
        texts = values if containers.is_text(values) else containers.formatted(values, _uuid_text)
        read_uuids(*containers.buffers(texts), keys, bad)
    why = "is not a UUID; give 32 hex digits, plain or grouped 8-4-4-4-12, or 16 bytes"
    containers.refuse(bad, "key", values, why)
    return keys


def format_ipv6(number: int) -> str:
    """RFC 5952, but IPv4 as IPv4: the one case that Python's versions spell differently."""
    address = IPv6Address(number)
    return str(address.ipv4_mapped or address)


def _read_addresses(values: containers.Column) -> tuple[Keys, Mask]:
    if containers.is_binary(values):
        keys, bad = _unpack(values)
        offsets, data = containers.buffers(values)
        short = np.diff(offsets) == 4
        quads = data[offsets[:-1][short, None] + np.arange(4)].view(">u4")[:, 0]
        keys[short, 0] = quads | np.uint64(IPV4_MAPPED)
        return keys, bad & ~short
    keys, bad = _blank(len(values))
    texts = values if containers.is_text(values) else containers.formatted(values, _address_text)
    read_addresses(*containers.buffers(texts), np.zeros(8, np.int64), keys, bad)
    return keys, bad


def _unpack(values: pa.Array) -> tuple[Keys, Mask]:
    """The values of 16 bytes as keys, and which values have another length."""
    offsets, data = containers.buffers(values)
    lengths = np.diff(offsets)
    whole = lengths == 16
    data = data[offsets[0] : offsets[-1]]
    packed = data if whole.all() else data[np.repeat(whole, lengths)]
    keys, _ = _blank(len(values))
    keys[whole] = packed.view(">u8").reshape(-1, 2)[:, ::-1]
    return keys, ~whole


def _blank(count: int) -> tuple[Keys, Mask]:
    return np.zeros((count, 2), np.uint64), np.zeros(count, bool)


def _address_text(value: Any) -> str | None:
    if isinstance(value, bytes | bytearray) and len(value) in (4, 16):
        value = (IPv4Address if len(value) == 4 else IPv6Address)(bytes(value))
    if isinstance(value, IPv4Address | IPv6Address):
        return str(value)
    return value if isinstance(value, str) else None


def _uuid_text(value: Any) -> str | None:
    if isinstance(value, bytes | bytearray) and len(value) == 16:
        return value.hex()
    if isinstance(value, UUID):
        return value.hex
    return value if isinstance(value, str) else None


def _explain(value: object, otherwise: str) -> str:
    if _LOOKS_OCTAL.search(containers.quote(value)):
        return "has a leading zero, which some programs read as octal; write it without"
    return otherwise
