"""From column numbers and fixed-point units to the keys and numbers that were sent."""

from decimal import Decimal
from math import ceil
from numbers import Integral
from typing import NamedTuple

import numpy as np

from sketch.arrays import Ints, Keys
from sketch.errors import QueryError
from sketch.items import Item, Top, unnamed
from sketch.recovery.algorithm1 import distinct
from sketch.recovery.doubt import Doubt
from sketch.recovery.intervals import Bounded, Ranking
from sketch.settings import Settings
from sketch.updates.deltas import to_amount
from sketch.updates.keys import decode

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
    keys = decode(settings, bounded.keys) if names is None else names
    fingerprints = [None] * len(keys) if names is None else bounded.keys[:, 0].tolist()
    places = settings.decimals
    # Totals are whole numbers of units, so the intervals may be rounded inward.
    return [
        Item(
            key,
            to_amount(total, places),
            to_amount(total - max(int(below), 0), places),
            to_amount(total + max(int(above), 0), places),
            fingerprint,
        )
        for key, fingerprint, total, below, above in zip(
            keys, fingerprints, *(column.tolist() for column in bounded[1:]), strict=True
        )
    ]


class Whole(NamedTuple):
    """What is known of the whole stream: its `total` and, if recovery is exact, all its keys."""

    total: int | None
    keys: Keys | None

    @classmethod
    def of(cls, total: int | None, exact: tuple[Keys, Ints] | None, sign: int) -> "Whole":
        """Only the keys of `sign` are counted, unless that is 0."""
        if exact is None:
            return cls(total, None)
        keys, totals = exact
        return cls(sum(totals.tolist()), keys[np.sign(totals) != -sign])

    def omitted(self, listed: Keys) -> int | None:
        if self.keys is None:
            return None
        return len(distinct(np.concatenate([self.keys, listed]))[0]) - len(listed)


def top(
    settings: Settings,
    ranking: Ranking,
    names: list[str | None] | None,
    whole: Whole,
    count: int,
    refined: bool,
) -> Top[Item]:
    """The first `count` of `ranking`: by falling magnitude, then by name or number."""
    sizes = np.abs(ranking.heaviest.totals).tolist()
    numbers = ranking.heaviest.keys[:, ::-1].tolist()

    def place(i: int) -> tuple[int, bool, str, list[int]]:
        name = names[i] if names else ""
        return -sizes[i], name is None, name or "", numbers[i]

    order = sorted((i for i, size in enumerate(sizes) if size), key=place)[:count]
    noise = to_amount(ceil(ranking.noise), settings.decimals)
    chosen = ranking.heaviest.take(order)
    found = items(settings, chosen, None if names is None else [names[i] for i in order])
    return Top(
        found,
        refined=refined,
        noise=noise,
        warning=_warning(settings, ranking.doubt, noise) if ranking.doubt else None,
        total=None if whole.total is None else to_amount(whole.total, settings.decimals),
        omitted=whole.omitted(chosen.keys),
        advice=_advice(settings, exact=whole.keys is not None) if unnamed(found) else None,
    )


def _warning(settings: Settings, doubt: Doubt, noise: int | Decimal) -> str:
    """Why the list may be missing heavier keys, and the remedy."""
    wanted, hidden, swapped = doubt
    fix = "more memory" if settings.memory is not None else "a larger k or a smaller epsilon"
    if hidden:
        return (
            f"Only {wanted - hidden} of the top {wanted} stand clear of the noise: keys with "
            f"totals within ±{noise} may be missing or out of order. The rest of the stream is too "
            f"flat for this sketch; ask for fewer keys, or build it with {fix}."
        )
    return (
        f"About {swapped} of the top {wanted} may stand in for slightly heavier keys: the totals "
        f"around place {wanted} are too close for this sketch to tell apart. Build it with {fix}."
    )


def _advice(settings: Settings, exact: bool) -> str:
    """Why names are missing, and the two remedies."""
    size = "k" if settings.memory is None else "memory"
    if not settings.spell_bytes:
        cause, fix = "were not kept", "spell_bytes=64"
    elif exact:
        cause = f"are longer than {settings.spell_bytes} bytes, or among too many to spell"
        fix = f"a larger spell_bytes or {size}"
    else:
        cause, fix = "can be spelled only when the answer is exact", f"a larger {size}"
    return (
        f"Some keys are listed by fingerprint, because their names {cause}. Supply the keys, with "
        f"add_names() or `topsketch top SNAPSHOT --names FILE`, or build the sketch with {fix}."
    )
