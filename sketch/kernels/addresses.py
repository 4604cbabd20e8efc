"""IP addresses and UUIDs in text, read as 128-bit numbers: the low word, then the high."""

import numpy as np

from sketch.arrays import Bytes, Ints, Keys, Mask
from sketch.kernels.compiler import kernel, scanner
from sketch.kernels.numerals import LOWER_CASE, MINUS, POINT, ZERO, read_digits, trimmed

IPV4_MAPPED = 0xFFFF << 32

_COLON, _OPEN_SQUARE, _CLOSE_SQUARE, _OPEN_CURLY, _CLOSE_CURLY = b":[]{}"
_URN = np.frombuffer(b"urn:uuid:", np.uint8)
_NOT_HEX = 16
_HEX = np.array(
    [int(chr(c), 16) if chr(c) in "0123456789abcdefABCDEF" else _NOT_HEX for c in range(256)]
)


@scanner
def _dotted_quad(data: Bytes, at: int, end: int) -> int:
    """The address, or −1. A leading zero is refused: some programs read it as octal."""
    address = 0
    for part in range(4):
        stop, octet = read_digits(data, at, end)
        if not 1 <= stop - at <= 3 or (stop - at > 1) & (data[at] == ZERO):
            return -1
        ended = stop == end if part == 3 else stop < end and data[stop] == POINT
        if octet > 255 or not ended:
            return -1
        address = address << 8 | octet
        at = stop + 1
    return address


@scanner
def _ipv6_groups(data: Bytes, at: int, end: int, groups: Ints) -> bool:
    """Fill in the eight 16-bit groups; false if the text is no IPv6 address."""
    count, gap = 0, -1
    if end - at >= 2 and data[at] == _COLON and data[at + 1] == _COLON:
        gap = 0
        at += 2
    while at < end:
        stop, group = at, 0
        while stop < end and _HEX[data[stop]] != _NOT_HEX:
            group = group << 4 | _HEX[data[stop]]
            stop += 1
        if stop < end and data[stop] == POINT:
            quad = _dotted_quad(data, at, end)
            if quad < 0 or count > 6:
                return False
            groups[count], groups[count + 1] = quad >> 16, quad & 0xFFFF
            count += 2
            break
        if count == 8 or not 1 <= stop - at <= 4:
            return False
        groups[count] = group
        count += 1
        at = stop + 1
        if stop < end and (data[stop] != _COLON or at == end):
            return False
        if at < end and data[at] == _COLON and gap < 0:
            gap = count
            at += 1
    if gap < 0:
        return count == 8
    zeros = 8 - count
    for i in range(7, gap - 1, -1):
        groups[i] = groups[i - zeros] if i - zeros >= gap else 0
    return zeros > 0


@kernel
def read_addresses(offsets: Ints, data: Bytes, groups: Ints, keys: Keys, bad: Mask) -> None:
    """IPv4 address a becomes ::ffff:a. `groups` is room for eight numbers."""
    for row in range(len(bad)):
        at, end = trimmed(data, offsets[row], offsets[row + 1])
        quad = _dotted_quad(data, at, end)
        low, high = IPV4_MAPPED | quad, 0
        if quad < 0:
            if end - at >= 2 and data[at] == _OPEN_SQUARE and data[end - 1] == _CLOSE_SQUARE:
                at, end = at + 1, end - 1
            bad[row] = not _ipv6_groups(data, at, end, groups)
            for i in range(4):
                high, low = high << 16 | groups[i], low << 16 | groups[4 + i]
        keys[row, 0], keys[row, 1] = low, high


@kernel
def read_uuids(offsets: Ints, data: Bytes, keys: Keys, bad: Mask) -> None:
    """32 hex digits, plain or grouped 8-4-4-4-12; bare, in braces or after `urn:uuid:`."""
    for row in range(len(bad)):
        at, end = trimmed(data, offsets[row], offsets[row + 1])
        wrong = False
        if end - at >= 2 and data[at] == _OPEN_CURLY and data[end - 1] == _CLOSE_CURLY:
            at, end = at + 1, end - 1
        elif end - at > 36:
            for letter in _URN:
                wrong |= data[at] != letter and (
                    letter == _COLON or data[at] | LOWER_CASE != letter
                )
                at += 1
        grouped = end - at == 36
        if not grouped and end - at != 32:
            bad[row] = True
            continue
        low = high = 0
        for place in range(32):
            if grouped and 8 <= place <= 20 and place % 4 == 0:
                wrong |= data[at] != MINUS
                at += 1
            digit = _HEX[data[at]]
            wrong |= digit == _NOT_HEX
            high, low = high << 4 | (low >> 60 & 15), low << 4 | digit
            at += 1
        keys[row, 0], keys[row, 1], bad[row] = low, high, wrong
