"""Decimal numbers in text, read exactly."""

import numpy as np

from sketch.arrays import Bytes, Ints, Keys, Mask
from sketch.kernels.compiler import kernel, scanner

# What lay beyond the last digit kept, or why there is no value.
EXACT, BELOW_HALF, HALF, ABOVE_HALF, TOO_LARGE, MALFORMED = range(6)

SPACE, TAB, ZERO, PLUS, MINUS, POINT = b" \t0+-."
LOWER_CASE = 0x20
_E = ord("e")
_TENTH, _LAST_DIGIT = divmod(2**64 - 1, 10)
_SAFE_DIGITS = 18
_HUGE_EXPONENT = 10**12  # Beyond the length of any text, so saturating here changes no answer.


@scanner
def trimmed(data: Bytes, start: int, end: int) -> tuple[int, int]:
    while start < end and (data[start] == SPACE or data[start] == TAB):
        start += 1
    while start < end and (data[end - 1] == SPACE or data[end - 1] == TAB):
        end -= 1
    return start, end


@scanner
def digits_end(data: Bytes, at: int, end: int) -> int:
    return _whole_part(data, at, end)[0]


@scanner
def _whole_part(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The end of the digits from `at`, and their value if it fits."""
    value = 0
    while at < end and ZERO <= data[np.uint64(at)] <= ZERO + 9:
        value, at = 10 * value + data[np.uint64(at)] - ZERO, at + 1
    return at, value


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
        point, whole = _whole_part(data, at, end)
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
