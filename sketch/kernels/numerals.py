"""Decimal numbers in text, read exactly."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sketch.arrays import Bytes, Ints, Keys, Mask
from sketch.kernels.compiler import kernel, scanner
from sketch.kernels.lanes import word_at

# What lay beyond the last digit kept, or why there is no value.
EXACT, BELOW_HALF, HALF, ABOVE_HALF, TOO_LARGE, MALFORMED = range(6)

SPACE, TAB, ZERO, PLUS, MINUS, POINT = b" \t0+-."
LOWER_CASE = 0x20
_E = ord("e")
_TENTH, _LAST_DIGIT = divmod(2**64 - 1, 10)
_SAFE_DIGITS = 18
_EACH_BYTE = 0x0101010101010101
_POWERS_OF_TEN = 10 ** np.arange(9)
_HUGE_EXPONENT = 10**12  # Beyond the length of any text, so saturating here changes no answer.


@scanner
def trimmed(data: Bytes, start: int, end: int) -> tuple[int, int]:
    while start < end and data[np.uint64(start)] in (SPACE, TAB):
        start += 1
    while start < end and data[np.uint64(end - 1)] in (SPACE, TAB):
        end -= 1
    return start, end


@scanner
def digits_end(data: Bytes, at: int, end: int) -> int:
    return read_digits(data, at, end)[0]


@scanner
def read_digits(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The end of the digits from `at`, and their value modulo 2^64.

    They are read eight at a time, since a loop over bytes mispredicts the end of most numbers.
    """
    value = 0
    while at + 8 <= len(data):
        word = np.int64(word_at(data, at)) ^ ZERO * _EACH_BYTE
        over_nine = (word | word + 6 * _EACH_BYTE) & ~(15 * _EACH_BYTE)
        count = min(trailing_zeros(over_nine) >> 3, end - at)
        if count > 0:
            value = value * _POWERS_OF_TEN[np.uint64(count)] + _value_of(word << 64 - 8 * count)
            at += count
        if count < 8:
            return at, value
    while at < end and ZERO <= data[np.uint64(at)] <= ZERO + 9:
        value, at = 10 * value + data[np.uint64(at)] - ZERO, at + 1
    return at, value


@scanner
def _value_of(digits: np.int64) -> np.int64:
    """The number that has a digit in each byte. Neighbours are joined into pairs, then fours."""
    pairs = (digits * 10 + (digits >> 8)) & 0x00FF00FF00FF00FF
    fours = (pairs * 100 + (pairs >> 16)) & 0x0000FFFF0000FFFF
    return (fours * 10_000 + (fours >> 32)) & 0xFFFFFFFF


@kernel
def read_numerals(
    offsets: Ints, data: Bytes, places: int, magnitudes: Keys, negative: Mask, rests: Bytes
) -> None:
    """Each text's ⌊|value| × 10^places⌋, its sign, and what was cut off."""
    for row in range(len(rests)):
        at, end = trimmed(data, offsets[row], offsets[row + 1])
        magnitudes[row], rests[row] = 0, MALFORMED
        negative[row] = at < end and data[at] == MINUS
        if at < end and (data[at] == MINUS or data[at] == PLUS):
            at += 1
        point, whole = read_digits(data, at, end)
        if at < point == end <= at + _SAFE_DIGITS and not places:  # By far the most usual.
            magnitudes[row], rests[row] = whole, EXACT
            continue
        stop = point
        if point < end and data[point] == POINT:
            stop = digits_end(data, point + 1, end)
        if point == at and stop <= point + 1:
            continue

        exponent = 0
        if stop < end:
            first = stop + 1
            if first < end and (data[first] == MINUS or data[first] == PLUS):
                first += 1
            if data[stop] | LOWER_CASE != _E or first == end or digits_end(data, first, end) < end:
                continue
            for i in range(first, end):
                exponent = min(10 * exponent + int(data[i]) - ZERO, _HUGE_EXPONENT)
            if data[first - 1] == MINUS:
                exponent = -exponent

        wanted = point - at + exponent + places  # Digits still to go before the cut.
        value, rest = np.uint64(0), EXACT
        while rest != TOO_LARGE and (at < stop or (wanted > 0 and value != 0)):
            if at == point and at < stop:
                at += 1
                continue
            digit = int(data[at]) - ZERO if at < stop else 0
            if wanted > 0:
                if value > np.uint64(_TENTH - (digit > _LAST_DIGIT)):
                    rest = TOO_LARGE
                value = value * np.uint64(10) + np.uint64(digit)
            elif wanted == 0 and digit >= 5:
                rest = HALF if digit == 5 else ABOVE_HALF
            elif digit:
                rest = ABOVE_HALF if rest >= HALF else BELOW_HALF
            at += 1
            wanted -= 1
        magnitudes[row], rests[row] = value, rest
