"""IP addresses in cells, as 128 bits each. IPv4 address `a` is held as `::ffff:a`."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.readers.arrays import is_text, marking
from sketch.arrays import Keys, Mask
from sketch.errors import UpdateError
from sketch.updates.addresses import encode_ipv6

_WITH_PORT = r"^\s*([\d.]+|\[.*\]):\d{1,5}\s*$"


def parse_addresses(cells: pa.Array) -> tuple[Keys, Mask]:
    """The low and high bits of each cell, and which are addresses. Text may end with a port."""
    if cells.null_count:
        cells = cells.fill_null("" if is_text(cells) else b"")
    keys, valid = _parsed(cells)
    if is_text(cells) and not valid.all():
        rest = ~valid
        hosts = pc.replace_substring_regex(cells.filter(rest), _WITH_PORT, r"\1")
        keys[rest], valid[rest] = _parsed(hosts)
    return keys, valid


def _parsed(cells: pa.Array) -> tuple[Keys, Mask]:
    try:
        return encode_ipv6(cells), np.ones(len(cells), np.bool_)
    except UpdateError as error:
        keys, valid = np.zeros((len(cells), 2), np.uint64), ~marking(error.positions, len(cells))
        keys[valid] = encode_ipv6(cells.filter(valid))
        return keys, valid


def masked(keys: Keys, bits: int) -> Keys:
    """The first `bits` of each address."""
    high, low = divmod(2**128 - 2 ** (128 - bits), 2**64)
    return keys & np.array([low, high], np.uint64)


def packed(keys: Keys) -> pa.Array:
    """Each address as its 16 bytes, in network order."""
    data = pa.py_buffer(keys[:, ::-1].astype(">u8").tobytes())
    return pa.Array.from_buffers(pa.binary(16), len(keys), [None, data])
