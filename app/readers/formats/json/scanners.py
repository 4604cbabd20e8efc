"""Two compiled passes over JSON, for what msgspec does not offer.

It gives values but not their places, takes a document only whole, and makes an object of each
number.
"""

import numpy as np

from sketch.arrays import INT64_MAX, Bytes, Ints, Keys
from sketch.kernels.compiler import helper, kernel
from sketch.kernels.numerals import read_digits

LF, CR, TAB, SPACE, QUOTE, COMMA, COLON, MINUS, ZERO, BACKSLASH = b'\n\r\t ",:-0\\'
OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT = b"[]{}"

# What is noted of a value.
START, END, LINE, DEPTH = range(4)

# Where a value ends: at any line feed, at one outside all brackets, or at a comma or at this
# bracket, which closes the list or the object that it is in.
BY_LINE, BY_VALUE, IN_LIST, IN_OBJECT = -2, -1, CLOSE_LIST, CLOSE_OBJECT

_BYTES_AT_ONCE = 2**19
_SAFE_DIGITS = 19  # A number of so many always fits 64 bits, unsigned.


@kernel
def find_values(data: Bytes, mode: int, values: Ints) -> tuple[int, int, int, bool, int, int, int]:
    """Note the first values of `data`. Only brackets and strings are followed.

    Returns how many were noted, the bytes and lines used, and whether their list or object was
    closed. Then come the greatest size and depth, and the number of their fields, which is
    negative if some value's brackets or quotes do not pair up.
    """
    count = used = used_lines = line = depth = deepest = colons = 0
    longest = deepest_of_all = fields = 0
    start = start_line = at = -1
    in_string = closed = False
    while (at := at + 1) < len(data):
        byte = data[np.uint64(at)]  # Unsigned indices spare numba's test for a negative one.
        if in_string:
            while byte not in (QUOTE, LF) and at + 1 < len(data):
                at += 1
                if byte == BACKSLASH and data[np.uint64(at)] != LF:
                    byte = SPACE
                else:
                    byte = data[np.uint64(at)]
            if byte != LF:
                in_string = False
                continue
        outside = depth <= 0 and not in_string
        if mode > 0:
            ends = outside and byte in (COMMA, mode)
        else:
            ends = byte == LF and (outside or mode == BY_LINE)
        if start < 0 and (mode > 0 if ends else not _is_space(byte)):
            start, start_line = at, line
        line += byte == LF
        if not ends:
            in_string |= byte == QUOTE
            colons += byte == COLON and depth == 1
            # Setting bit 5 turns a square bracket into the matching brace.
            depth += int(byte | 32 == OPEN_OBJECT) - int(byte | 32 == CLOSE_OBJECT)
            deepest = max(deepest, depth)
            continue
        if start >= 0:
            if depth or in_string:
                deepest, colons = 0, -len(data)
            values[count, START], values[count, END] = start, at
            values[count, LINE], values[count, DEPTH] = start_line, deepest
            longest, deepest_of_all = max(longest, at - start), max(deepest_of_all, deepest)
            count, fields = count + 1, fields + colons
        used, used_lines, closed = at + 1, line, byte == mode
        if closed or count == len(values) or used >= _BYTES_AT_ONCE:
            break
        start, depth, deepest, colons, in_string = -1, 0, 0, 0, False
    return count, used, used_lines, closed, longest, deepest_of_all, fields


@kernel
def read_integers(data: Bytes, values: Keys) -> tuple[int, int, int, bool]:
    """Read the next elements of a list, for as long as they are integers of one 64-bit type.

    Returns their number, the bytes and lines used, which end with a comma or with the list's
    bracket, and whether the type is unsigned. Negative values are in two's complement.
    """
    ten, most = np.uint64(10), np.uint64((2**64 - 1) // 10)
    count = used = used_lines = 0
    signed = unsigned = False
    while count < len(values) and not (used and data[used - 1] == CLOSE_LIST):
        at, lines = _after_spaces(data, used, used_lines)
        negative = at < len(data) and data[np.uint64(at)] == MINUS
        first = at = at + negative
        at, leading = read_digits(data, at, min(at + _SAFE_DIGITS, len(data)))
        value = np.uint64(leading)
        while at < len(data) and data[np.uint64(at)] ^ ZERO < 10:
            digit = np.uint64(data[np.uint64(at)] ^ ZERO)
            if value >= most and (value > most or digit > np.uint64(5)):
                return count, used, used_lines, unsigned
            value = value * ten + digit
            at += 1
        if at == first or (data[np.uint64(first)] == ZERO and at > first + 1):
            break
        at, lines = _after_spaces(data, at, lines)
        large = bool(value > np.uint64(INT64_MAX))
        if at == len(data) or data[np.uint64(at)] not in (COMMA, CLOSE_LIST):
            break
        if (signed | negative) & (unsigned | large):
            break
        signed, unsigned = signed | negative, unsigned | large
        values[count] = np.uint64(0) - value if negative else value
        count, used, used_lines = count + 1, at + 1, lines
    return count, used, used_lines, unsigned


@helper
def _is_space(byte: int) -> bool:
    return byte <= SPACE and byte in (SPACE, LF, CR, TAB)


@helper
def _after_spaces(data: Bytes, at: int, lines: int) -> tuple[int, int]:
    while at < len(data) and _is_space(data[np.uint64(at)]):
        lines += data[np.uint64(at)] == LF
        at += 1
    return at, lines
