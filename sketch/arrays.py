"""The array types that pass between the parts of the library."""

import numpy as np
from numpy.typing import NDArray

# Column numbers, shape (n, words): C-contiguous, the low 64-bit word first.
Keys = NDArray[np.uint64]
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Bytes = NDArray[np.uint8]

INT64_MAX = 2**63 - 1


def keys_in(keys: Keys, wanted: Keys) -> Mask:
    """Which keys of one word are wanted. NumPy 2.0's other method fails from 2^63 up."""
    return np.isin(keys, wanted, kind="sort")
