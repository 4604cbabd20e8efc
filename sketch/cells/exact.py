"""Answers from exact totals, in the same form as those from counters."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from sketch.arrays import Ints
from sketch.cells.totals import Totals
from sketch.items import Item, Top
from sketch.settings import Settings
from sketch.updates.batch import Batch
from sketch.updates.deltas import to_amount
from sketch.updates.keys import decode


class Query(NamedTuple):
    """The checked arguments of `top`. `sign` is −1, 1, or 0 for both."""

    limit: int
    sign: int
    refine: bool


def tops(
    settings: Settings, table: Totals, lists: Ints, totals: Sequence[int], query: Query
) -> list[Top[Item]]:
    """One top for each of `totals`, which are the sums of the lists' deltas.

    The rows of group `g` are ranked in list number `lists[g]`, or in none if that is −1.
    """
    rows, matching = table.heaviest(lists, len(totals), query.limit, query.sign)
    listed = iter(items(settings, table.take(rows)))
    zero = to_amount(0, settings.decimals)
    return [
        Top(
            islice(listed, min(keys, query.limit)),
            refined=query.refine,
            noise=zero,
            total=to_amount(total, settings.decimals),
            omitted=max(keys - query.limit, 0),
        )
        for keys, total in zip(matching.tolist(), totals, strict=True)
    ]


def items(settings: Settings, totals: Batch) -> list[Item]:
    """An item for each key. Its total is exact, so both of its bounds equal it."""
    keys: Sequence[int | str | None] = decode(settings, totals.keys)
    fingerprints: list[int | None] = [None] * len(totals)
    if settings.key_type == "text":
        fingerprints = totals.keys[:, 0].tolist()
        keys = [None] * len(totals) if totals.names is None else totals.names.to_pylist()
    amounts = (to_amount(units, settings.decimals) for units in totals.deltas.tolist())
    return [
        Item(key, amount, amount, amount, fingerprint)
        for key, amount, fingerprint in zip(keys, amounts, fingerprints, strict=True)
    ]


def sum_of(totals: Ints) -> int:
    """The sum of the totals, even if it does not fit 64 bits."""
    return (int((totals >> 32).sum()) << 32) + int((totals & 2**32 - 1).sum(dtype=np.uint64))
