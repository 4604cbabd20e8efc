"""The questions about a span of panes, each answered from a weighted sum."""

from contextlib import suppress

import numpy as np

from sketch.engine import Engine, names_among
from sketch.errors import CounterOverflowError, QueryError
from sketch.items import Item, Top, relisted, unnamed, with_names
from sketch.settings import MAX_DECIMALS
from sketch.updates import times
from sketch.updates.batch import Batch
from sketch.windows.answers import Change, PaneEstimate
from sketch.windows.pane import REMEMBERED_KEYS
from sketch.windows.ring import Ring
from sketch.windows.span import Span
from sketch.windows.sums import Weights

# The decimal places of a half-life's weights: the first whose sum fits the counters.
_WEIGHT_PLACES = (6, 3)
_FEW_PANES = 3


def total(ring: Ring, span: Span) -> Engine:
    return ring.sum(_label(ring, span, "total"), _weights(ring, span, 1))


def decayed(ring: Ring, span: Span, half_life_ms: int) -> Engine:
    """The span's last pane counts in full, and one a half-life older by half."""
    end = span.panes[-1] if span.panes else 0
    shares = {i: 0.5 ** ((end - i) * span.pane_ms / half_life_ms) for i in _weights(ring, span, 1)}
    for places in _WEIGHT_PLACES:
        decimals = ring.settings.decimals + places
        if decimals <= MAX_DECIMALS:
            weights = {
                i: whole for i, share in shares.items() if (whole := round(share * 10**places))
            }
            with suppress(CounterOverflowError):
                return ring.sum(_label(ring, span, (half_life_ms, places)), weights, decimals)
    raise QueryError(
        f"half_life needs room for {_WEIGHT_PLACES[-1]} more decimals in the 64-bit counters, and "
        "this sketch has none; use a plain range, or a sketch with fewer decimals."
    )


def difference(ring: Ring, span: Span) -> Engine:
    """The span less the one before it."""
    _require_previous(ring, span)
    weights = _weights(ring, span, 1) | _weights(ring, span.previous, -1)
    return ring.sum(_label(ring, span, "difference"), weights)


def named(ring: Ring, top: Top[Item], *spans: Span) -> Top[Item]:
    """`top`, with the names that its sum dropped for heavier keys but some pane has kept."""
    missing = set(unnamed(top))
    if not missing:
        return top
    names: dict[int, str] = {}
    for index in (index for span in spans for index in _weights(ring, span, 1)):
        keys = np.array([[key] for key in missing - names.keys()], np.uint64)
        if len(keys):
            names.update(ring.panes[index].names(keys).items())
    ring.unnamed.extend(missing.difference(names, ring.unnamed))
    return with_names(top, names)


def add_names(ring: Ring, span: Span, batch: Batch) -> None:
    """Keep the names that the span's top or changes could list, or that an answer has lacked."""
    wanted = [np.array(ring.unnamed, np.uint64)[:, None], total(ring, span).listable()]
    indices = _weights(ring, span, 1)
    with suppress(QueryError):  # The earlier range is not kept, so there are no changes to list.
        wanted.append(difference(ring, span).listable())
        indices |= _weights(ring, span.previous, 1)
    needed = np.concatenate(wanted)
    texts = names_among(batch, needed)
    if len(texts) == 0:
        return
    total(ring, span).keep_names(texts, needed)
    for index in indices:  # Every pane gets them, since a later range may have only one.
        ring.panes[index].keep_names(texts, needed)


def with_both_values(ring: Ring, span: Span, top: Top[Item]) -> Top[Change]:
    changes = []
    if top:
        keys = _keys_of(ring, top)
        before = total(ring, span.previous).estimate(keys)
        after = total(ring, span).estimate(keys)
        changes = [
            Change(
                item.key,
                fingerprint=item.fingerprint,
                before=old.as_counted()["estimate"],
                after=new.as_counted()["estimate"],
                **item.as_counted(),
            )
            for item, old, new in zip(top, before, after, strict=True)
        ]
    return relisted(top, changes)


def history(ring: Ring, span: Span, key: Batch) -> list[PaneEstimate]:
    unread = [ring.panes[i] for i in _weights(ring, span, 1) if not ring.panes[i].knows(key)]
    if len(unread) > _FEW_PANES:
        # The keys asked about next are most likely the range's heaviest, and come free now.
        with suppress(CounterOverflowError):
            heaviest = total(ring, span).top()[: REMEMBERED_KEYS // 2]
            keys = Batch.concat([key, _keys_of(ring, heaviest)])
            for pane in unread:
                pane.learn(keys)
    empty, grid = ring.blank(), span.grid
    return [
        PaneEstimate(Span(range(i, i + 1), *grid), *ring.panes.get(i, empty).totals(key))
        for i in span.panes or ()
        if grid.start(i) < grid.start(i + 1)  # A zone that crosses the date line may skip a day.
    ]


def _weights(ring: Ring, span: Span, weight: int) -> Weights:
    return {index: weight for index in span.panes or () if index in ring.panes}


def _label(ring: Ring, span: Span, kind: object) -> tuple[object, ...]:
    """The same for a query that follows the clock, such as `last=15m`, as the clock moves."""
    if span.panes is None or ring.newest is None:
        return (kind,)
    return kind, len(span.panes), ring.newest - span.panes.stop


def _keys_of(ring: Ring, items: list[Item]) -> Batch:
    if ring.settings.key_type != "text":
        return Batch.encode(ring.settings, [item.key for item in items])
    fingerprints = np.array([[item.fingerprint] for item in items], np.uint64)
    return Batch(fingerprints, np.ones(len(items), np.int64))


def _require_previous(ring: Ring, span: Span) -> None:
    if span.panes is None or ring.newest is None:
        return
    kept = Span(range(ring.newest + 1 - ring.window.keep, ring.newest + 1), *span.grid)
    if not span.panes:
        raise QueryError(f"the range lies outside what the window keeps, {kept}; choose another.")
    if span.panes.start - len(span.panes) <= ring.newest - ring.window.keep:
        half = ring.window.keep // 2 * span.pane_ms
        mend = f"ask for at most last={times.format_duration(half)}, or keep" if half else "keep"
        raise QueryError(
            f"the earlier range, {span.previous}, is not wholly kept: the window holds {kept}; "
            f"{mend} more panes."
        )
