"""The questions about a span of panes, each answered from a weighted sum."""

from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from sketch.cells import pages
from sketch.cells.cell import REMEMBERED_KEYS, Cell
from sketch.cells.engine import CellEngine, groups_of
from sketch.cells.state import State
from sketch.core import Sketch, sketch_around
from sketch.engine import names_among
from sketch.errors import CounterOverflowError, QueryError
from sketch.items import Estimates, GroupTops, Item, ItemT, Sign, Top, relisted, unnamed, with_names
from sketch.settings import MAX_DECIMALS
from sketch.updates import groups as grouping
from sketch.updates import times
from sketch.updates.batch import Batch
from sketch.updates.deltas import to_amount
from sketch.windows.answers import Change, PaneEstimate
from sketch.windows.ring import Ring
from sketch.windows.span import Duration, Span, duration
from sketch.windows.steps import steps
from sketch.windows.sums import Weights

# The decimal places of a half-life's weights: the first whose sum fits the counters.
_WEIGHT_PLACES = (6, 3)
# A half-life uses panes at most this many times shorter than itself, as long as those are kept.
_PANES_IN_HALF_LIFE = 16
# A history that must run recovery in more panes than this has them remember other keys too.
_FEW_PANES = 3
_REMEMBERED_NAMES = 4096


class TopArguments(NamedTuple):
    """The first arguments of `top`."""

    limit: int | None
    refine: bool
    sign: Sign


def summed(ring: Ring, span: Span) -> Sketch:
    """A sketch without a window, of the span's updates."""
    state = ring.sum(_label(ring, span, "total"), _weights(ring, span, 1), named=True)
    if not isinstance(state, Cell):
        return sketch_around(CellEngine(state.copy()))
    return sketch_around(state.counters().copy())


def top(
    ring: Ring, span: Span, arguments: TopArguments, half_life: Duration | None, group: str | None
) -> Top[Item]:
    found = total(ring, span, half_life).select(group).top(*arguments)
    found = _named(ring, found, group, span)
    found.range = span.as_json()
    return found


def group_tops(
    ring: Ring, span: Span, arguments: TopArguments, half_life: Duration | None, page: pages.Page
) -> GroupTops[Item]:
    tops = pages.tops(groups_of(total(ring, span, half_life)), *arguments, page)
    tops.update({group: _named(ring, found, group, span) for group, found in tops.items()})
    tops.range = span.as_json()
    return tops


def estimate(ring: Ring, span: Span, keys: Batch, group: str | None) -> Estimates[Item]:
    return Estimates(total(ring, span).select(group).estimate(keys))


def changes(ring: Ring, span: Span, arguments: TopArguments, group: str | None) -> Top[Change]:
    found = difference(ring, span).select(group).top(*arguments)
    found = _named(ring, found, group, span, span.previous)
    found.range, found.previous = span.as_json(), span.previous.as_json()
    keys, sides = _keys_of(ring, found), (span.previous, span) if found else ()
    values = [total(ring, side).select(group).estimate(keys) for side in sides]
    return relisted(found, map(change, found, *values) if found else ())


def group_changes(
    ring: Ring, span: Span, arguments: TopArguments, page: pages.Page
) -> GroupTops[Change]:
    tops = pages.tops(groups_of(difference(ring, span)), *arguments, page)
    groups = [group for group, found in tops.items() for _ in found]
    keys = _keys_of(ring, [item for found in tops.values() for item in found])
    keys = replace(keys, groups=grouping.encode(groups, len(groups)))
    before, after = (
        iter(pages.estimates(groups_of(total(ring, side)), keys)) for side in (span.previous, span)
    )
    moved: GroupTops[Change] = GroupTops(count=tops.count, next_offset=tops.next_offset)
    for group, found in tops.items():
        changed = relisted(found, map(change, found, before, after))
        moved[group] = _named(ring, changed, group, span, span.previous)
    moved.range, moved.previous = span.as_json(), span.previous.as_json()
    return moved


def history(
    ring: Ring, span: Span, key: Batch, step: Duration | None, group: str | None
) -> Estimates[PaneEstimate]:
    tiled = tiled_steps(ring, span, step)
    cells = {tile[0]: ring.panes[tile[0]].select(group) for _, tile in tiled if len(tile) == 1}
    unread = [cell for cell in cells.values() if not cell.has_interval(key)]
    if len(unread) > _FEW_PANES:
        # The keys asked about next are most likely the range's heaviest, and come free now.
        with suppress(CounterOverflowError):
            heaviest = total(ring, span).select(group).top()[: REMEMBERED_KEYS // 2]
            keys = Batch.concat([key, _keys_of(ring, heaviest)])
            for cell in unread:
                cell.remember_intervals(keys)
    empty = ring.empty_pane().select(group)

    def cell_of(tile: list[int]) -> Cell:
        if len(tile) > 1:
            return ring.sum("step", dict.fromkeys(tile, 1)).select(group)
        return cells[tile[0]] if tile else empty

    return Estimates(PaneEstimate(part, *cell_of(tile).interval(key)) for part, tile in tiled)


def totals(ring: Ring, span: Span, step: Duration | None) -> Estimates[PaneEstimate]:
    """The sum of all deltas in each step."""
    if ring.settings.scheme == "scan":
        raise QueryError('the "scan" scheme does not know its total; ask for the history of a key.')
    points: Estimates[PaneEstimate] = Estimates()
    for part, tile in tiled_steps(ring, span, step):
        units = sum(ring.panes[number].total() for number in tile)
        points.append(PaneEstimate(part, *[to_amount(units, ring.settings.decimals)] * 3))
    return points


def tiled_steps(ring: Ring, span: Span, step: Duration | None) -> list[tuple[Span, list[int]]]:
    """Each step of a history, with the panes that have its updates."""
    parts = steps(ring.tiers, ring.newest, span, step)
    tiles = [part.tile(ring.tiers, ring.newest) for part in parts]
    ring.require(chain.from_iterable(tiles))
    held = ([number for number in tile if number in ring.panes] for tile in tiles)
    return list(zip(parts, held, strict=True))


def add_names(ring: Ring, span: Span, batch: Batch) -> None:
    """Keep the names that the span's top or changes could list, or that an answer has lacked."""
    wanted = [np.array(ring.unnamed, np.uint64)[:, None], total(ring, span).listable()]
    indices = _weights(ring, span, 1)
    with suppress(QueryError):  # The earlier range is not kept, so there are no changes to list.
        wanted.append(difference(ring, span).listable())
        indices |= _weights(ring, span.previous, 1)
    needed = np.concatenate(wanted)
    texts = names_among(batch, needed)
    if len(texts):
        ring.keep_names(indices, texts, needed)


def total(ring: Ring, span: Span, half_life: Duration | None = None) -> State:
    """The sum of the span's panes, which with `half_life` are weighted down by their ages."""
    if half_life is None:
        return ring.sum(_label(ring, span, "total"), _weights(ring, span, 1))
    return _decayed(ring, span, duration(half_life, "half_life"))


def _decayed(ring: Ring, span: Span, half_life_ms: int) -> State:
    """The span's last tick counts in full, and a pane whose middle is a half-life older by half.

    Weights are rounded to six decimals, or to three if the counters would overflow. With six, a
    pane that is over 21 half-lives old drops out.
    """
    tiers, shares = ring.tiers, {}
    last = min(span.ticks(tiers).stop - 1, ring.newest or 0)
    for number in _weights(ring, span, 1, half_life_ms // _PANES_IN_HALF_LIFE):
        ticks = tiers.ticks_of(number)
        age = last - (ticks.start + min(ticks.stop - 1, last)) / 2
        shares[number] = 0.5 ** (age * tiers.ticks.pane_ms / half_life_ms)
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


def difference(ring: Ring, span: Span, earlier: Span | None = None) -> State:
    """The span less an earlier one: by default, the one before it."""
    earlier = earlier or span.previous
    if earlier == span.previous:
        _require_previous(ring, span)
    weights = _weights(ring, span, 1) | _weights(ring, earlier, -1)
    return ring.sum(_label(ring, span, "difference"), weights)


def _named(ring: Ring, found: Top[ItemT], group: str | None, *spans: Span) -> Top[ItemT]:
    """`found`, with the names that its sum lacks but some pane has kept."""
    wanted = set(unnamed(found))
    if not wanted:
        return found
    names = {key: ring.names[key] for key in wanted & ring.names.keys()}
    missing = wanted - names.keys()
    for number in (number for span in spans if missing for number in _weights(ring, span, 1)):
        names |= ring.panes[number].select(group).names(np.array([*missing], np.uint64)[:, None])
        missing -= names.keys()
        if not missing:
            break
    if len(ring.names) > _REMEMBERED_NAMES:
        ring.names.clear()
    ring.names |= names
    ring.unnamed.extend(missing.difference(ring.unnamed))
    return with_names(found, names)


def change(item: Item, before: Item, after: Item) -> Change:
    return Change(
        item.key,
        fingerprint=item.fingerprint,
        before=before.as_counted()["estimate"],
        after=after.as_counted()["estimate"],
        **item.as_counted(),
    )


def _weights(ring: Ring, span: Span, weight: int, longest_ms: int | None = None) -> Weights:
    ring.require(tile := span.tile(ring.tiers, ring.newest, longest_ms))
    return {number: weight for number in tile if number in ring.panes}


def _label(ring: Ring, span: Span, kind: object) -> tuple[object, ...]:
    """The label of a cached sum. That of a range such as `last=15m` stays as the clock moves."""
    if span.panes is None or ring.newest is None:
        return (kind,)
    now = span.grid.pane_at(ring.window.grid.start(ring.newest))
    return kind, span.pane_ms, len(span.panes), now - span.panes.stop


def _keys_of(ring: Ring, items: list[Item]) -> Batch:
    if ring.settings.key_type != "text":
        return Batch.encode(ring.settings, [item.key for item in items])
    fingerprints = np.array([item.fingerprint for item in items], np.uint64)[:, None]
    return Batch(fingerprints, np.ones(len(items), np.int64))


def _require_previous(ring: Ring, span: Span) -> None:
    if span.panes is None or ring.newest is None:
        return
    tiers = ring.tiers
    kept = Span(tiers.kept(ring.newest), *tiers.ticks)
    if not span.panes:
        raise QueryError(f"the range lies outside what the window keeps, {kept}; choose another.")
    if not span.previous.is_kept(tiers, ring.newest):
        half = max(keep // 2 * grid.pane_ms for grid, keep in tiers)
        fix = f"ask for at most last={times.format_duration(half)}, or keep" if half else "keep"
        raise QueryError(
            f"the earlier range, {span.previous}, is not wholly kept: the window holds {kept}; "
            f"{fix} more panes."
        )
