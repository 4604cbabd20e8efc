"""From column numbers and fixed-point units to the keys and numbers that were sent."""

from math import ceil
from numbers import Integral

import numpy as np

from sketch.errors import QueryError
from sketch.items import Item, Top
from sketch.recovery.intervals import Bounded, Ranking
from sketch.settings import Settings
from sketch.updates.deltas import to_number
from sketch.updates.keys import spell

_SIGNS = {"any": 0, "positive": 1, "negative": -1}


def check_query(settings: Settings, limit: int | None, refine: bool, sign: str) -> tuple[int, int]:
    """The arguments of `top` as a count and a sign of −1, 0 or 1."""
    if limit is None:
        limit = 2 * settings.k
    if isinstance(limit, bool) or not isinstance(limit, Integral) or limit < 1:
        raise QueryError(f"limit is {limit!r:.40}; it must be a whole number, at least 1.")
    if not isinstance(refine, bool | np.bool_):
        raise QueryError(f"refine is {refine!r:.40}; it must be True or False.")
    if not isinstance(sign, str) or sign not in _SIGNS:
        raise QueryError(f"sign is {sign!r:.40}; it must be one of {', '.join(_SIGNS)}.")
    return int(limit), _SIGNS[sign]


def items(settings: Settings, bounded: Bounded, names: list[str | None] | None) -> list[Item]:
    """`names` holds the text of each key, for text keys alone."""
    keys = spell(settings, bounded.keys) if names is None else names
    fingerprints = [None] * len(keys) if names is None else bounded.keys[:, 0].tolist()
    places = settings.decimals
    # Totals are whole numbers of units, so the intervals may be rounded inward.
    return [
        Item(
            key,
            to_number(total, places),
            to_number(total - max(int(below), 0), places),
            to_number(total + max(int(above), 0), places),
            fingerprint,
        )
        for key, fingerprint, total, below, above in zip(
            keys, fingerprints, *(column.tolist() for column in bounded[1:]), strict=True
        )
    ]


def top(
    settings: Settings, ranking: Ranking, names: list[str | None] | None, count: int, refined: bool
) -> Top[Item]:
    """The first `count` of `ranking`: by falling magnitude, then by name or number."""
    sizes = np.abs(ranking.heaviest.totals).tolist()
    numbers = ranking.heaviest.keys[:, ::-1].tolist()

    def place(i: int) -> tuple[int, bool, str, list[int]]:
        name = names[i] if names else ""
        return -sizes[i], name is None, name or "", numbers[i]

    order = sorted((i for i, size in enumerate(sizes) if size), key=place)[:count]
    noise = to_number(ceil(ranking.noise), settings.decimals)
    clear = sum(sizes[i] > ranking.noise for i in order)
    wanted = min(count, settings.k)
    warning = None
    if noise and clear < wanted:
        mend = "more memory" if settings.memory is not None else "a larger k or a smaller epsilon"
        warning = (
            f"Only {clear} of the top {wanted} stand clear of the noise: keys with totals within "
            f"±{noise} may be missing or out of order. The rest of the stream is too flat for this "
            f"sketch; ask for fewer keys, or build it with {mend}."
        )
    chosen = ranking.heaviest.take(order)
    found = items(settings, chosen, None if names is None else [names[i] for i in order])
    return Top(found, refined=refined, noise=noise, warning=warning)
