"""Numbers of any type as exact decimals: what integer keys, deltas and Unix times share."""

from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketch.arrays import Bytes, Keys, Mask
from sketch.kernels.numerals import read_numerals
from sketch.updates import containers

_BEYOND_ANY_RANGE = 10**40  # Python refuses to print an integer of thousands of digits.


class Numerals(NamedTuple):
    """⌊|value| × 10^places⌋, the sign, and a code from `kernels.numerals` for the rest."""

    magnitudes: Keys
    negative: Mask
    rests: Bytes


def read(values: containers.Column, places: int) -> Numerals:
    """Read each value as it is written; a float is written as its shortest representation."""
    count = len(values)
    found = Numerals(np.empty(count, np.uint64), np.empty(count, bool), np.empty(count, np.uint8))
    read_numerals(
        *containers.buffers(_as_text(values)), places, found.magnitudes, found.negative, found.rests
    )
    return found


def format_number(value: Any) -> str | None:
    """A number, or text, as text. Booleans and durations are not numbers here."""
    if isinstance(value, bool | np.timedelta64):
        return None
    if isinstance(value, int):
        return int.__repr__(max(-_BEYOND_ANY_RANGE, min(value, _BEYOND_ANY_RANGE)))
    if isinstance(value, str):
        return value
    return str(value) if isinstance(value, float | Decimal | np.integer | np.floating) else None


def _as_text(values: containers.Column) -> pa.Array:
    if containers.is_text(values):
        return values
    if isinstance(values, np.ndarray) and values.dtype.char in "fd":
        return pa.array(values).cast(pa.large_string())
    return containers.formatted(values, format_number)
