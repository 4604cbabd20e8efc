"""The groups of a batch: a dictionary array of each name once, and a code for each update."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketch.errors import UpdateError
from sketch.updates import containers, frames, texts

Codes = NDArray[np.int32]


def encode(values: Any, count: int) -> pa.DictionaryArray:
    """The groups of `count` updates. They are taken as text keys are, and one stands for all."""
    if containers.is_single(values):
        try:
            return coded(np.zeros(count, np.int32), _texts(values))
        except UpdateError as error:
            raise UpdateError(error.reason) from None
    names = _texts(values)
    containers.require_one_each(len(names), count, "group")
    found = names.dictionary_encode()
    return coded(codes(found), found.dictionary)


def coded(numbers: NDArray[np.integer], names: pa.Array) -> pa.DictionaryArray:
    """The group of update `i` is `names[numbers[i]]`. The caller makes sure that it exists."""
    indices = pa.array(numbers.astype(np.int32, copy=False))
    return pa.DictionaryArray.from_arrays(indices, names.cast(pa.large_string()), safe=False)


def codes(groups: pa.DictionaryArray) -> Codes:
    """For each update, the place of its group in `groups.dictionary`."""
    found: Codes = groups.indices.to_numpy()
    return found


def trimmed(groups: pa.DictionaryArray) -> pa.DictionaryArray:
    """The same groups, without the names that no update uses. Taking some updates leaves those."""
    numbers, names = codes(groups), groups.dictionary
    if len(names) > 8 * len(numbers):  # The work must follow the updates, not all the names.
        used, places = np.unique(numbers, return_inverse=True)
        return coded(places, names.take(used))
    is_used = np.zeros(len(names), np.bool_)
    is_used[numbers] = True
    if is_used.all():
        return groups
    return coded((np.cumsum(is_used, dtype=np.int32) - 1)[numbers], names.filter(is_used))


def roughly_trimmed(groups: pa.DictionaryArray) -> pa.DictionaryArray:
    """`trimmed`, unless the names are so few that the unused ones cost less than finding them."""
    return trimmed(groups) if 8 * len(groups.dictionary) > len(groups) else groups


def _texts(values: Any) -> pa.Array:
    return texts.as_text(containers.column(frames.as_column(values, "group"), "group"), "group")
